"""Sums of traits over subsets of samples, by looking them up.

Four samples have 16 subsets. With a table of their 16 sums, adding a genotype class's members
among those four is one row added, and no branch. Rows are 16-bit integers: twice as many traits
to a vector as float32, and tables for a whole tile of samples fit the innermost cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Bytes, Ints
from mrfgwas.forest.bit_planes import CHUNK, QUARTET, gather_flags, prefetch_chunk, transpose_chunk
from mrfgwas.forest.inner import inner_inline, inner_kernel
from mrfgwas.forest.node import LANES

TILE = 48  # samples whose tables are held at once: 24 KiB
PANEL = 64  # lanes that are added at once, in registers
TABLE = 16 * PANEL


class Summer(NamedTuple):
    """The genotypes, the rows to be summed by their classes, and the space to do it in."""

    packed: Bytes  # (variants, bytes)
    planes: Ints  # (chunks, samples, planes, words); no chunks where candidates are too sparse
    samples: Ints  # the node's, then any valid ones
    rows: Ints  # (samples, lanes); zeros fill the last quartet
    tables: Ints
    flags: Bytes
    flag_words: Ints  # the same memory
    sums: Ints  # (candidates of a block, planes, lanes)


def allocate_summer(packed: Bytes, planes: Ints, n_samples: int, lanes: int, block: int) -> Summer:
    flags = simd.aligned_zeros((TILE // 4 * QUARTET,), np.uint8)
    return Summer(
        packed,
        planes,
        samples=np.zeros(n_samples + 4, np.uint32),
        rows=simd.aligned_zeros((n_samples + 4, lanes), np.int16),
        tables=simd.aligned_zeros((TILE // 4 * TABLE,), np.int16),
        flags=flags,
        flag_words=flags.view(np.uint64),
        sums=simd.aligned_zeros((block, planes.shape[2], lanes), np.int16),
    )


@inner_kernel
def sum_classes(summer: Summer, block: Ints, start: int, stop: int, size: int, lanes: int) -> None:
    """Sum the rows from `start` to `stop` of `size` by class, for each candidate of the block."""
    tables, flags, sums = summer.tables, summer.flags, summer.sums
    n_chunks = block[-1] // CHUNK - block[0] // CHUNK + 1
    for row in range(start, stop, TILE):
        n_quartets, fresh = (min(TILE, stop - row) + 3) >> 2, row == start
        samples = summer.samples[row : row + 4 * n_quartets]
        # After the last tile comes the first one again, with the next block of candidates.
        next_row, skip = (row + TILE, 0) if row + TILE < size else (0, n_chunks)
        next_samples = summer.samples[next_row : min(next_row + TILE, size)]
        for panel in range(0, lanes, PANEL):
            width, at = min(PANEL, lanes - panel), 0
            _fill_tables(summer.rows, row, n_quartets, panel, width, tables)
            while at < len(block):
                if len(summer.planes):
                    transpose_chunk(summer.planes, block[at] // CHUNK, samples, summer.flag_words)
                    prefetch_chunk(summer.planes, block[at] // CHUNK + skip, next_samples)
                else:
                    gather_flags(summer.packed, block[at:], samples, flags)
                if width == 64:
                    at = _add_64(tables, flags, n_quartets, block, at, fresh, sums, panel)
                elif width == 48:
                    at = _add_48(tables, flags, n_quartets, block, at, fresh, sums, panel)
                elif width == 32:
                    at = _add_32(tables, flags, n_quartets, block, at, fresh, sums, panel)
                else:
                    at = _add_16(tables, flags, n_quartets, block, at, fresh, sums, panel)


@inner_inline
def widen(sums: Ints, count: int, lanes: int, fresh: bool, wide_sums: Ints) -> None:
    """Add one span's 16-bit sums to 32-bit ones, or start those if `fresh`."""
    for index in range(count):
        for plane in range(sums.shape[1]):
            for lane in range(0, lanes, LANES):
                total = simd.convert(simd.load(sums, (index, plane, lane), LANES), np.int32)
                if not fresh:
                    total += simd.load(wide_sums, (index, plane, lane), LANES)
                simd.store(wide_sums, (index, plane, lane), total)


@inner_inline
def _fill_tables(
    rows: Ints, start: int, n_quartets: int, panel: int, width: int, tables: Ints
) -> None:
    for quartet in range(n_quartets):
        row = start + 4 * quartet
        for lane in range(0, width, LANES):
            a = simd.load(rows, (row, panel + lane), LANES)
            b = simd.load(rows, (row + 1, panel + lane), LANES)
            c = simd.load(rows, (row + 2, panel + lane), LANES)
            d = simd.load(rows, (row + 3, panel + lane), LANES)
            at = quartet * TABLE + lane
            _store_four(tables, at, a - a, a, b)
            _store_four(tables, at + 4 * PANEL, c, a, b)
            _store_four(tables, at + 8 * PANEL, d, a, b)
            _store_four(tables, at + 12 * PANEL, c + d, a, b)


@inner_inline
def _store_four(tables: Ints, at: int, base: simd.Lanes, a: simd.Lanes, b: simd.Lanes) -> None:
    simd.store(tables, at, base)
    simd.store(tables, at + PANEL, base + a)
    simd.store(tables, at + 2 * PANEL, base + b)
    simd.store(tables, at + 3 * PANEL, base + a + b)


def _adder(width: int) -> Callable[..., int]:
    """The width must be a constant for the sums to stay in registers."""

    @inner_inline
    def add_classes(
        tables: Ints,
        flags: Bytes,
        n_quartets: int,
        variants: Ints,
        first: int,
        fresh: bool,
        sums: Ints,
        panel: int,
    ) -> int:
        """Add a tile's members of each class to `sums[index, plane]`, or start those if `fresh`.

        Serves `variants` from `first` to the end of its chunk, and returns where it stopped.
        """
        index, chunk = first, variants[np.uint64(first)] // CHUNK
        while index < len(variants) and variants[np.uint64(index)] // CHUNK == chunk:
            position = variants[np.uint64(index)] % CHUNK
            ones = twos = threes = simd.splat(np.int16(0), width)
            if not fresh:
                ones = simd.load(sums, (index, 0, panel), width)
                twos = simd.load(sums, (index, 1, panel), width)
            for quartet in range(n_quartets):
                ones += simd.load(tables, _entry(flags, quartet, position), width)
                twos += simd.load(tables, _entry(flags, quartet, position + CHUNK), width)
            simd.store(sums, (index, 0, panel), ones)
            simd.store(sums, (index, 1, panel), twos)
            if sums.shape[1] == 3:
                if not fresh:
                    threes = simd.load(sums, (index, 2, panel), width)
                for quartet in range(n_quartets):
                    threes += simd.load(tables, _entry(flags, quartet, position + 2 * CHUNK), width)
                simd.store(sums, (index, 2, panel), threes)
            index += 1
        return index

    return add_classes


@inner_inline
def _entry(flags: Bytes, quartet: int, position: int) -> int:
    return quartet * TABLE + flags[np.uint64(quartet * QUARTET + position)] * (PANEL // 16)


_add_16, _add_32, _add_48, _add_64 = map(_adder, (16, 32, 48, 64))
