"""Rows that start with # below the header: remarks, rows that were switched off, or data."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from mrfgwas.formats.text.rows import BLANKS, Row

# As spreadsheets write a failed formula, in English, German, French, Spanish and Italian.
ERROR_CELLS = frozenset(
    [
        *("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"),
        *("#nv", "#wert!", "#zahl!", "#bezug!", "#valeur!", "#nombre!"),
        *("#n/d", "#¡div/0!", "#¡valor!", "#¡ref!", "#valore!"),
    ]
)
_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?|NA|NaN|nan|\.")  # noqa: RUF001
_ROWS_COMPARED, _COLUMNS_COMPARED = 20, 50


class DataRow(Row):
    """A row that is no comment, whatever it starts with."""

    __slots__ = ()

    @property
    def is_comment(self) -> bool:
        return False


def looks_numeric(cell: str) -> bool:
    return _NUMBER_LIKE.fullmatch(cell) is not None


@dataclass(frozen=True)
class RowPattern:
    """What a table's rows of data look like."""

    width: int
    numeric: frozenset[int] | None  # the columns of numbers; None if no row shows them
    is_wordy: bool  # blanks separate, so that a remark can have the table's width by chance

    @classmethod
    def of(cls, rows: Sequence[Row], width: int, separator: str) -> "RowPattern":
        full = [row.cells for row in rows if len(row.cells) >= width][:_ROWS_COMPARED]
        numeric = frozenset(
            column
            for column in range(min(width, _COLUMNS_COMPARED))
            if 2 * sum(looks_numeric(cells[column]) for cells in full) > len(full)
        )
        return cls(width, numeric if full else None, separator == BLANKS)

    def judge(self, row: Row) -> Literal["remark", "switched off", "data"]:
        """For a row that starts like a comment."""
        first, *others = row.cells
        if first == "#" and self.is_wordy and len(others) == self.width:
            return "switched off" if self._fits(others) else "remark"
        if len(row.cells) < self.width or any(row.cells[self.width :]):
            return "remark"
        if first.casefold() in ERROR_CELLS:
            return "data"
        if not self._fits(row.cells):
            return "remark"
        hides_number = self.numeric and 0 in self.numeric and looks_numeric(first[1:])
        return "data" if re.match(r"#[^#\s]", first) and not hides_number else "switched off"

    def _fits(self, cells: list[str]) -> bool:
        if self.numeric is None:
            return any(map(looks_numeric, cells[1:]))
        if compared := [cells[column] for column in self.numeric if column and cells[column]]:
            n_numbers = sum(looks_numeric(c) or c.casefold() in ERROR_CELLS for c in compared)
            return 2 * n_numbers > len(compared)
        return not self.is_wordy and self.width > 1 and all(cells[: self.width])
