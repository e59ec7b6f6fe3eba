"""TPS files, as tpsDig, geomorph and MorphoJ write them. Points on curves count as landmarks."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath

import numpy as np

from mrfgwas.arrays import Floats
from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import published
from mrfgwas.formats.landmarks.specimens import Collection, Specimen, coded_missing
from mrfgwas.formats.text import read_blocks, read_lines

log = logging.getLogger(__name__)

_DIMENSIONS = {"LM": 2, "LM3": 3}
_FIRST_KEY = re.compile(rb"^\W*LM3? *= *\d", re.IGNORECASE | re.MULTILINE)
_NOT_A_NUMBER = re.compile(r"(?<!\S)(NA|\?)(?!\S)")


@dataclass
class _Record:
    line: int
    n_dimensions: int
    n_points: int = 0  # as announced by LM and POINTS
    rows: dict[int, str] = field(default_factory=dict)  # by line number
    keys: dict[str, str] = field(default_factory=dict)


def is_tps(path: Path) -> bool:
    """By its name or, for a file that can be read twice, by its first lines."""
    if ".tps" in map(str.lower, path.suffixes):
        return True
    return path.is_file() and bool(_FIRST_KEY.search(next(read_blocks(path), b"")[:4096]))


def read_tps(path: Path, encoding: str | None) -> Collection:
    specimens, images, n_scaled = [], [], 0
    for number, record in enumerate(_records(path, encoding), 1):
        images.append(PureWindowsPath(record.keys.get("IMAGE", "")).stem)
        name = record.keys.get("ID") or images[-1] or str(number)
        specimens.append(Specimen(name, _points(record, name, path), path, record.line))
        n_scaled += "SCALE" in record.keys
    if 0 < n_scaled < len(specimens):
        log.warning(
            "%s: only %d of %d specimens have a SCALE, so centroid sizes are in mixed units",
            *(path, n_scaled, len(specimens)),
        )
    if all(images) and all(each.name == str(index) for index, each in enumerate(specimens)):
        log.info("The IDs only count from 0, so the specimens take the names of their images")
        specimens = [each._replace(name=name) for each, name in zip(specimens, images, strict=True)]
    return Collection(specimens)


def write_tps(path: Path, names: Sequence[str], shapes: Iterator[Floats]) -> None:
    with published(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        for name, points in zip(names, shapes, strict=True):
            file.write(f"{'LM3' if points.shape[1] == 3 else 'LM'}={len(points)}\n")
            row = " ".join(["%.7g"] * points.shape[1]) + "\n"
            file.write(row * len(points) % tuple(points.ravel().tolist()))
            file.write(f"ID={name}\n")


def _records(path: Path, encoding: str | None) -> Iterator[_Record]:
    record = None
    for line, text in enumerate(read_lines(path, encoding), 1):
        if "=" not in text:
            if record and text.strip():
                record.rows[line] = text
            continue
        key, value = (part.strip() for part in text.split("=", 1))
        key = key.upper()
        if key in _DIMENSIONS:
            if record:
                yield record
            record = _Record(line, _DIMENSIONS[key])
        if record and key in (*_DIMENSIONS, "POINTS"):
            if not value.isdecimal():
                raise InputError(f"{key} must be a count, not {value!r}. Correct it.", path, line)
            record.n_points += int(value)
        elif record and value:
            record.keys[key] = value
    if record is None:
        raise InputError("no line starts with LM= or LM3=. Check that this is a TPS file.", path)
    yield record


def _points(record: _Record, name: str, path: Path) -> Floats:
    try:
        points = _numbers(list(record.rows.values()), record.n_dimensions)
    except ValueError:
        line = next(line for line, row in record.rows.items() if _is_bad(row, record.n_dimensions))
        raise InputError(
            f"specimen {name!r} should have {record.n_dimensions} numbers here, not "
            f"{record.rows[line][:60]!r}. Correct the line; 3D specimens start with LM3=.",
            path,
            line,
        ) from None
    if len(points) != record.n_points:
        raise InputError(
            f"specimen {name!r} announces {record.n_points:,} points but lists {len(points):,}. "
            "Correct the count, or copy the file again if it is cut short.",
            path,
            record.line,
        )
    points[coded_missing(points)] = np.nan  # before the scale disguises them
    unplaced = (points == -1).all(axis=1)  # tpsDig's mark; its pixels are never negative
    if not (points[~unplaced] < 0).any():
        points[unplaced] = np.nan
    scale = record.keys.get("SCALE", "1")
    if _is_bad(scale, 1) or not (factor := _numbers([scale], 1).item()) > 0:
        raise InputError(
            f"specimen {name!r} has SCALE={scale}. Give a positive number.", path, record.line
        )
    return points * factor


def _numbers(rows: list[str], n_columns: int) -> Floats:
    if not rows:
        return np.empty((0, n_columns))
    try:
        numbers = np.loadtxt(rows, ndmin=2, comments=None)
    except ValueError:  # tpsDig follows the computer's decimal mark, and R writes NA
        tidied = [_NOT_A_NUMBER.sub("nan", row).replace(",", ".") for row in rows]
        numbers = np.loadtxt(tidied, ndmin=2, comments=None)
    return numbers.reshape(len(rows), n_columns)


def _is_bad(row: str, n_columns: int) -> bool:
    try:
        _numbers([row], n_columns)
    except ValueError:
        return True
    return False
