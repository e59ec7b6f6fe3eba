"""Which samples of a node hold each genotype class, four samples at a time.

The search reads these flags from `flags[quartet, plane, variant % CHUNK]`, in the high half of
the byte, where an address can scale them for free. Plane k is class k + 1. Class 0 needs no plane,
since it is whatever the others leave.

A node is a few samples and very many variants, so the genotypes are kept a second time, by
sample. Four samples' rows then become flags by a bit transposition, 256 variants at once.
"""

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Bytes, Ints
from mrfgwas.compute.jit import kernel
from mrfgwas.forest.inner import inner_inline

CHUNK = 256  # variants whose bits make one vector
CHUNK_WORDS = CHUNK // 64
QUARTET = 3 * CHUNK  # bytes of flags, which are held flat so that this stride is a constant
_CHUNK_BYTES = CHUNK // 8
_HIGH_HALVES = np.uint64(0xF0F0_F0F0_F0F0_F0F0)
_EVERY_BYTE = np.uint64(0x0101_0101_0101_0101)
_BYTES_TO_BITS = np.uint64(0x0102_0408_1020_4080)  # a product that lines those 8 bits up on top


@inner_inline
def call_of(packed: Bytes, variant: int, sample: int) -> int:
    return packed[np.uint64(variant), np.uint64(sample >> 2)] >> 2 * (sample & 3) & 3


@kernel
def fill_planes(packed: Bytes, planes: Bytes) -> None:
    """Write `planes[chunk, sample, plane, byte]`, whose bit r is variant 32 r + byte of the chunk.

    In that order the variants leave `transpose_chunk` in their own order.
    """
    n_chunks, n_samples, n_planes, _ = planes.shape
    for chunk in range(n_chunks):
        for quartet in range((n_samples + 3) // 4):
            for byte in range(_CHUNK_BYTES):
                calls = np.uint64(0)
                for place in range(8):
                    variant = min(chunk * CHUNK + place * _CHUNK_BYTES + byte, len(packed) - 1)
                    calls |= np.uint64(packed[variant, quartet]) << np.uint64(8 * place)
                for sample in range(4 * quartet, min(4 * quartet + 4, n_samples)):
                    low, high = calls & _EVERY_BYTE, calls >> np.uint64(1) & _EVERY_BYTE
                    planes[chunk, sample, 0, byte] = _one_byte(low & ~high)
                    planes[chunk, sample, 1, byte] = _one_byte(high & ~low)
                    if n_planes == 3:
                        planes[chunk, sample, 2, byte] = _one_byte(low & high)
                    calls >>= np.uint64(2)
                    simd.keep_rolled()


@inner_inline
def _one_byte(low_bits: np.uint64) -> np.uint64:
    return low_bits * _BYTES_TO_BITS >> np.uint64(56)


@inner_inline
def transpose_chunk(planes: Ints, chunk: int, samples: Ints, flags: Ints) -> None:
    """Write the flags of a chunk's variants. Both arrays are viewed as 64-bit words."""
    for quartet in range(len(samples) >> 2):
        at = np.uint64(4 * quartet)
        s0, s1 = samples[at], samples[at + np.uint64(1)]
        s2, s3 = samples[at + np.uint64(2)], samples[at + np.uint64(3)]
        for plane in range(planes.shape[2]):
            r0 = simd.load(planes, (chunk, s0, plane, 0), CHUNK_WORDS)
            r1 = simd.load(planes, (chunk, s1, plane, 0), CHUNK_WORDS)
            r2 = simd.load(planes, (chunk, s2, plane, 0), CHUNK_WORDS)
            r3 = simd.load(planes, (chunk, s3, plane, 0), CHUNK_WORDS)
            r0, r2 = _exchange(r0, r2, 2, 0x3333_3333_3333_3333)
            r1, r3 = _exchange(r1, r3, 2, 0x3333_3333_3333_3333)
            r0, r1 = _exchange(r0, r1, 1, 0x5555_5555_5555_5555)
            r2, r3 = _exchange(r2, r3, 1, 0x5555_5555_5555_5555)
            first = quartet * (QUARTET // 8) + plane * (CHUNK // 8)
            _store_halves(flags, first, r0)
            _store_halves(flags, first + CHUNK_WORDS, r1)
            _store_halves(flags, first + 2 * CHUNK_WORDS, r2)
            _store_halves(flags, first + 3 * CHUNK_WORDS, r3)


@inner_inline
def _exchange(
    upper: simd.Lanes, lower: simd.Lanes, distance: int, mask: int
) -> tuple[simd.Lanes, simd.Lanes]:
    """Swap two blocks across the diagonal of every 4 x 4 bit matrix. Two rounds transpose it."""
    difference = (upper >> distance ^ lower) & mask
    return upper ^ difference << distance, lower ^ difference


@inner_inline
def _store_halves(flags: Ints, at: int, row: simd.Lanes) -> None:
    simd.store(flags, at, row << 4 & _HIGH_HALVES)
    simd.store(flags, at + 4 * CHUNK_WORDS, row & _HIGH_HALVES)


@inner_inline
def prefetch_row(planes: Ints, chunk: int, sample: int) -> None:
    """A node's samples are scattered, so the CPU cannot guess which rows come next."""
    simd.prefetch(planes, (chunk, sample, 0, 0))
    if planes.shape[2] == 3:
        simd.prefetch(planes, (chunk, sample, 2, 0))


@inner_inline
def gather_flags(packed: Bytes, variants: Ints, samples: Ints, flags: Bytes) -> None:
    """Write the flags call by call, for those of `variants` that are in the first one's chunk."""
    for variant in variants:
        if variant // CHUNK != variants[0] // CHUNK:
            break
        for quartet in range(len(samples) >> 2):
            classes = 0  # a byte of flags for each
            for place in range(4):
                call = call_of(packed, variant, samples[np.uint64(4 * quartet + place)])
                classes |= 16 << place << 8 * call
            for plane in range(3):
                at = quartet * QUARTET + plane * CHUNK + variant % CHUNK
                flags[np.uint64(at)] = classes >> 8 * (plane + 1) & 255
            simd.keep_rolled()
