"""Sums of traits over subsets of samples, by looking them up.

Four samples have 16 subsets. With a table of their 16 sums, adding a genotype class's members
among those four is one row added, and no branch. Rows are 16-bit integers: twice as many traits
to a vector as float32, and tables for a whole tile of samples fit the innermost cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Bytes, Ints
from mrfgwas.forest.bit_planes import CHUNK, QUARTET, gather_flags, prefetch_row, transpose_chunk
from mrfgwas.forest.inner import inner_inline, inner_kernel
from mrfgwas.forest.node import LANES

TILE = 48  # samples whose tables are held at once: 24 KiB
PANEL = 64  # lanes that are added at once, in registers


class SumSpace(NamedTuple):
    """The genotypes, the rows to be summed by their classes, and the space to do it in."""

    packed: Bytes  # (variants, bytes)
    planes: Ints  # (chunks, samples, planes, words); no chunks where candidates are too sparse
    samples: Ints  # the node's, then any valid ones
    rows: Ints  # (samples, lanes); zeros fill the last quartet
    tables: Ints
    flags: Bytes
    flag_words: Ints  # the same memory
    sums: Ints  # (candidates of a block, planes, lanes)


def allocate_sum_space(
    packed: Bytes, planes: Ints, n_samples: int, lanes: int, block: int
) -> SumSpace:
    flags = simd.aligned_zeros((TILE // 4 * QUARTET,), np.uint8)
    return SumSpace(
        packed,
        planes,
        samples=np.zeros(n_samples + 4, np.uint32),
        rows=simd.aligned_zeros((n_samples + 4, lanes), np.int16),
        tables=simd.aligned_zeros((TILE // 4 * 16 * PANEL,), np.int16),
        flags=flags,
        flag_words=flags.view(np.uint64),
        sums=simd.aligned_zeros((block, planes.shape[2], lanes), np.int16),
    )


class _Pass(NamedTuple):
    """One pass over a block of candidates, for a tile of samples and a panel of lanes."""

    n_quartets: int
    panel: int
    fresh: bool  # the sums start here
    next_samples: Ints  # the next pass reads their rows,
    next_offset: int  # this many chunks further on


@inner_kernel
def sum_classes(space: SumSpace, block: Ints, start: int, stop: int, size: int, lanes: int) -> None:
    """Sum the rows from `start` to `stop` of `size` by class, for each candidate of the block."""
    n_chunks = block[-1] // CHUNK - block[0] // CHUNK + 1
    for row in range(start, stop, TILE):
        n_quartets = (min(TILE, stop - row) + 3) >> 2
        samples = space.samples[row : row + 4 * n_quartets]
        # After the last tile comes the first one again, with the next block of candidates.
        next_row, next_offset = (row + TILE, 0) if row + TILE < size else (0, n_chunks)
        next_samples = space.samples[next_row : min(next_row + TILE, size)]
        for panel in range(0, lanes, PANEL):
            width, at = min(PANEL, lanes - panel), 0
            this = _Pass(n_quartets, panel, row == start, next_samples, next_offset)
            _fill_tables(space.rows, row, n_quartets, panel, width, space.tables)
            while at < len(block):
                if len(space.planes):
                    transpose_chunk(space.planes, block[at] // CHUNK, samples, space.flag_words)
                else:
                    gather_flags(space.packed, block[at:], samples, space.flags)
                if width == 64:
                    at = _add_64(space, this, block, at)
                elif width == 48:
                    at = _add_48(space, this, block, at)
                elif width == 32:
                    at = _add_32(space, this, block, at)
                else:
                    at = _add_16(space, this, block, at)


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
def _pitch(width: int) -> int:
    """Lanes from one table row to the next: a power of two, so that an address can scale by it."""
    return 64 if width == 48 else width


@inner_inline
def _fill_tables(
    rows: Ints, start: int, n_quartets: int, panel: int, width: int, tables: Ints
) -> None:
    pitch = _pitch(width)
    for quartet in range(n_quartets):
        row = start + 4 * quartet
        for lane in range(0, width, LANES):
            a = simd.load(rows, (row, panel + lane), LANES)
            b = simd.load(rows, (row + 1, panel + lane), LANES)
            c = simd.load(rows, (row + 2, panel + lane), LANES)
            d = simd.load(rows, (row + 3, panel + lane), LANES)
            at = 16 * quartet * pitch + lane
            _store_four(tables, at, pitch, a - a, a, b)
            _store_four(tables, at + 4 * pitch, pitch, c, a, b)
            _store_four(tables, at + 8 * pitch, pitch, d, a, b)
            _store_four(tables, at + 12 * pitch, pitch, c + d, a, b)


@inner_inline
def _store_four(
    tables: Ints, at: int, pitch: int, base: simd.Lanes, a: simd.Lanes, b: simd.Lanes
) -> None:
    simd.store(tables, at, base)
    simd.store(tables, at + pitch, base + a)
    simd.store(tables, at + 2 * pitch, base + b)
    simd.store(tables, at + 3 * pitch, base + a + b)


def _adder(width: int) -> Callable[..., int]:
    """The width must be a constant for the sums to stay in registers."""

    @inner_inline
    def add_classes(space: SumSpace, this: _Pass, block: Ints, first: int) -> int:
        """Add the tile's members of each class to `sums[index, plane]`.

        Serves the block from `first` to the end of its chunk, and returns where it stopped.
        """
        tables, flags, sums, panel = space.tables, space.flags, space.sums, this.panel
        index, chunk = first, block[np.uint64(first)] // CHUNK
        next_chunk = chunk + this.next_offset
        n_wanted = len(this.next_samples) if next_chunk < len(space.planes) else 0
        while index < len(block) and block[np.uint64(index)] // CHUNK == chunk:
            if index - first < n_wanted:  # one row at a time: a burst of fetches would stall
                prefetch_row(space.planes, next_chunk, this.next_samples[np.uint64(index - first)])
            at = block[np.uint64(index)] % CHUNK
            ones = twos = threes = simd.splat(np.int16(0), width)
            if not this.fresh:
                ones = simd.load(sums, (index, 0, panel), width)
                twos = simd.load(sums, (index, 1, panel), width)
            for quartet in range(this.n_quartets):
                ones += simd.load(tables, _entry(flags, quartet, at, width), width)
                twos += simd.load(tables, _entry(flags, quartet, at + CHUNK, width), width)
            simd.store(sums, (index, 0, panel), ones)
            simd.store(sums, (index, 1, panel), twos)
            if sums.shape[1] == 3:
                if not this.fresh:
                    threes = simd.load(sums, (index, 2, panel), width)
                for quartet in range(this.n_quartets):
                    threes += simd.load(
                        tables, _entry(flags, quartet, at + 2 * CHUNK, width), width
                    )
                simd.store(sums, (index, 2, panel), threes)
            index += 1
        return index

    return add_classes


@inner_inline
def _entry(flags: Bytes, quartet: int, position: int, width: int) -> int:
    """Where a subset's sum is. Flags hold 16 times the subset's number."""
    members = flags[np.uint64(quartet * QUARTET + position)]
    return 16 * quartet * _pitch(width) + members * (_pitch(width) >> 4)


_add_16, _add_32, _add_48, _add_64 = map(_adder, (16, 32, 48, 64))
