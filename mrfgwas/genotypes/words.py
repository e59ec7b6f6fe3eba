"""Kernels on rows of packed calls, 32 calls to a 64-bit word.

Of a call's two bits, the low one is set for a heterozygote and the high one for two A1 alleles.
Both are set where the call is missing, and in the padding.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from mrfgwas.compute.arrays import Bytes, Flags, Ints
from mrfgwas.compute.inner import inner_inline
from mrfgwas.compute.jit import kernel
from mrfgwas.compute.simd import count_bits, keep_rolled

Words: TypeAlias = NDArray[np.uint64]

# numba turns a mix of signed and unsigned 64-bit integers into floats, so these are typed.
ONE = np.uint64(1)
LOW_BITS = np.uint64(0x5555_5555_5555_5555)
ALL_BITS = np.uint64(0xFFFF_FFFF_FFFF_FFFF)
_CALL_BITS = np.uint64(3)
_SQUEEZE_STEPS = 5  # moves of 1, 2, 4, 8 and 16 calls reach any place in a word


@inner_inline
def _missing_bits(word: np.uint64) -> np.uint64:
    """The low bit of each missing call."""
    return word & (word >> ONE) & LOW_BITS


@inner_inline
def _pad(row: Words, n_samples: int) -> None:
    if n_samples % 32:
        row[-1] |= ALL_BITS << np.uint64(2 * (n_samples % 32))


@kernel
def pack(calls: Bytes, out: Bytes) -> None:
    n_samples = calls.shape[1]
    for variant in range(len(calls)):
        row, packed = calls[variant], out[variant]
        for byte in range(n_samples // 4):
            low = (row[4 * byte] & 3) | (row[4 * byte + 1] & 3) << 2
            packed[byte] = low | (row[4 * byte + 2] & 3) << 4 | (row[4 * byte + 3] & 3) << 6
        for byte in range(n_samples // 4, len(packed)):
            packed[byte] = 255
        for sample in range(n_samples // 4 * 4, n_samples):
            packed[sample // 4] ^= (~row[sample] & 3) << 2 * (sample % 4)


@kernel
def unpack(packed: Bytes, out: Bytes) -> None:
    n_samples = out.shape[1]
    for variant in range(len(packed)):
        row, calls = packed[variant], out[variant]
        for byte in range(n_samples // 4):
            four = row[byte]
            for slot in range(4):
                calls[4 * byte + slot] = four >> 2 * slot & 3
        for sample in range(n_samples // 4 * 4, n_samples):
            calls[sample] = row[sample // 4] >> 2 * (sample % 4) & 3


@kernel
def count_classes(words: Words, n_samples: int, out: Ints) -> None:
    padding = 32 * words.shape[1] - n_samples
    for variant in range(len(words)):
        low = high = both = 0
        for index in range(words.shape[1]):
            word = words[variant, index]
            low += count_bits(word & LOW_BITS)
            high += count_bits(word & ~LOW_BITS)
            both += count_bits(_missing_bits(word))
        out[variant, 0] = n_samples + padding - low - high + both
        out[variant, 1] = low - both
        out[variant, 2] = high - both
        out[variant, 3] = both - padding


@kernel
def count_missing_by_sample(words: Words, out: Ints) -> None:
    """Add to `out`, which has a place for the padding too. Only missing calls cost time."""
    for variant in range(len(words)):
        for index in range(words.shape[1]):
            missing = _missing_bits(words[variant, index])
            while missing:
                out[32 * index + count_bits(~missing & (missing - ONE)) // 2] += 1
                missing &= missing - ONE


@kernel
def fill_missing(words: Words, n_samples: int, fill: Ints, out: Words) -> None:
    for variant in range(len(words)):
        bits_to_clear = np.uint64(3 - fill[variant])
        for index in range(words.shape[1]):
            word = words[variant, index]
            out[variant, index] = word ^ (_missing_bits(word) * bits_to_clear)
        _pad(out[variant], n_samples)


@kernel
def swap_alleles(words: Words, swap: Flags, out: Words) -> None:
    """Exchange 0 and 2 in the flagged rows: where the low bit is clear, turn the high bit."""
    for variant in range(len(words)):
        chosen = LOW_BITS if swap[variant] else np.uint64(0)
        for index in range(words.shape[1]):
            word = words[variant, index]
            out[variant, index] = word ^ ((~word & chosen) << ONE)


@kernel
def gather_samples(words: Words, columns: Ints, out: Words) -> None:
    """Copy the calls of `columns`, in any order, one at a time."""
    for variant in range(len(words)):
        row = words[variant]
        for index in range(out.shape[1]):
            word = ALL_BITS
            for place in range(min(32 * index + 32, len(columns)) - 1, 32 * index - 1, -1):
                column = np.uint64(columns[place])
                call = row[column >> np.uint64(5)] >> ((column & np.uint64(31)) << ONE)
                word = word << np.uint64(2) | call & _CALL_BITS
            out[variant, index] = word


def squeeze_samples(words: Words, columns: Ints, out: Words) -> None:
    """Copy the calls of rising `columns`, a word at a time.

    Five masked shifts close the gaps within every word. Unlike x86's PEXT they exist on all
    CPUs, and they vectorise. The shortened words are then laid end to end.
    """
    plan = np.zeros((_SQUEEZE_STEPS + 2, words.shape[1]), dtype=np.uint64)
    keep, pieces, moves = plan[0], plan[1], plan[2:]
    _squeeze(words, columns, keep, moves, pieces, out)


@kernel
def _squeeze(
    words: Words, columns: Ints, keep: Words, moves: Words, pieces: Words, out: Words
) -> None:
    """For each word, `keep` gets the bits to keep, and `moves` those that each step takes down."""
    for column in columns:
        index, slot = column // 32, column % 32
        distance = slot - count_bits(keep[index]) // 2
        keep[index] |= _CALL_BITS << np.uint64(2 * slot)
        for step in range(_SQUEEZE_STEPS):
            if distance >> step & 1:
                moves[step, index] |= _CALL_BITS << np.uint64(2 * slot)
                slot -= 1 << step
        keep_rolled()
    for variant in range(len(words)):
        for index in range(len(keep)):
            piece = words[variant, index] & keep[index]
            for step in range(_SQUEEZE_STEPS):
                moving = piece & moves[step, index]
                piece = piece ^ moving | moving >> np.uint64(2 << step)
            pieces[index] = piece
        word, used, written = np.uint64(0), 0, 0
        for index in range(len(keep)):
            word |= pieces[index] << np.uint64(used)
            width = count_bits(keep[index])
            if used + width >= 64:
                out[variant, written] = word
                written += 1
                word = pieces[index] >> ONE >> np.uint64(63 - used)  # a shift by 64 is undefined
            used = (used + width) % 64
        if used:
            out[variant, written] = word | ALL_BITS << np.uint64(used)
