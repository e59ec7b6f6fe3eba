"""The rows of a landmark table as keys and numbers, a batch at a time.

As text, all of a table would take several times its numbers' memory.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice, tee
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.formats.landmarks.columns import is_header
from mrfgwas.formats.landmarks.plain import Labels, plain_rows
from mrfgwas.formats.landmarks.specimens import ReadOptions
from mrfgwas.formats.text.numbers import Notation, find_notation, parse_numbers
from mrfgwas.formats.text.reading import count_lines, display_name, lines_of
from mrfgwas.formats.text.rows import (
    BLANKS,
    Row,
    Rows,
    open_text_or_sheet,
    rows_of_text,
    split_lines,
)
from mrfgwas.formats.text.scan import WHITE_SPACE
from mrfgwas.formats.text.table import find_table

_CELLS_AT_ONCE = 2**22
_CHARACTERS_AT_ONCE = 2**24  # enough for the names of landmarks to repeat many times
# Semicolons come with decimal commas, where 1.234 has two readings.
_PLAIN_SEPARATORS = {",": ord(","), "\t": ord("\t"), "|": ord("|"), BLANKS: WHITE_SPACE}
_ODD_BLANK = re.compile(r"[^\S \t\n]|\u200b")


class Batch(NamedTuple):
    keys: list[Labels]
    values: Floats  # (n_rows, n_columns)
    lines: Ints


class LandmarkTable:
    """`table` shows the header and the first rows. `batches` then reads all rows, once."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._decimal = options.decimal
        self._text: Iterator[str] | None = None
        content = open_text_or_sheet(path, options.encoding)
        if isinstance(content, Rows):
            self.table = find_table(content, is_header, lambda cells: False)
            return
        peeked, self._text = tee(content)
        table = find_table(rows_of_text(peeked, display_name(path)), is_header, lambda cells: False)
        self.table = replace(table, rest=iter(()))  # or `tee` would keep the whole text for it

    def batches(self, keys: list[int], numbers: list[int]) -> Iterator[Batch]:
        table, notation = self.table, None
        if self._text is None:
            yield from self._by_cell(chain(table.head, table.rest), keys, numbers, notation)
            return
        line = table.head[0].line
        pieces = _joined(_from_line(self._text, line))
        for text in pieces:
            if (batch := self._plain(text, line, keys, numbers)) is None:
                lines = enumerate(lines_of(chain([text], pieces)), line)
                rows = split_lines(lines, table.separator, table.source)
                yield from self._by_cell(rows, keys, numbers, notation)
                return
            yield batch
            line += count_lines(text)
            notation = Notation(".", declared=self._decimal == "point")

    def _plain(self, text: str, line: int, keys: list[int], numbers: list[int]) -> Batch | None:
        table, separator = self.table, _PLAIN_SEPARATORS.get(self.table.separator)
        has_odd_blanks = not text.isascii() and _ODD_BLANK.search(text)
        if separator is None or has_odd_blanks or self._decimal == "comma":
            return None
        rows = plain_rows(text, separator, table.n_fields, numbers)
        if rows is None or not set(keys).isdisjoint(numbers):
            return None
        if any(any(rows.labels(column).values) for column in range(table.width, table.n_fields)):
            return None
        labels = [rows.labels(column) for column in keys]
        labels = [Labels(codes, [value.strip() for value in values]) for codes, values in labels]
        repeats_header = table.header and table.name(keys[0]) in labels[0].values
        if repeats_header or not all(all(key.values) for key in labels):
            return None
        return Batch(labels, rows.numbers, rows.lines + line)

    def _by_cell(
        self, rows: Iterator[Row], keys: list[int], numbers: list[int], notation: Notation | None
    ) -> Iterator[Batch]:
        table = self.table
        for first in rows:
            part = replace(table, head=[first], rest=islice(rows, _CELLS_AT_ONCE // table.width))
            read = part.read([*keys, *numbers])
            key_columns, number_columns = read[: len(keys)], read[len(keys) :]
            for key in key_columns:
                if (blank := key.cells == "").any():
                    raise key.error(blank.argmax(), "but each row needs a value there. Fill it in.")
            notation = notation or find_notation(number_columns, table.separator, self._decimal)
            values = np.empty((len(read[0].lines), len(numbers)))
            for index, column in enumerate(number_columns):
                values[:, index], is_text = parse_numbers(column, notation)
                if is_text.any():
                    problem = "which is not a finite number. Correct it."
                    raise column.error(is_text.argmax(), problem)
            found = (pd.factorize(key.cells.astype(object)) for key in key_columns)
            labels = [Labels(codes, cells.tolist()) for codes, cells in found]
            yield Batch(labels, values, read[0].lines)


def _from_line(pieces: Iterator[str], line: int) -> Iterator[str]:
    for text in pieces:
        *skipped, rest = text.split("\n", line - 1)
        line -= len(skipped)
        yield rest


def _joined(pieces: Iterator[str]) -> Iterator[str]:
    held: list[str] = []
    for text in pieces:
        held.append(text)
        if sum(map(len, held)) >= _CHARACTERS_AT_ONCE:
            yield "".join(held)
            held = []
    if any(held):
        yield "".join(held)
