"""What every landmark reader yields, and the checks that all of them share."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.shape_model import no_triangles

# Digitising programs write one of these in every coordinate of a landmark that was not placed.
_MISSING_CODES = (9999, -9999, -999)
_LARGEST_VALUE = 1e100  # sums of squares must stay finite
_SUMMARY_ROWS = ("total", "grand total", "sum", "mean", "average")
_REMEDY = "or leave the specimen out with --remove"


@dataclass(frozen=True)
class ReadOptions:
    ids: Path | None = None  # names the rows of an array
    dimensions: int | None = None  # of coordinates that are listed x, y, z, x, … without names
    plain_traits: bool = False  # columns need not be coordinates
    group_column: str | None = None
    encoding: str | None = None
    decimal: str = "auto"

    def by_landmark(self, values: np.ndarray, source: Path | str) -> np.ndarray:
        """Cut the last axis into landmarks and their coordinates."""
        width, dimensions = values.shape[-1], self.dimensions or 1
        if not width or width % dimensions:
            raise InputError(
                f"{width:,} columns of numbers are not landmarks in {dimensions}D. Check "
                "--dimensions, and remove the columns that are not coordinates.",
                source,
            )
        return values.reshape(*values.shape[:-1], width // dimensions, dimensions)


class Specimen(NamedTuple):
    name: str
    points: Floats  # (n_landmarks, n_dimensions); NaN where missing. Plain traits have 1 dimension
    path: Path
    line: int | None = None
    family: str | None = None


@dataclass(frozen=True)
class Collection:
    specimens: list[Specimen]
    labels: tuple[str, ...] = ()  # of the landmarks or traits, where the file names them
    triangles: Ints = field(default_factory=no_triangles)
    size_column: str | None = None  # of a wide table, if it gives each specimen's size

    def stacked(self) -> Floats:
        """All coordinates, checked, as (n_specimens, n_dimensions, n_landmarks)."""
        self._check_names()
        usual = Counter(specimen.points.shape for specimen in self.specimens).most_common(1)[0][0]
        values = np.empty((len(self.specimens), *usual[::-1]))
        for specimen, row in zip(self.specimens, values, strict=True):
            if specimen.points.shape != usual:
                raise _fault(
                    specimen,
                    "has {:,} landmarks in {}D, but most have {:,} in {}D. ".format(
                        *specimen.points.shape, *usual
                    )
                    + f"Give each the same landmarks, {_REMEDY}.",
                )
            row[:] = specimen.points.T
            self._check_values(specimen, row)
        return values

    def _check_names(self) -> None:
        if (last := self.specimens[-1]).name.casefold().rstrip("s:") in _SUMMARY_ROWS:
            raise _fault(last, f"looks like a summary of the others. Delete it, {_REMEDY}.")
        seen = set()
        for specimen in self.specimens:
            if (specimen.family, specimen.name) in seen:
                raise _fault(specimen, "appears twice. Give each specimen its own ID.")
            seen.add((specimen.family, specimen.name))

    def _check_values(self, specimen: Specimen, values: Floats) -> None:
        if not values.size:
            raise _fault(specimen, "has no landmarks. Digitise the specimens first.")
        is_shape = len(values) > 1
        missing = ~(np.abs(values) < _LARGEST_VALUE).all(axis=0)
        if is_shape:
            missing |= coded_missing(values.T)
        if missing.any():
            first, others = int(missing.argmax()), int(missing.sum()) - 1
            raise _fault(
                specimen,
                f"lacks {'landmark' if is_shape else 'trait'} "
                f"{self.labels[first] if self.labels else first + 1}"
                f"{f' and {others:,} more' if others else ''}. Fill in or estimate what is "
                f"missing, {_REMEDY}.",
            )
        if is_shape and not np.ptp(values, axis=1).any():
            raise _fault(specimen, f"has all its landmarks at one point. Correct it, {_REMEDY}.")


def coded_missing(points: Floats) -> Flags:
    return np.logical_or.reduce([filled_with(points, code) for code in _MISSING_CODES])


def filled_with(points: Floats, value: float) -> Flags:
    """The landmarks that have this value in every coordinate."""
    flags: Flags = points[:, 0] == value
    return (points == value).all(axis=1) if flags.any() else flags


def _fault(specimen: Specimen, problem: str) -> InputError:
    return InputError(f"specimen {specimen.name!r} {problem}", specimen.path, specimen.line)
