"""Kernels that multiply packed calls by a matrix of bytes, with shuffles.

The calls of two samples fill half a byte, so their 16 sums for one column make a table that fits a
register, and one shuffle looks it up for 32 or 64 variants. As in `subset_sums`, a `pattern` gives
the values of calls 0, 1 and 2, and a missing call counts as a 1.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import shuffles, simd
from mrfgwas.compute.arrays import Bytes, Floats, Ints
from mrfgwas.compute.inner import inner_inline
from mrfgwas.compute.jit import kernel
from mrfgwas.compute.shuffles import STRIP, TABLE
from mrfgwas.genotypes.matrix import CALLS_PER_WORD
from mrfgwas.genotypes.words import LOW_BITS, ONE, Words

GROUP = 8  # consecutive samples that are summed in a byte
ROOM = 127  # for the sum of their absolute values


_HALF, _STRIP_WORDS = STRIP // 2, STRIP // 8
_PAIRS = CALLS_PER_WORD // 2
_TILE = 8  # words whose pairs stay in the innermost cache while all the columns pass
_SPAN = 64  # words that are summed in 16 bits
_LIFT = 128  # keeps a group's sum above zero


class Space(NamedTuple):
    tables: Bytes  # (tiles of a span, columns, pairs x 16)
    slots: Words  # (8, a strip / 8): one word of each variant
    pairs: Bytes  # (pairs of a tile x a strip)
    sums: Ints  # (columns, a strip and some, so that they spread over the cache)


def allocate_space(n_words: int, n_columns: int) -> Space:
    n_tiles = -(-min(n_words, _SPAN) // _TILE)
    return Space(
        np.empty((n_tiles, n_columns, _TILE * _PAIRS * TABLE), np.uint8),
        simd.aligned_zeros((8, _STRIP_WORDS), np.uint64),
        simd.aligned_zeros((_TILE * _PAIRS * STRIP,), np.uint8),
        simd.aligned_zeros((n_columns, STRIP + 32), np.int16),
    )


def pair_values(pattern: Floats) -> Bytes:
    """For each of the 16 pairs of calls, the values of the first sample and of the second."""
    none, one, two = pattern.astype(int)
    values = np.array([none, one, two, one + two - none])  # the last only keeps a table additive
    return values[np.arange(TABLE) >> np.array([[0], [2]]) & 3].astype(np.uint8)


@kernel
def add_products(
    words: Words,
    values: Bytes,
    weights: Floats,
    matrix: Bytes,
    units: Floats,
    space: Space,
    out: Floats,
) -> None:
    """Add `weights * (pattern[calls] @ matrix) * units` to `out`. Rows come in whole words."""
    sums = space.sums
    for start in range(0, words.shape[1], _SPAN):
        n_words = min(_SPAN, words.shape[1] - start)
        _fill_tables(values, matrix[CALLS_PER_WORD * start :], n_words, space.tables)
        for first in range(0, len(words), STRIP):
            strip, upcoming = words[first : first + STRIP], words[first + STRIP : first + 2 * STRIP]
            for done in range(0, n_words, _TILE):
                count = min(_TILE, n_words - done)
                for index in range(count):
                    for variant in range(index, len(upcoming), count):  # a tile is a cache line
                        simd.prefetch(upcoming, (variant, start + done))
                    _split_word(strip, start + done + index, space.slots, space.pairs, index)
                _sum_tile(space.tables[done // _TILE], space.pairs, _PAIRS * count, done == 0, sums)
            for variant in range(len(strip)):
                row, weight = out[first + variant], weights[first + variant]
                place = np.uint64((variant >> 1) + _HALF * (variant & 1))
                for column in range(len(sums)):
                    row[column] += weight * units[column] * np.float32(sums[column, place])
                    simd.keep_rolled()


@inner_inline
def _fill_tables(values: Bytes, matrix: Bytes, n_words: int, tables: Bytes) -> None:
    """Single entries may wrap around, as long as a group's sum does not."""
    first, second = simd.load(values, (0, 0), TABLE), simd.load(values, (1, 0), TABLE)
    for start in range(0, _PAIRS * n_words, _TILE * _PAIRS):
        rows, own = matrix[2 * start :], tables[start // (_TILE * _PAIRS)]
        for column in range(len(own)):
            for pair in range(min(_TILE * _PAIRS, _PAIRS * n_words - start)):
                row = np.uint64(2 * pair)
                table = first * rows[row, column] + second * rows[row + ONE, column]
                simd.store(own, (column, TABLE * pair), table + _LIFT * 2 // GROUP)


@inner_inline
def _split_word(strip: Words, index: int, slots: Words, pairs: Bytes, place: int) -> None:
    """Write one word's pairs of calls, a byte for each variant, by transposing 8 x 8 bytes."""
    for variant in range(len(strip)):
        word = strip[variant, np.uint64(index)]
        slots[np.uint64(variant & 7), np.uint64(variant >> 3)] = word & ~((word & LOW_BITS) << ONE)
        simd.keep_rolled()
    step, mask = 4, 0xFFFF_FFFF
    while step:
        for row in range(8):
            if not row & step:
                upper = simd.load(slots, (row, 0), _STRIP_WORDS)
                lower = simd.load(slots, (row + step, 0), _STRIP_WORDS)
                upper, lower = shuffles.exchange(upper, lower, 8 * step, mask)
                simd.store(slots, (row, 0), upper)
                simd.store(slots, (row + step, 0), lower)
        step >>= 1
        mask ^= mask << 8 * step
    for pair in range(_PAIRS):
        calls = simd.load(slots, (pair >> 1, 0), _STRIP_WORDS) >> 4 * (pair & 1)
        simd.store(pairs, STRIP * (_PAIRS * place + pair), shuffles.recast(calls, np.uint8) & 15)


@inner_inline
def _sum_tile(tables: Bytes, pairs: Bytes, n_pairs: int, fresh: bool, sums: Ints) -> None:
    """Two bytes make a word, so `sums` lists the even variants and then the odd ones."""
    for column in range(len(sums)):
        even = odd = simd.splat(np.int16(-_LIFT * n_pairs * 2 // GROUP), _HALF)
        if not fresh:
            even += simd.load(sums, (column, 0), _HALF)
            odd += simd.load(sums, (column, _HALF), _HALF)
        both, own, pair = even + (odd << 8), tables[column], 0
        while pair < n_pairs:
            total = shuffles.add_four(simd.splat(np.uint8(0), STRIP), own, pairs, pair)
            words = shuffles.recast(total, np.int16)
            both += words
            odd += words >> 8
            pair += 4
        simd.store(sums, (column, 0), both - (odd << 8))
        simd.store(sums, (column, _HALF), odd)
