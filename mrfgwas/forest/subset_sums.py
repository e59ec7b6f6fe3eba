"""Sums of traits over each genotype class, for a strip of candidates at once.

A class's members are a subset of each quartet. One shuffle looks up that subset's sum for 32
candidates, so the cost follows the number of traits, and there is no branch.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import shuffles, simd
from mrfgwas.compute.arrays import Bytes, Ints
from mrfgwas.compute.inner import inner_inline, inner_kernel
from mrfgwas.compute.shuffles import STRIP, TABLE
from mrfgwas.compute.simd import Lanes
from mrfgwas.forest.bit_planes import PITCH
from mrfgwas.forest.tables import SHORT_GROUP, TILE, Tables

_HALF = STRIP // 2
_MOST_GROUPS = 256  # each adds at most 255 to the range of a sum, which is centred on zero


class Job(NamedTuple):
    """What is the same for all the strips of a node."""

    samples: Ints
    group: int
    columns: range


def allocate_subsets() -> Bytes:
    return simd.aligned_zeros((TILE // 4 * STRIP,), np.uint8)


def allocate_sums(n_classes: int, n_columns: int, n_samples: int) -> Ints:
    narrow = n_samples <= _MOST_GROUPS * SHORT_GROUP
    return simd.aligned_zeros((n_classes, n_columns, STRIP), np.int16 if narrow else np.int32)


@inner_inline
def candidate_at(place: int) -> int:
    """Two bytes make a word, so a strip's sums list the even candidates and then the odd ones."""
    return place & -STRIP | place % _HALF * 2 | place % STRIP // _HALF


@inner_kernel
def sum_classes(
    tables: Tables, job: Job, calls: Bytes, upcoming: Ints, subsets: Bytes, sums: Ints
) -> None:
    """Write `sums[call - 1, column]` for the strip with which `calls` starts.

    Class 0 is whatever the others leave. `subsets` is room for a tile. Meanwhile the samples' rows
    of the `upcoming` chunks of planes are fetched, a few at a time, since a burst would stall.
    """
    samples, columns = job.samples, job.columns
    at_a_time = TILE // (2 * len(columns)) + 1
    for start in range(0, len(samples), TILE):
        fetched, stop = start, min(start + TILE, len(samples))
        n_quartets = (stop - start + 3) // 4
        for call in range(1, len(sums)):
            _find_members(calls[PITCH * start // 4 :], n_quartets, call, subsets)
            for column in range(columns.start, columns.stop):
                for chunk in range(len(upcoming)):
                    for row in range(fetched, min(fetched + at_a_time, stop)):
                        simd.prefetch(upcoming, (chunk, samples[np.uint64(row)], 0))
                fetched += at_a_time
                own = tables.sums[np.uint64(column), np.uint64(TABLE * start // 4) :]
                odd = simd.splat(tables.drops[np.uint64(start // TILE), np.uint64(column)], _HALF)
                both, quartet = odd + (odd << 8), 0
                while quartet < n_quartets:  # past the last sample, all subsets have one sum
                    total = shuffles.add_four(simd.splat(np.uint8(0), STRIP), own, subsets, quartet)
                    if job.group > SHORT_GROUP:
                        total = shuffles.add_four(total, own, subsets, quartet + 4)
                    words = shuffles.recast(total, np.int16)
                    both += words
                    odd += words >> 8
                    quartet += job.group >> 2
                _keep(sums, call - 1, column, 0, both - (odd << 8), start == 0)
                _keep(sums, call - 1, column, _HALF, odd, start == 0)


@inner_inline
def _find_members(calls: Bytes, n_quartets: int, call: int, subsets: Bytes) -> None:
    """For each quartet and candidate, the bit set of the samples that have this call."""
    zeros = 0x0F * (~call & 1) | 0xF0 * (~call >> 1 & 1)
    for quartet in range(n_quartets):
        agreeing = shuffles.recast(simd.load(calls, PITCH * quartet, STRIP) ^ zeros, np.int16)
        members = agreeing & agreeing >> 4 & 0x0F0F
        simd.store(subsets, STRIP * quartet, shuffles.recast(members, np.uint8))


@inner_inline
def _keep(sums: Ints, row: int, column: int, at: int, words: Lanes, fresh: bool) -> None:
    total = simd.convert(words, sums.dtype)
    if not fresh:
        total += simd.load(sums, (row, column, at), _HALF)
    simd.store(sums, (row, column, at), total)
