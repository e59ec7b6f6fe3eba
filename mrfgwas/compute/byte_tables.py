"""Look bytes up in tables of 16: under AVX2, 32 look-ups are one instruction.

LLVM does not find that instruction in generic vector code, so it is named where the CPU has it.
Elsewhere plain vectors give the same integers. These functions exist only inside kernels.
"""

from typing import Any

from llvmlite import ir
from numba import types

from mrfgwas.compute.simd import _address, _call, _pick, _primitive

LOOKUPS = 32
TERMS = 4  # entry i of a table is the sum of the terms whose bits are set in i
TABLE_BYTES = 2**TERMS

_BYTES = ir.VectorType(ir.IntType(8), LOOKUPS)


@_primitive
def add_looked_up(_: Any, tables: Any, index: Any, entries: Any, sums: Any) -> Any:
    """Add the 32 `entries` of a table to each 32 lanes of `sums`. The tables start at `index`."""
    n_tables = sums.lanes // LOOKUPS

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        has_avx2 = "+avx2" in context.codegen().magic_tuple()[2].split(",")
        zeros = ir.Constant(_BYTES, None)
        address = _address(context, builder, signature, values, n_tables * TABLE_BYTES)

        def looked_up(number: int) -> Any:
            table = builder.load(_part(builder, address, number, TABLE_BYTES), align=1)
            if has_avx2:
                twice = _pick(builder, table, [*range(TABLE_BYTES)] * 2)
                return _call(builder, "llvm.x86.avx2.pshuf.b", _BYTES, twice, values[2])
            total = zeros
            for bit in (1 << term for term in range(TERMS)):
                is_set = builder.icmp_unsigned("!=", builder.and_(values[2], _BYTES(bit)), zeros)
                term = _pick(builder, table, [bit] * LOOKUPS)
                total = builder.add(total, builder.select(is_set, term, zeros))
            return total

        parts = [looked_up(number) for number in range(n_tables)]
        parts += [zeros] * (sums.held // LOOKUPS - len(parts))
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_pick(builder, low, lanes, high) for low, high in pairs]
        return builder.add(values[3], parts[0])

    return sums(tables, index, entries, sums), write


@_primitive
def store_sums(_: Any, array: Any, index: Any, sums: Any) -> Any:
    """As `simd.store`, for which LLVM would take so long a vector apart byte by byte."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, sums.lanes)
        for number in range(sums.lanes // LOOKUPS):
            part = _pick(builder, values[2], range(LOOKUPS * number, LOOKUPS * (number + 1)))
            builder.store(part, _part(builder, address, number, LOOKUPS), align=1)

    return types.none(array, index, sums), write


@_primitive
def inverse_above(_: Any, vector: Any, least: Any) -> Any:
    """One over each lane of floats that exceeds its lane of `least`, and 0 for the others."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        inverse = builder.fdiv(ir.Constant(kind, 1.0), values[0])
        return builder.select(builder.fcmp_ordered(">", *values), inverse, ir.Constant(kind, None))

    return vector(vector, vector), write


def _part(builder: Any, address: Any, number: int, n_bytes: int) -> Any:
    first = builder.bitcast(address, ir.VectorType(ir.IntType(8), n_bytes).as_pointer())
    return builder.gep(first, [ir.IntType(64)(number)])
