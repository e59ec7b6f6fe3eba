"""Kernels that multiply by packed calls through tables of ready-made sums.

The four calls of a byte take 81 values, so a table of 81 sums replaces four multiply-adds by one
look-up. A table row is one cache line: a panel of 16 float32 or 8 float64 columns. The eight
tables of a word then stay in the L1 cache while thousands of variants pass by.

A `pattern` gives the values of calls 0, 1 and 2. Tables count a missing call as a 1, and the
kernel `add_missing` puts that right, at a cost for each missing call alone.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mrfgwas.compute.arrays import Bytes, Floats
from mrfgwas.compute.inner import inner_inline
from mrfgwas.compute.jit import kernel
from mrfgwas.compute.simd import count_bits, keep_rolled
from mrfgwas.genotypes.matrix import CALLS_PER_WORD
from mrfgwas.genotypes.words import LOW_BITS, ONE, Words

LINE_BYTES = 64
TABLE_ROWS = 3**4
TABLES = 8  # one for each byte of a word

_LOW_CALLS = np.uint64(0x3333_3333_3333_3333)
_LOW_NIBBLES = np.uint64(0x0F0F_0F0F_0F0F_0F0F)
_primitive: Any = intrinsic
_TILE = 64  # variants transposed together, so that reads and writes both stay in the cache


def _line(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    """A row of an array of cache lines as a pointer to one generic LLVM vector."""
    lanes = 8 * LINE_BYTES // array_type.dtype.bitwidth
    vector = ir.VectorType(context.get_value_type(array_type.dtype), lanes)
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [row])


@_primitive
def _combine(typing: Any, out: Any, to: Any, base: Any, weight: Any, other: Any, row: Any) -> Any:
    """`out[to] = out[base] + weight * other[row]`, where the arrays are cut into cache lines."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, to, base, factor, source, row = arguments
        first = builder.load(_line(context, builder, out, target, base), align=1)
        second = builder.load(_line(context, builder, other, source, row), align=1)
        factors = ir.Constant(first.type, None)
        for lane in range(first.type.count):
            factors = builder.insert_element(factors, factor, ir.IntType(32)(lane))
        total = builder.fadd(first, builder.fmul(factors, second))
        builder.store(total, _line(context, builder, out, target, to), align=1)

    return types.void(out, types.intp, types.intp, out.dtype, other, types.intp), generate


@_primitive
def _add_looked_up(typing: Any, sums: Any, variant: Any, tables: Any, entries: Any) -> Any:
    """Add to `sums[variant]` one row of each table, as named by `entries[variant]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, row, source, named = arguments
        index = row.type
        data = context.make_array(entries)(context, builder, named).data
        first = builder.gep(data, [builder.mul(row, index(TABLES))])
        terms = []
        for table in range(TABLES):
            entry = builder.zext(builder.load(builder.gep(first, [index(table)])), index)
            start = _line(context, builder, tables, source, index(table * TABLE_ROWS))
            terms.append(builder.load(builder.gep(start, [entry]), align=1))
        # Two chains, so that each addition has one operand in memory and none waits for long.
        even, odd = terms[:2]
        for left, right in zip(terms[2::2], terms[3::2], strict=True):
            even, odd = builder.fadd(even, left), builder.fadd(odd, right)
        place = _line(context, builder, sums, target, row)
        total = builder.fadd(builder.fadd(even, odd), builder.load(place, align=1))
        builder.store(total, place, align=1)

    return types.void(sums, types.intp, tables, entries), generate


@kernel
def table_entries(words: Words, out: Words) -> None:
    """Read each byte's calls as a number in base 3, and transpose: (n_words, n_variants)."""
    for first in range(0, len(words), _TILE):
        tile = words[first : first + _TILE]
        for index in range(len(out)):
            row = out[index, first : first + _TILE]
            for variant in range(len(tile)):
                row[variant] = tile[variant, index]
    for index in range(len(out)):
        for variant in range(out.shape[1]):
            word = out[index, variant]
            word &= ~((word & LOW_BITS) << ONE)
            pairs = word - (word >> np.uint64(2) & _LOW_CALLS)
            out[index, variant] = pairs - np.uint64(7) * (pairs >> np.uint64(4) & _LOW_NIBBLES)


@inner_inline
def _fill_tables(pattern: Floats, lines: Floats, first: int, step: int, tables: Floats) -> None:
    """Tabulate the 32 samples whose rows of `lines` start at `first` and lie `step` apart."""
    for table in range(TABLES):
        start, size = table * TABLE_ROWS, 1
        for lane in range(tables.shape[1]):
            tables[start, lane] = 0
        for slot in range(4):
            row = first + (4 * table + slot) * step
            for entry in range(start, start + size):
                _combine(tables, entry + 2 * size, entry, pattern[2], lines, row)
                _combine(tables, entry + size, entry, pattern[1], lines, row)
                _combine(tables, entry, entry, pattern[0], lines, row)
                keep_rolled()
            size *= 3


@kernel
def add_products(
    entries: Bytes,
    pattern: Floats,
    weights: Floats,
    lines: Floats,
    tables: Floats,
    sums: Floats,
    out: Floats,
) -> None:
    """Add `weights * (pattern[calls] @ matrix)` to `out`. `tables` and `sums` are scratch.

    `lines` is the matrix, padded to whole words and panels, and `out` is as wide as that.
    """
    panels = out.shape[1] // lines.shape[1]
    for panel in range(panels):
        sums.fill(0)
        for index in range(len(entries)):
            _fill_tables(pattern, lines, CALLS_PER_WORD * index * panels + panel, panels, tables)
            named = entries[index]
            for variant in range(len(sums)):
                _add_looked_up(sums, variant, tables, named)
        for variant in range(len(sums)):
            row = variant * panels + panel
            _combine(out, row, row, weights[variant], sums, variant)
            keep_rolled()


@kernel
def add_transposed_products(
    entries: Bytes, pattern: Floats, panel: Floats, tables: Floats, out: Floats
) -> None:
    """Add `pattern[calls].T @ panel` to `out`: sum rows by entry, then share out among samples."""
    for index in range(len(entries)):
        tables.fill(0)
        named = entries[index]
        for variant in range(len(panel)):
            for table in range(TABLES):
                entry = table * TABLE_ROWS + named[TABLES * variant + table]
                _combine(tables, entry, entry, 1.0, panel, variant)
        for table in range(TABLES):
            start, size = table * TABLE_ROWS, TABLE_ROWS
            for slot in range(3, -1, -1):
                sample = CALLS_PER_WORD * index + 4 * table + slot
                size //= 3
                for entry in range(start, start + size):
                    for call in range(3):
                        _combine(out, sample, sample, pattern[call], tables, entry + call * size)
                    _combine(tables, entry, entry, 1.0, tables, entry + size)
                    _combine(tables, entry, entry, 1.0, tables, entry + 2 * size)


@kernel
def add_missing(
    words: Words, n_samples: int, weights: Floats, lines: Floats, out: Floats, transposed: bool
) -> None:
    """For each missing call, add the sample's weighted row to the variant's, or the reverse."""
    panels = out.shape[1] // lines.shape[1]
    for variant in range(len(words)):
        if weights[variant] == 0:
            continue
        for index in range(words.shape[1]):
            missing = words[variant, index] & words[variant, index] >> ONE & LOW_BITS
            while missing:
                sample = CALLS_PER_WORD * index + count_bits(~missing & (missing - ONE)) // 2
                if sample >= n_samples:
                    break
                to, source = (sample, variant) if transposed else (variant, sample)
                for panel in range(panels):
                    row = to * panels + panel
                    _combine(out, row, row, weights[variant], lines, source * panels + panel)
                    keep_rolled()
                missing &= missing - ONE


@kernel
def decode(words: Words, coding: Floats, pairs: Floats, out: Floats) -> None:
    """Write each call's value, two calls at a time from a table of the 16 `pairs`."""
    whole = out.shape[1] // CALLS_PER_WORD
    for variant in range(len(words)):
        for pair in range(16):
            pairs[pair, 0], pairs[pair, 1] = coding[variant, pair & 3], coding[variant, pair >> 2]
        for index in range(whole):
            word = words[variant, index]
            for slot in range(16):
                entry = word >> np.uint64(4 * slot) & np.uint64(15)
                sample = np.uint64(CALLS_PER_WORD * index + 2 * slot)
                first, second = pairs[entry, 0], pairs[entry, 1]
                out[variant, sample], out[variant, sample + ONE] = first, second
        for slot in range(out.shape[1] % CALLS_PER_WORD):
            call = words[variant, whole] >> np.uint64(2 * slot) & np.uint64(3)
            out[variant, CALLS_PER_WORD * whole + slot] = coding[variant, call]
