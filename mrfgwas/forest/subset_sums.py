"""Sums of traits over subsets of samples, by looking them up.

Four samples have 16 subsets. With a table of their 16 sums, adding a genotype class's members
among those four is one row added, and no branch. Rows are 16-bit integers: twice as many traits
to a vector as float32, and tables for a whole tile of samples fit the innermost cache.
"""

from collections.abc import Callable

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Bytes, Floats, Ints
from mrfgwas.forest.bit_planes import CHUNK
from mrfgwas.forest.node import LANES, whole_vectors
from mrfgwas.jit import inline_kernel, kernel

TILE = 48  # samples whose tables are held at once: 24 KiB
PANEL = 64  # lanes that are added at once, in registers
TABLE = 16 * PANEL
LARGEST_SUM = 2**15 - 1


@kernel
def round_values(
    values: Floats, size: int, n_dims: int, span: int, out: Ints
) -> tuple[float, float, float]:
    """Write centred `values` as integers, so fine that a subset of `span` rows just fits 16 bits.

    Returns the integers' scale, and at that scale the sums of squares of the values and of their
    rounding errors. Running sums are rounded, not the values, so each column still sums to zero.
    """
    lanes = whole_vectors(n_dims)
    zero = simd.splat(np.float32(0), LANES)
    reach = zero
    for lane in range(0, lanes, LANES):
        for start in range(0, size, span):
            signed = unsigned = zero
            for row in range(start, min(start + span, size)):
                value = simd.load(values, (row, lane), LANES)
                signed += value
                unsigned += simd.absolute(value)
            reach = simd.maximum(reach, (unsigned + simd.absolute(signed)) * 0.5)
    # Rounding moves a value by less than 2.
    scale = np.float32((LARGEST_SUM - 2 * span) / simd.largest(reach)) if lanes else np.float32(1)
    squares = errors = zero
    for lane in range(0, lanes, LANES):
        running, written = zero, simd.splat(np.int32(0), LANES)
        for row in range(size):
            value = simd.load(values, (row, lane), LANES) * scale
            running = running + value if row < size - 1 else zero
            step = simd.convert(running, np.int32) - written
            written += step
            simd.store(out, (row, lane), simd.convert(step, np.int16))
            error = simd.convert(step, np.float32) - value
            errors += error * error
            squares += value * value
    return float(scale), float(simd.total(squares)), float(simd.total(errors))


@inline_kernel
def fill_tables(
    rows: Ints, start: int, n_octets: int, panel: int, width: int, tables: Ints
) -> None:
    for quartet in range(2 * n_octets):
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


@inline_kernel
def _store_four(tables: Ints, at: int, base: simd.Lanes, a: simd.Lanes, b: simd.Lanes) -> None:
    simd.store(tables, at, base)
    simd.store(tables, at + PANEL, base + a)
    simd.store(tables, at + 2 * PANEL, base + b)
    simd.store(tables, at + 3 * PANEL, base + a + b)


def _adder(width: int) -> Callable[..., None]:
    @inline_kernel
    def add(
        tables: Ints,
        flags: Bytes,
        n_octets: int,
        variants: Ints,
        fresh: bool,
        sums: Ints,
        first: int,
        panel: int,
    ) -> None:
        for index in range(len(variants)):
            position = variants[index] % CHUNK
            for plane in range(flags.shape[1]):
                at = first + index, plane, panel
                total = simd.splat(np.int16(0), width) if fresh else simd.load(sums, at, width)
                for octet in range(n_octets):
                    members = flags[octet, plane, position]
                    total += simd.load(tables, 2 * octet * TABLE + (members & 15) * PANEL, width)
                    total += simd.load(
                        tables, (2 * octet + 1) * TABLE + (members >> 4) * PANEL, width
                    )
                simd.store(sums, at, total)

    return add


_add_16, _add_32, _add_48, _add_64 = map(_adder, (16, 32, 48, 64))


@inline_kernel
def add_classes(
    tables: Ints,
    flags: Bytes,
    n_octets: int,
    variants: Ints,
    fresh: bool,
    sums: Ints,
    first: int,
    panel: int,
    width: int,
) -> None:
    """Add a tile's members of each class to `sums[first + i, plane]`, or start them if `fresh`."""
    if width == 64:
        _add_64(tables, flags, n_octets, variants, fresh, sums, first, panel)
    elif width == 48:
        _add_48(tables, flags, n_octets, variants, fresh, sums, first, panel)
    elif width == 32:
        _add_32(tables, flags, n_octets, variants, fresh, sums, first, panel)
    else:
        _add_16(tables, flags, n_octets, variants, fresh, sums, first, panel)
