"""The shape model that `mrfgwas pca` writes: each group's mean shape and loadings.

The file is a NumPy archive without pickles. It holds `format`, `version` and `groups` (the
names), and for the group at position i one array `i.FIELD` for each field of `ShapeModel`.
"""

import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import published

FORMAT = "mrfgwas shape model"
VERSION = 1


def no_triangles() -> Ints:
    return np.empty((0, 3), dtype=np.int32)


@dataclass(frozen=True)
class ShapeModel:
    """A shape with PC scores s is `mean + sum(s[k] * loadings[k])`."""

    mean: Floats  # (n_landmarks, n_dimensions), with 2 or 3 dimensions
    loadings: Floats  # (n_pcs, n_landmarks, n_dimensions); orthonormal once flattened
    names: tuple[str, ...]  # the PCs' columns in the table of scores
    variances: Floats  # (n_pcs,) of the scores
    triangles: Ints = field(default_factory=no_triangles)  # (n_triangles, 3) rows of `mean`

    def shapes(self, scores: Floats) -> Floats:
        """Rebuild shapes from scores (..., k) on the first k PCs."""
        return self.mean + np.tensordot(scores, self.loadings[: scores.shape[-1]], axes=1)


def write_shape_models(path: Path, models: Mapping[str, ShapeModel]) -> None:
    """Write one model for each group. Without groups the one name is "all"."""
    arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION, "groups": list(models)}
    for position, model in enumerate(models.values()):
        arrays |= {f"{position}.{part.name}": getattr(model, part.name) for part in fields(model)}
    with published(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def read_shape_models(path: Path) -> dict[str, ShapeModel]:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            if str(archive["format"]) != FORMAT:
                raise ValueError("another kind of archive")
            version = int(archive["version"])
            if version == VERSION:
                groups = archive["groups"].tolist()
                return {group: _model(archive, position) for position, group in enumerate(groups)}
    except OSError as error:
        raise InputError(f"cannot read the shape model: {error.strerror}", path) from error
    except (ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            "not a shape model, or a damaged one. Give the PREFIX.shape.npz of 'mrfgwas pca'.", path
        ) from error
    raise InputError(
        f"the shape model has format version {version}, and this program reads version {VERSION}. "
        "Run 'mrfgwas pca' again.",
        path,
    )


def _model(archive: Mapping[str, Any], position: int) -> ShapeModel:
    parts = {part.name: archive[f"{position}.{part.name}"] for part in fields(ShapeModel)}
    parts["names"] = tuple(parts["names"].tolist())
    model = ShapeModel(**parts)
    n_landmarks, n_dimensions = model.mean.shape
    if not (
        n_dimensions in (2, 3)
        and model.loadings.shape == (len(model.names), n_landmarks, n_dimensions)
        and model.variances.shape == (len(model.names),)
        and model.triangles.shape[1:] == (3,)
        and np.all((model.triangles >= 0) & (model.triangles < n_landmarks))
    ):
        raise ValueError("the arrays do not fit each other")
    return model
