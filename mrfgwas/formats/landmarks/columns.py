"""Which columns of a landmark table hold the IDs, and which the coordinates."""

import logging
import re
from collections.abc import Collection, Iterator
from itertools import filterfalse

from mrfgwas.errors import InputError
from mrfgwas.formats.text.table import Table, looks_numeric, name_key

log = logging.getLogger(__name__)

AXES = "xyz"

_ID_KEYS = (
    *("iid", "id", "specimenid", "specimen", "sampleid", "sample", "subjectid", "subject"),
    *("individualid", "individual", "eid"),
)
_LANDMARK_KEYS = ("landmark", "landmarkid", "lm", "lmid", "point", "coordid", "vertex")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+([eE][-+]?\d+)?")
_COORDINATE_NAMES = [
    re.compile(r"(?P<label>.+?)(?:[\W_]+|(?<=\d)|(?<=[a-z])(?=[XYZ]))(?P<axis>[xyzXYZ])"),
    re.compile(r"(?P<axis>[xyzXYZ])(?:[\W_]+|(?=\d))(?P<label>.+)"),
]


def is_header(cells: list[str]) -> bool:
    keys = set(map(name_key, filterfalse(looks_numeric, cells)))
    return not keys.isdisjoint(_ID_KEYS) or {"x", "y"} <= keys or {"x1", "y1"} <= keys


def id_columns(table: Table) -> list[int]:
    """IID, after FID if there is one. Unnamed, it is the first column but R's row numbers."""
    named = table.find(*_ID_KEYS)
    if named is not None:
        family = table.find("fid")
        return [named] if family is None else [family, named]
    if not table.name(0) and table.width > 1 and not holds_numbers(table, 1):
        return [1]
    if _coordinate(table.name(0)) or any(map(_FRACTION.fullmatch, _first_cells(table, 0))):
        raise InputError("found no specimen IDs. Add a column named ID.", table.source)
    return [0]


def holds_numbers(table: Table, column: int) -> bool:
    """Whether any of the first cells is a number. Other cells are then faults, not remarks."""
    cells = _first_cells(table, column)
    return any(looks_numeric(cell) and any(map(str.isdigit, cell)) for cell in cells)


def long_columns(table: Table) -> list[int]:
    """The columns named x, y and perhaps z of a table with a row a landmark; otherwise none."""
    x, y, z = map(table.find, AXES) if table.find("y") is not None else (None,) * 3
    if x is None or y is None:
        return []
    return [x, y] if z is None or not any(_first_cells(table, z)) else [x, y, z]


def landmark_column(table: Table, iid: int, taken: Collection[int]) -> int | None:
    """The column that names a long table's landmarks: by its name, or by how its cells repeat."""
    if (named := table.find(*_LANDMARK_KEYS)) is not None:
        return named
    ids = list(_first_cells(table, iid))
    for column in range(table.width):
        cells = list(_first_cells(table, column))
        if column in taken or not table.name(column) or any(map(_FRACTION.fullmatch, cells)):
            continue
        if len(set(zip(ids, cells, strict=True))) == len(cells):
            log.info("%s: column %r names the landmarks", table.source, table.name(column))
            return column
    return None


def wide_columns(table: Table, others: list[int]) -> dict[str, dict[str, int]]:
    """For each landmark, the column of each axis, from names such as x1, 1.X or nose_x."""
    landmarks: dict[str, dict[str, int]] = {}
    for column in others:
        if found := _coordinate(table.name(column)):
            label, axis = found
            if landmarks.setdefault(label, {}).setdefault(axis, column) != column:
                raise InputError(
                    f"two columns hold {axis} of landmark {label}. Rename one.", table.source
                )
    if all(map(str.isdecimal, landmarks)):
        return {label: landmarks[label] for label in sorted(landmarks, key=int)}
    return landmarks


def _coordinate(name: str) -> tuple[str, str] | None:
    for pattern in _COORDINATE_NAMES:
        if found := pattern.fullmatch(name):
            return found["label"].casefold(), found["axis"].lower()
    return None


def _first_cells(table: Table, column: int) -> Iterator[str]:
    rows = (row for row in table.head if not row.is_comment and len(row.cells) >= table.width)
    return (row.cells[column] for row in rows)
