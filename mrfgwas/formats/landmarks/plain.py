"""A fast way through text that holds no surprises. Whatever it declines is read cell by cell.

It names no faults: one odd line and it declines, so that every message has one source.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Bytes, Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel
from mrfgwas.formats.text.scan import LINE_FEED, SPACE, TAB, WHITE_SPACE, bare, byte_at, read_number

_DECLINED = _FREE = -1
_QUOTE, _SMALL_V = b'"v'
_COMMENT_MARKS = tuple(b"#`")
_FNV_PRIME = 1_099_511_628_211


class Labels(NamedTuple):
    """A column of text, with each value held once."""

    codes: Ints  # of the rows; they count up in the order of first appearance
    values: list[str]


class PlainRows:
    def __init__(self, text: Bytes, places: Ints, numbers: Floats, spans: Ints, lines: Ints):
        self.numbers = numbers  # (rows, number columns)
        self.lines = lines  # of the rows, counted from 0
        self._text, self._places, self._spans = text, places, spans

    def labels(self, column: int) -> Labels:
        spans = self._spans[~self._places[column]]
        codes, firsts = np.empty((2, len(spans)), np.int32)
        slots = np.full(2 << len(spans).bit_length(), _FREE, np.int32)
        count = _number_fields(self._text, spans, slots, codes, firsts)
        text = self._text.data
        values = [str(text[start:end], "utf-8") for start, end in spans[firsts[:count]].tolist()]
        return Labels(codes, values)


def plain_rows(
    text: str, separator: int, n_fields: int, numbers: Sequence[int] | Ints
) -> PlainRows | None:
    """Read lines of `n_fields` fields, of which those listed are finite numbers.

    The other fields may be in quotes. A line may be empty, but not a comment.
    """
    places = np.full(n_fields, -1)  # a number's column, or the complement of a text's
    places[numbers] = np.arange(len(numbers))
    places[places < 0] = ~np.arange(n_fields - len(numbers))
    data = _as_bytes(text)
    # A number and its separator take two bytes, so blank lines cannot make this room huge.
    room = min(int(np.count_nonzero(data == LINE_FEED)), len(data) // (n_fields + len(numbers)))
    values, lines = np.empty((room + 1, len(numbers))), np.empty(room + 1, np.int64)
    spans = np.empty((n_fields - len(numbers), room + 1, 2), np.int32)
    count = _read_rows(data, separator, places, values, spans, lines)
    if count == _DECLINED:
        return None
    return PlainRows(data, places, values[:count], spans[:, :count], lines[:count])


def plain_vertices(text: str) -> Floats | None:
    """The first three numbers of each `v` line of a mesh."""
    data = _as_bytes(text)
    vertices = np.empty((np.count_nonzero(data == _SMALL_V), 3))
    count = _read_vertices(data, vertices)
    return None if count == _DECLINED else vertices[:count].copy()


def _as_bytes(text: str) -> Bytes:
    return np.frombuffer((text if text.endswith("\n") else text + "\n").encode(), np.uint8)


@inline_kernel
def _skip_blanks(text: Bytes, at: int, separator: int) -> int:
    while byte_at(text, at) == SPACE or byte_at(text, at) == TAB != separator:
        at += 1
    return at


@inline_kernel
def _find_text(text: Bytes, at: int, separator: int) -> tuple[int, int, int]:
    """Where a field's text starts and ends, and where to go on."""
    quoted = byte_at(text, at) == _QUOTE
    start = at = at + 1 if quoted else at
    while byte_at(text, at) != LINE_FEED and byte_at(text, at) != _QUOTE:
        byte = byte_at(text, at)
        if not quoted and (byte <= SPACE if separator == WHITE_SPACE else byte == separator):
            break
        at += 1
    if quoted and byte_at(text, at) != _QUOTE:
        return start, _DECLINED, at
    return start, at, at + 1 if quoted else at


@kernel
def _read_rows(
    data: Bytes, separator: int, places: Ints, numbers: Floats, spans: Ints, lines: Ints
) -> int:
    text, at, line, row = bare(data), 0, 0, 0
    while at < len(data):
        at = _skip_blanks(text, at, separator)
        if byte_at(text, at) != LINE_FEED:
            for field in range(len(places)):
                place, start = places[field], _skip_blanks(text, at, separator)
                if place >= 0:
                    value, stop = read_number(text, start)
                    numbers[np.uint64(row), np.uint64(place)] = value
                    valid = np.isfinite(value)
                else:
                    start, end, stop = _find_text(text, start, separator)
                    spans[~place, row, 0], spans[~place, row, 1] = start, end
                    first = byte_at(text, _skip_blanks(text, start, WHITE_SPACE))
                    is_comment = field == 0 and first in _COMMENT_MARKS
                    valid = end != _DECLINED and not is_comment
                at = _skip_blanks(text, stop, separator)
                if field == len(places) - 1:
                    valid &= byte_at(text, at) == LINE_FEED
                elif separator == WHITE_SPACE:
                    valid &= at > stop and byte_at(text, at) != LINE_FEED
                else:
                    valid &= byte_at(text, at) == separator
                    at += 1
                if not valid:
                    return _DECLINED
            lines[row] = line
            row += 1
        at += 1
        line += 1
    return row


@kernel
def _read_vertices(data: Bytes, vertices: Floats) -> int:
    text, at, count = bare(data), 0, 0
    while at < len(data):
        at = _skip_blanks(text, at, WHITE_SPACE)
        if byte_at(text, at) == _SMALL_V and _skip_blanks(text, at + 1, WHITE_SPACE) > at + 1:
            at += 1
            for axis in range(3):
                value, at = read_number(text, _skip_blanks(text, at, WHITE_SPACE))
                if not np.isfinite(value) or byte_at(text, at) > SPACE:
                    return _DECLINED
                vertices[count, axis] = value
            count += 1
        while byte_at(text, at) != LINE_FEED:
            at += 1
        at += 1
    return count


@kernel
def _number_fields(data: Bytes, spans: Ints, slots: Ints, codes: Ints, firsts: Ints) -> int:
    """Give equal fields one code, through the hash table `slots`. Returns the number of codes."""
    text, count, mask = bare(data), 0, len(slots) - 1
    for row in range(len(spans)):
        start, length, slot = spans[row, 0], spans[row, 1] - spans[row, 0], 0
        for at in range(start, start + length):
            slot = (slot ^ byte_at(text, at)) * _FNV_PRIME
        slot &= mask
        while slots[slot] != _FREE:
            other = firsts[slots[slot]]
            other_start, other_end = spans[other, 0], spans[other, 1]
            if other_end - other_start == length and _same(text, start, other_start, length):
                break
            slot = (slot + 1) & mask
        if slots[slot] == _FREE:
            slots[slot], firsts[count] = count, row
            count += 1
        codes[row] = slots[slot]
    return count


@inline_kernel
def _same(text: Bytes, first: int, second: int, length: int) -> bool:
    while length and byte_at(text, first + length - 1) == byte_at(text, second + length - 1):
        length -= 1
    return length == 0
