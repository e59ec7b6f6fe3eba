"""The calls of a node's samples, four samples to a byte and a byte for each candidate.

The search reads `calls[PITCH * quartet + candidate]`. The byte's lower half holds the low bit of
each sample's call, and its upper half the high bit.

A node is a few samples and very many variants, so the genotypes are kept a second time, by
sample. Four samples' rows then become such bytes by a bit transposition, 256 variants at once,
and a shuffle closes the gaps between the candidates among them.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import shuffles, simd
from mrfgwas.compute.arrays import Bytes, Ints
from mrfgwas.compute.inner import inner_inline, inner_kernel
from mrfgwas.compute.jit import kernel
from mrfgwas.compute.shuffles import STRIP, TABLE, exchange
from mrfgwas.compute.simd import Lanes

CHUNK = 256  # variants whose bits make one vector
PITCH = STRIP + CHUNK + 64  # an odd number of cache lines, which spreads them over the cache
_CHUNK_BYTES = CHUNK // 8
_CHUNK_WORDS, _RUNS = CHUNK // 64, CHUNK // TABLE


class CallSpace(NamedTuple):
    """The genotypes, and the space in which a node's calls are gathered."""

    packed: Bytes  # (variants, bytes)
    planes: Ints  # (chunks, samples, 2 bits x words); no chunks where candidates are too sparse
    samples: Ints  # the node's, then any valid ones
    calls: Bytes
    places: Bytes  # of each candidate of a chunk, within its run of 16 variants
    picks: Bytes  # the same, with each run's candidates at its start
    starts: Ints  # how many candidates come before each run


def allocate_call_space(packed: Bytes, planes: Ints, n_samples: int) -> CallSpace:
    return CallSpace(
        packed,
        planes,
        samples=np.zeros(n_samples + 4, np.uint32),
        calls=simd.aligned_zeros((-(-n_samples // 4) * PITCH,), np.uint8),
        places=np.zeros(CHUNK + TABLE, np.uint8),
        picks=simd.aligned_zeros((CHUNK,), np.uint8),
        starts=np.zeros(_RUNS + 1, np.uint32),
    )


@inner_inline
def call_of(packed: Bytes, variant: int, sample: int) -> int:
    return packed[np.uint64(variant), np.uint64(sample >> 2)] >> 2 * (sample & 3) & 3


@kernel
def fill_planes(packed: Bytes, by_quartet: Bytes, planes: Ints) -> None:
    """Write `planes[chunk, sample]`: the low bits of its calls, then the high ones.

    Bit r of byte b is variant 32 r + b of the chunk, so that the variants leave `_transpose` in
    their own order. `by_quartet` is room for one chunk's bytes.
    """
    for chunk in range(len(planes)):
        for place in range(min(CHUNK, len(packed) - CHUNK * chunk)):
            for quartet in range(len(by_quartet)):
                by_quartet[quartet, place] = packed[np.uint64(CHUNK * chunk + place), quartet]
        for quartet in range(len(by_quartet)):
            for bit in range(8):
                words = simd.splat(np.uint64(0), _CHUNK_WORDS)
                for row in range(8):
                    calls = simd.load(by_quartet, (quartet, _CHUNK_BYTES * row), _CHUNK_BYTES)
                    bits = shuffles.recast(calls, np.uint64) >> bit & 0x0101_0101_0101_0101
                    words = words | bits << row
                simd.store(planes, (chunk, 4 * quartet + bit // 2, bit % 2 * _CHUNK_WORDS), words)


@inner_kernel
def append_calls(space: CallSpace, n_quartets: int, candidates: Ints, held: int) -> int:
    """Write the first candidates' calls after the `held` ones, and return how many it took."""
    if not len(space.planes):
        _gather(space, n_quartets, candidates[0], held)
        return 1
    chunk, count = candidates[0] // CHUNK, 0
    starts, places = space.starts, space.places
    simd.store(starts, 1, simd.splat(np.uint32(0), _RUNS))
    while count < len(candidates) and candidates[np.uint64(count)] // CHUNK == chunk:
        variant = candidates[np.uint64(count)]
        places[np.uint64(count)] = variant % TABLE
        count += 1
        starts[np.uint64(variant % CHUNK // TABLE + 1)] = count
        simd.keep_rolled()
    start = starts[0]
    for run in range(_RUNS):
        simd.store(space.picks, TABLE * run, simd.load(places, start, TABLE))
        starts[run + 1] = start = max(start, starts[run + 1])  # a run may have no candidate
    _transpose(space, n_quartets, chunk, held)
    return count


@inner_inline
def move_to_front(calls: Bytes, n_quartets: int, first: int) -> None:
    """Keep the calls of a strip that is not yet full."""
    for quartet in range(n_quartets):
        simd.store(calls, PITCH * quartet, simd.load(calls, PITCH * quartet + first, STRIP))


@inner_inline
def clear_calls(calls: Bytes, n_quartets: int, first: int) -> None:
    """Fill up the last strip with variants that do not vary, and so allow no split."""
    for quartet in range(n_quartets):
        simd.store(calls, PITCH * quartet + first, simd.splat(np.uint8(0), STRIP))


@inner_inline
def _transpose(space: CallSpace, n_quartets: int, chunk: int, held: int) -> None:
    planes, samples = space.planes, space.samples
    rows, upcoming = planes[np.uint64(chunk)], planes[np.uint64(min(chunk + 1, len(planes) - 1))]
    for quartet in range(n_quartets):
        r0, r4 = _load_bits(rows, upcoming, samples, 4 * quartet)
        r1, r5 = _load_bits(rows, upcoming, samples, 4 * quartet + 1)
        r2, r6 = _load_bits(rows, upcoming, samples, 4 * quartet + 2)
        r3, r7 = _load_bits(rows, upcoming, samples, 4 * quartet + 3)
        at = PITCH * quartet + held
        _store_four(space, at, 0, r0, r1, r2, r3)
        _store_four(space, at, _RUNS // 2, r4, r5, r6, r7)


@inner_inline
def _load_bits(rows: Ints, upcoming: Ints, samples: Ints, row: int) -> tuple[Lanes, Lanes]:
    """A sample's two planes, after the first of the three rounds that transpose 8 x 8 bits."""
    sample = samples[np.uint64(row)]
    simd.prefetch(upcoming, (sample, 0))  # the samples are scattered, so the CPU cannot guess it
    low = simd.load(rows, (sample, 0), _CHUNK_WORDS)
    high = simd.load(rows, (sample, _CHUNK_WORDS), _CHUNK_WORDS)
    return exchange(low, high, 4, 0x0F0F_0F0F_0F0F_0F0F)


@inner_inline
def _store_four(
    space: CallSpace, at: int, run: int, r0: Lanes, r1: Lanes, r2: Lanes, r3: Lanes
) -> None:
    r0, r2 = exchange(r0, r2, 2, 0x3333_3333_3333_3333)
    r1, r3 = exchange(r1, r3, 2, 0x3333_3333_3333_3333)
    r0, r1 = exchange(r0, r1, 1, 0x5555_5555_5555_5555)
    r2, r3 = exchange(r2, r3, 1, 0x5555_5555_5555_5555)
    _store_runs(space.calls, at, space.picks, space.starts, run, r0)
    _store_runs(space.calls, at, space.picks, space.starts, run + 2, r1)
    _store_runs(space.calls, at, space.picks, space.starts, run + 4, r2)
    _store_runs(space.calls, at, space.picks, space.starts, run + 6, r3)


@inner_inline
def _store_runs(calls: Bytes, at: int, picks: Bytes, starts: Ints, run: int, words: Lanes) -> None:
    """Write the candidates of two runs. Each spills over, and the next one writes over that."""
    wanted = simd.load(picks, TABLE * run, _CHUNK_BYTES)
    first, second = shuffles.halves(shuffles.shuffle(shuffles.recast(words, np.uint8), wanted))
    simd.store(calls, at + starts[np.uint64(run)], first)
    simd.store(calls, at + starts[np.uint64(run + 1)], second)


@inner_inline
def _gather(space: CallSpace, n_quartets: int, variant: int, held: int) -> None:
    """Write one variant's bytes call by call."""
    for quartet in range(n_quartets):
        byte = 0
        for place in range(4):
            call = call_of(space.packed, variant, space.samples[np.uint64(4 * quartet + place)])
            byte |= (call & 1 | (call & 2) << 3) << place
        space.calls[np.uint64(PITCH * quartet + held)] = byte
        simd.keep_rolled()
