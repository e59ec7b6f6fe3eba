"""Tables as people, R and spreadsheets save them: finds the header, and checks every row."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any, TypeAlias

import numpy as np

from mrfgwas.compute.arrays import Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.text.hash_rows import ERROR_CELLS, DataRow, RowPattern
from mrfgwas.formats.text.hash_rows import looks_numeric as looks_numeric
from mrfgwas.formats.text.rows import COMMENT_MARKS, Row, Rows

logger = logging.getLogger(__name__)

Cells: TypeAlias = np.ndarray[Any, Any]  # of StringDType, which takes 16 bytes for a short cell
RowTest: TypeAlias = Callable[[list[str]], bool]

_CELLS_AT_ONCE = 1 << 18
_MOST_HEADER_ROWS = 4
_FATES = {
    "data": "and are read as data (a blank after the # would make them comments)",
    "switched off": "and look like data, but are skipped as comments",
}
_PUNCTUATION = re.compile(r"[\W_]")


@dataclass(frozen=True)
class Column:
    """Cells of text, with what a message needs to point at one."""

    name: str
    cells: Cells
    lines: Ints
    source: str

    def error(self, row: int | np.integer[Any], problem: str) -> InputError:
        cell = self.cells[row]
        shown = cell if len(cell) <= 60 else cell[:57] + "..."
        message = f"column {self.name!r} has {shown!r}, {problem}"
        return InputError(message, self.source, int(self.lines[row]))

    def take(self, rows: Any) -> "Column":
        return Column(self.name, self.cells[rows], self.lines[rows], self.source)


@dataclass(frozen=True)
class Table:
    """A table whose first rows have been read. `read` takes the rest, once."""

    source: str
    separator: str
    header: Row | None  # as wide as the table; the name of R's row names is ""
    width: int
    head: list[Row]
    rest: Iterator[Row]
    n_fields: int  # the width, and any empty cells that end each line
    pattern: RowPattern

    def find(self, *names: str) -> int | None:
        """The column with the first of these keys (see `name_key`) that the header holds."""
        keys = [name_key(cell) for cell in self.header.cells] if self.header else []
        found = next((name for name in names if name in keys), None)
        if found is not None and self.header and keys.count(found) > 1:
            raise InputError(
                f"two columns are named {self.header.cells[keys.index(found)]!r}. Rename one.",
                self.source,
                self.header.line,
            )
        return None if found is None else keys.index(found)

    def read(self, columns: Sequence[int], ids: Container[str] | None = None) -> list[Column]:
        """`ids` are what the first column may hold. They settle if a row with # is data."""
        rows = self._checked_rows(ids)
        lines: list[int] = []
        parts = [np.empty((0, len(columns)), dtype="T")]
        while batch := list(islice(rows, _CELLS_AT_ONCE // self.n_fields + 1)):
            lines += [row.line for row in batch]
            parts.append(np.array([[cells[c] for c in columns] for _, cells in batch], dtype="T"))
        numbers = np.array(lines, dtype=np.int64)
        return [
            Column(self.name(c), np.concatenate([p[:, i] for p in parts]), numbers, self.source)
            for i, c in enumerate(columns)
        ]

    def name(self, column: int) -> str:
        return self.header.cells[column] if self.header else str(column + 1)

    def _checked_rows(self, ids: Container[str] | None) -> Iterator[Row]:
        names = self.header.cells if self.header else None
        hashed: dict[str, list[int]] = {"remark": [], "switched off": [], "data": []}
        for row in chain(self.head, self.rest):
            cells = row.cells
            if cells[0].startswith(COMMENT_MARKS) and not (ids is not None and cells[0] in ids):
                if [cells[0][1:].strip(), *cells[1 : self.width]] == names:
                    continue
                kind = self.pattern.judge(row)
                if kind == "data" and ids is not None:
                    kind = "switched off"
                if kind != "data" or cells[0].casefold() not in ERROR_CELLS:
                    hashed[kind].append(row.line)
                if kind != "data":
                    continue
            if cells[: self.width] == names:  # files were joined with their headers
                continue
            if len(cells) < self.n_fields or any(cells[self.width :]):
                found = len(cells) if len(cells) < self.n_fields else _filled_width(cells)
                raise _wrong_width(self.source, row, max(self.width, min(self.n_fields, found + 1)))
            yield row
        for judged, fate in _FATES.items():
            if lines := hashed[judged]:
                logger.warning(
                    f"%s: rows that start with # {fate}: {len(lines):,}, the first on line "
                    f"{lines[0]}.",
                    self.source,
                )


def name_key(name: str) -> str:
    """A column's name without its case, spaces and punctuation."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", name).casefold())


def find_table(rows: Rows, is_header: RowTest, is_data: RowTest) -> Table:
    """Find where the table starts, below any comments and titles.

    The two tests say what the caller can recognise; the shape of the rows decides the rest.
    """
    head = rows.head
    plain = [row for row in head if not row.is_comment or is_data(row.cells)]
    first_data = next((row.line for row in plain if is_data(row.cells)), None)
    above = [row for row in head if first_data is None or row.line < first_data]
    body = [row for row in plain if row.line >= (first_data or 0)]
    n_fields = _commonest([len(row.cells) for row in body or head])
    width = max((_filled_width(r.cells) for r in body if len(r.cells) == n_fields), default=1)
    lines = {row.line for row in head}
    if width > 1:  # one cell, then a blank line, is a title however narrow the table
        above = [row for row in above if len(row.cells) > 1 or row.line + 1 in lines]
    header = _find_header(above, body, width, is_header)
    if header is None:
        untitled = (row.line for row in above if not (row.is_comment or _is_title(row, width)))
        start = next(untitled, first_data or 0)
    else:
        start = header.line + 1
    for row in plain:
        if row.line < (header.line if header else start):
            logger.info("%s: skipped line %d, above the table.", rows.source, row.line)
    below = [row for row in plain if row.line >= start]
    width = n_fields
    if header is not None:
        header = Row(
            header.line, _column_names(header, [r for r in body if r.line >= start], rows.source)
        )
        width = len(header.cells)
        n_fields = max(width, _commonest([len(row.cells) for row in below]))
    pattern = RowPattern.of(below, width, rows.separator)
    data: list[Row] = []
    for row in head:
        may_be_data = row.is_comment and (header is None or row.line >= start)
        if may_be_data and pattern.judge(row) == "data":
            data.append(DataRow(*row))
        elif row.line >= start:
            data.append(row)
    return Table(rows.source, rows.separator, header, width, data, rows.rest, n_fields, pattern)


def _find_header(above: list[Row], body: list[Row], width: int, is_header: RowTest) -> Row | None:
    named = [row for row in above if is_header(row.cells) and not row.cells[0].startswith("##")]
    wide = [row for row in named if _filled_width(row.cells) >= width - 1 and row.cells[0] != "#"]
    if wide:  # a title can hold a header's words, but then the header follows before any number
        rest = takewhile(_has_no_number, (row for row in above if row.line > wide[0].line))
        return next((row for row in rest if row in wide and row.cells != wide[0].cells), wide[0])
    if plain := [row for row in named if not row.is_comment]:
        return plain[-1]
    rows = (row for row in above if not (row.is_comment or _is_title(row, width)))
    worded = list(islice(takewhile(lambda row: _has_words(row, body), rows), _MOST_HEADER_ROWS))
    if worded:  # the first of the fullest: group names may stand above it, and units below
        return max(worded, key=lambda row: sum(map(bool, row.cells)))
    for row in reversed(above):  # as numpy and PLINK write: "# name name"
        if row.is_comment and row.cells[0] != "#" and _filled_width(row.cells) == width > 1:
            return row if _has_words(row, body) and row.line + 1 == body[0].line else None
    return None


def _has_words(row: Row, body: list[Row]) -> bool:
    """Whether a row has words where the rows below have numbers, or repeats none of theirs."""
    below = [other.cells for other in body if other.line > row.line][:20]
    if not below:
        return _has_no_number(row)
    shift = max(0, _commonest([len(cells) for cells in below]) - len(row.cells))  # R's row names
    numeric = [
        (cell, 2 * sum(map(looks_numeric, values)) > len(values))
        for column, cell in enumerate(row.cells, shift)
        if cell and (values := [c[column] for c in below if len(c) > column and c[column]])
    ]
    over_numbers = [cell for cell, is_numeric in numeric if is_numeric]
    if over_numbers:
        return 2 * sum(not looks_numeric(cell) for cell in over_numbers) >= len(over_numbers)
    return len(row.cells) > 1 and not any(row.cells[-1] == cells[-1] for cells in below)


def _has_no_number(row: Row) -> bool:
    return not any(map(looks_numeric, row.cells))


def _is_title(row: Row, width: int) -> bool:
    filled = [cell for cell in row.cells if cell]
    if len(row.cells) < width - 1:
        return 2 * len(filled) <= width or not any(map(looks_numeric, filled[1:]))
    if _filled_width(row.cells) > width + 1 and not all(row.cells[1:]):
        return False
    if len(filled) == 1 and width > 1:
        return width > 2 or len(row.cells[0].split()) > 1 or row.cells[-1] == ""
    return 2 * len(filled) <= width and width > 3 and not looks_numeric(filled[-1])


def _column_names(header: Row, data: list[Row], source: str) -> list[str]:
    names = header.cells[: _filled_width(header.cells)]
    names[0] = names[0].removeprefix("#").strip()
    widths = [_filled_width(row.cells) for row in data]
    if 2 * sum(width > len(names) for width in widths) <= len(widths):
        return names
    # R leaves out the name of its row names. Under FID, an ID twice over shows a lost name instead.
    distinct = len({row.cells[0] for row in data}) == len(data)
    lost_name = name_key(names[0]) == "fid" and all(
        row.cells[:1] == row.cells[1:2] != row.cells[2:3] for row in data
    )
    one_more = max(widths) == len(names) + 1 and len(data[0].cells) > len(header.cells)
    if one_more and distinct and not lost_name:
        return ["", *names]
    raise _wrong_width(source, next(r for r in data if any(r.cells[len(names) :])), len(names))


def _wrong_width(source: str, row: Row, expected: int) -> InputError:
    remedy = (
        "Write NA for a missing value."
        if len(row.cells) < expected
        else "Name every column, and put quotes around cells that hold the separator."
    )
    message = f"expected {expected} fields, found {len(row.cells)}. {remedy}"
    return InputError(message, source, row.line)


def _filled_width(cells: list[str]) -> int:
    return next((len(cells) - n for n, cell in enumerate(reversed(cells)) if cell), 0)


def _commonest(values: list[int]) -> int:
    counts = Counter(values)
    return max(counts, key=lambda value: (counts[value], value), default=1)
