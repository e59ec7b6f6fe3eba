"""Which samples of a node hold each genotype class, eight samples to a byte.

The search reads these flags from `flags[octet, plane, position]`, where plane k is class k + 1.
Class 0 needs no plane, since it is whatever the others leave.

A node is a few samples and very many variants, so the genotypes are kept a second time, by
sample. Eight samples' rows then become flags by a bit transposition, 256 variants at once.
"""

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Bytes, Ints
from mrfgwas.jit import inline_kernel, kernel

CHUNK = 256  # variants whose bits make one vector
CHUNK_WORDS = CHUNK // 64
_CHUNK_BYTES = CHUNK // 8
_EVERY_BYTE = np.uint64(0x0101_0101_0101_0101)
_BYTES_TO_BITS = np.uint64(0x0102_0408_1020_4080)  # a product that lines those 8 bits up on top


@inline_kernel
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


@inline_kernel
def _one_byte(low_bits: np.uint64) -> np.uint64:
    return low_bits * _BYTES_TO_BITS >> np.uint64(56)


@inline_kernel
def transpose_chunk(planes: Ints, chunk: int, samples: Ints, n_octets: int, flags: Ints) -> None:
    """Write the flags of a chunk's variants. Both arrays are viewed as 64-bit words."""
    for octet in range(n_octets):
        at = np.uint64(8 * octet)
        for plane in range(planes.shape[2]):
            r0, r4 = _exchange_rows(planes, chunk, plane, samples, at, 0)
            r1, r5 = _exchange_rows(planes, chunk, plane, samples, at, 1)
            r2, r6 = _exchange_rows(planes, chunk, plane, samples, at, 2)
            r3, r7 = _exchange_rows(planes, chunk, plane, samples, at, 3)
            r0, r2 = _exchange(r0, r2, 2, 0x3333_3333_3333_3333)
            r1, r3 = _exchange(r1, r3, 2, 0x3333_3333_3333_3333)
            r4, r6 = _exchange(r4, r6, 2, 0x3333_3333_3333_3333)
            r5, r7 = _exchange(r5, r7, 2, 0x3333_3333_3333_3333)
            _store_exchanged(flags, octet, plane, 0, r0, r1)
            _store_exchanged(flags, octet, plane, 2, r2, r3)
            _store_exchanged(flags, octet, plane, 4, r4, r5)
            _store_exchanged(flags, octet, plane, 6, r6, r7)


@inline_kernel
def _exchange(
    upper: simd.Lanes, lower: simd.Lanes, distance: int, mask: int
) -> tuple[simd.Lanes, simd.Lanes]:
    """Swap two blocks across the diagonal of every 8 x 8 bit matrix. Three rounds transpose it."""
    difference = (upper >> distance ^ lower) & mask
    return upper ^ difference << distance, lower ^ difference


@inline_kernel
def _exchange_rows(
    planes: Ints, chunk: int, plane: int, samples: Ints, at: np.uint64, row: int
) -> tuple[simd.Lanes, simd.Lanes]:
    upper = simd.load(planes, (chunk, samples[at + np.uint64(row)], plane, 0), CHUNK_WORDS)
    lower = simd.load(planes, (chunk, samples[at + np.uint64(row + 4)], plane, 0), CHUNK_WORDS)
    return _exchange(upper, lower, 4, 0x0F0F_0F0F_0F0F_0F0F)


@inline_kernel
def _store_exchanged(
    flags: Ints, octet: int, plane: int, row: int, upper: simd.Lanes, lower: simd.Lanes
) -> None:
    upper, lower = _exchange(upper, lower, 1, 0x5555_5555_5555_5555)
    simd.store(flags, (octet, plane, row * CHUNK_WORDS), upper)
    simd.store(flags, (octet, plane, (row + 1) * CHUNK_WORDS), lower)


@kernel
def gather_flags(packed: Bytes, variants: Ints, samples: Ints, n_octets: int, flags: Bytes) -> None:
    """Write the flags of a few variants, call by call, at the low byte of each one's number."""
    for variant in variants:
        for octet in range(n_octets):
            low = high = 0
            for place in range(8):
                call = call_of(packed, variant, samples[8 * octet + place])
                low |= (call & 1) << place
                high |= (call >> 1) << place
            flags[octet, 0, variant % CHUNK] = low & ~high
            flags[octet, 1, variant % CHUNK] = high & ~low
            if flags.shape[1] == 3:
                flags[octet, 2, variant % CHUNK] = low & high
