"""Warnings about input that gives PCs, but perhaps not those that the user wants."""

import logging
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mrfgwas.cohort.codes import codes_apart, describe_codes
from mrfgwas.compute.arrays import Floats
from mrfgwas.shapes.procrustes import Alignment

log = logging.getLogger(__name__)

_FEWEST_TO_COMPARE = 3
_ALIKE = 2e-3  # a coefficient of variation that rounding gives, and no living sample
_SPECIMENS_SEEN = 50
_FAR = 6  # times as far from the middle as any other landmark


def warn_of_codes(traits: Floats, labels: Sequence[str], source: Path) -> None:
    names = labels or [str(number) for number in range(1, traits.shape[1] + 1)]
    columns = zip(names, traits.T, strict=True)
    if found := {name: codes for name, values in columns if (codes := codes_apart(values))}:
        log.warning(
            "%s has %s. They are used as values. If they mean missing, fill them in, or leave "
            "those specimens out with --remove",
            *(source, describe_codes(found)),
        )


def warn_of_stray_landmark(shapes: Floats, labels: Sequence[str], source: Path) -> None:
    """Columns of sizes or ages that were read as coordinates make a landmark far from the rest."""
    typical = np.median(shapes[:_SPECIMENS_SEEN], axis=0)
    if typical.shape[1] <= _FEWEST_TO_COMPARE + 1:
        return
    distances = np.linalg.norm(typical - np.median(typical, axis=1, keepdims=True), axis=0)
    second, first = np.argsort(distances)[-2:]
    if distances[first] > _FAR * distances[second]:
        log.warning(
            "%s: landmark %s lies far from all the others. If its columns hold sizes or other "
            "measurements, remove them",
            *(source, labels[first] if labels else first + 1),
        )


def has_baseline(shapes: Floats) -> bool:
    """Whether two landmarks are the same in all specimens, as in Bookstein's coordinates."""
    seen = shapes[:_SPECIMENS_SEEN]
    n_fixed = int((seen == seen[0]).all(axis=(0, 1)).sum())
    return len(seen) >= _FEWEST_TO_COMPARE and n_fixed == 2


def is_scaled(alignment: Alignment) -> bool:
    """Whether the sizes are those of a partial or a full Procrustes fit, or of tangent space."""
    cosines = np.cos(alignment.distances)
    fits = (alignment.sizes * cosines**power for power in (0, -1, 1))
    return len(cosines) >= _FEWEST_TO_COMPARE and any(s.std() < _ALIKE * s.mean() for s in fits)


def warn_of_lost_size(size_column: str | None, source: Path) -> None:
    log.warning(
        "%s holds coordinates that are already scaled, so CENTROID_SIZE means nothing. To adjust "
        "for size, %s",
        source,
        f"give 'run' --covar {shlex.quote(str(source))} --covar-name {shlex.quote(size_column)}"
        if size_column
        else "take it from the unscaled landmarks",
    )
