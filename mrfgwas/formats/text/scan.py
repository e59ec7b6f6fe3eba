"""Kernels that find fields and read numbers in text.

Every text ends with a line feed, which stops each scan: no kernel needs to check its bounds.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from mrfgwas.compute.arrays import Bytes, Flags, Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel

TAB, LINE_FEED, SPACE = b"\t\n "
PLUS, COMMA, MINUS, POINT, SLASH, ZERO, COLON, SEMICOLON, EQUALS, BAR = b"+,-./0:;=|"
WHITE_SPACE = 0  # as a separator: any run of spaces and tabs

_SMALL_E, _CAPITAL_E = b"eE"
_POWERS_OF_TEN = 10.0 ** np.arange(23)  # all exact, so that 0.7 is read as Python reads it
_LONGEST_MANTISSA = 10**17


@intrinsic
def _data(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.make_array(array)(context, builder, arguments[0]).data

    return types.CPointer(array.dtype)(array), generate


@inline_kernel
def bare(text: Bytes) -> Bytes:
    """The text as a pointer, for a kernel whose caller holds the array.

    numba counts a reference each time that an array is passed to a helper with branches.
    """
    return _data(text)  # type: ignore[call-arg]


@inline_kernel
def byte_at(text: Bytes, at: int) -> Any:
    """An unsigned index spares numba's test for a negative one."""
    return np.int64(text[np.uint64(at)])


@inline_kernel
def is_digit(byte: int) -> bool:
    return ZERO <= byte <= ZERO + 9


@inline_kernel
def read_number(text: Bytes, at: int) -> tuple[float, int]:
    """The number that starts at `at`, and where it ends. NaN and `at` if there is none."""
    start, mantissa, exponent = at, 0, 0
    negative = byte_at(text, at) == MINUS
    if negative:
        at += 1
    first = at
    while is_digit(byte_at(text, at)):
        if mantissa < _LONGEST_MANTISSA:
            mantissa = 10 * mantissa + byte_at(text, at) - ZERO
        else:
            exponent += 1
        at += 1
    if byte_at(text, at) == POINT:
        first += 1
        at += 1
        while is_digit(byte_at(text, at)):
            if mantissa < _LONGEST_MANTISSA:
                mantissa = 10 * mantissa + byte_at(text, at) - ZERO
                exponent -= 1
            at += 1
    if at == first:
        return np.nan, start
    if byte_at(text, at) == _SMALL_E or byte_at(text, at) == _CAPITAL_E:
        power, at = _read_exponent(text, at)
        exponent += power
    value = float(mantissa)
    if -len(_POWERS_OF_TEN) < exponent < 0:
        value /= _POWERS_OF_TEN[-exponent]
    elif exponent and mantissa:
        value *= 10.0 ** float(exponent)
    return -value if negative else value, at


@inline_kernel
def _read_exponent(text: Bytes, at: int) -> tuple[int, int]:
    sign = byte_at(text, at + 1)
    end = at + 2 if sign == MINUS or sign == PLUS else at + 1  # noqa: SIM109
    if not is_digit(byte_at(text, end)):
        return 0, at
    power = 0
    while is_digit(byte_at(text, end)):
        power = min(10 * power + byte_at(text, end) - ZERO, 999)
        end += 1
    return -power if sign == MINUS else power, end


@kernel
def trim_lines(text: Bytes, starts: Ints, ends: Ints) -> None:
    """Move each end back over white space and carriage returns. A blank line becomes empty."""
    for line in range(len(starts)):
        end = ends[line]
        while end > starts[line] and byte_at(text, end - 1) <= SPACE:
            end -= 1
        ends[line] = end


@kernel
def find_fields(
    text: Bytes, starts: Ints, ends: Ints, separator: int, n_wanted: int, spans: Ints, counts: Ints
) -> None:
    """Fill spans (field, start or end, line) for as many leading fields as it has room for.

    Empty fields at the end of a line count only as far as they are wanted.
    """
    for line in range(len(starts)):
        at, end, count = starts[line], ends[line], 0
        while at < end and count < len(spans):
            if separator == WHITE_SPACE:
                while byte_at(text, at) <= SPACE:
                    at += 1
                spans[count, 0, line] = at
                while byte_at(text, at) > SPACE:
                    at += 1
            else:
                spans[count, 0, line] = at
                while at < end and byte_at(text, at) != separator:
                    at += 1
            spans[count, 1, line] = at
            at += 1
            count += 1
        while count < n_wanted and byte_at(text, at - 1) == separator:
            spans[count, 0, line] = spans[count, 1, line] = at
            at += 1
            count += 1
        counts[line] = count


@kernel
def join_fields(text: Bytes, starts: Ints, ends: Ints, out: Bytes) -> None:
    """Copy the fields end to end, with a line feed after each."""
    written = 0
    for line in range(len(starts)):
        for at in range(starts[line], ends[line]):
            out[np.uint64(written)] = byte_at(text, at)
            written += 1
        out[written] = LINE_FEED
        written += 1


@kernel
def mark_changes(text: Bytes, starts: Ints, ends: Ints, changed: Flags) -> None:
    """Flag the fields that differ from the one in the line above."""
    for line in range(1, len(starts)):
        length = ends[line] - starts[line]
        same = length == ends[line - 1] - starts[line - 1]
        while same and length:
            length -= 1
            same = byte_at(text, starts[line] + length) == byte_at(text, starts[line - 1] + length)
        changed[line] = not same


@kernel
def read_numbers(text: Bytes, starts: Ints, ends: Ints, out: Floats) -> None:
    """NaN for each field that is not one whole number."""
    for line in range(len(starts)):
        value, end = read_number(bare(text), starts[line])
        out[line] = value if end == ends[line] else np.nan
