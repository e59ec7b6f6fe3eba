"""A folder of Wavefront OBJ meshes whose vertices correspond, one file a specimen."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.progress import track
from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import published
from mrfgwas.formats.landmarks.plain import plain_vertices
from mrfgwas.formats.landmarks.specimens import Collection, Specimen
from mrfgwas.formats.text.reading import read_text

# A literal first character lets the search skip ahead, which "^" does not.
_VERTEX = re.compile(r"\n[ \t]*v[ \t]+(.*)")
_VERTEX_OR_FACE = re.compile(r"\n[ \t]*([vf])[ \t]+([^#\n]*)")
_NAME = re.compile(r"([^.].*)\.obj(\.gz)?", re.IGNORECASE)  # macOS leaves hidden ._ twins


def read_obj_folder(folder: Path, encoding: str | None) -> Collection:
    """The file names are the IDs. The first mesh lends its triangles to all."""
    names = {path: name[1] for path in folder.iterdir() if (name := _NAME.fullmatch(path.name))}
    if not names:
        raise InputError("the folder holds no .obj files. Give one mesh a specimen.", folder)
    specimens = []
    with track("Reading meshes", len(names)) as advance:
        for path in sorted(names):
            specimens.append(Specimen(names[path], _vertices(path, encoding), path))
            advance(1)
    return Collection(specimens, triangles=_triangles(specimens[0], encoding))


def write_obj_folder(
    folder: Path, names: Sequence[str], shapes: Iterator[Floats], triangles: Ints
) -> None:
    folder.mkdir(exist_ok=True)
    faces = ("f %d %d %d\n" * len(triangles)) % tuple((triangles + 1).ravel().tolist())
    for name, points in zip(names, shapes, strict=True):
        vertices = ("v %.7g %.7g %.7g\n" * len(points)) % tuple(points.ravel().tolist())
        with published(folder / f"{name}.obj") as temporary:
            temporary.write_text(vertices + faces)


def _vertices(path: Path, encoding: str | None) -> Floats:
    text = read_text(path, encoding)
    if (vertices := plain_vertices(text)) is not None and len(vertices):
        return vertices
    rows = _VERTEX.findall("\n" + text)
    if not rows:
        raise InputError("the mesh has no vertices. Export it again, or move it away.", path)
    try:
        return np.loadtxt(rows, usecols=(0, 1, 2), ndmin=2)  # a colour may follow
    except ValueError as error:
        raise InputError(
            f"a vertex is not three numbers ({error}). Export the mesh again.", path
        ) from None


def _triangles(specimen: Specimen, encoding: str | None) -> Ints:
    n_vertices = len(specimen.points)
    triangles, n_above = [], 0
    try:
        for kind, face in _VERTEX_OR_FACE.findall("\n" + read_text(specimen.path, encoding)):
            if kind == "v":
                n_above += 1
                continue
            numbers = [int(corner.partition("/")[0]) for corner in face.split()]
            # A negative number counts back from the face's own line.
            first, *others = (n + n_above if n < 0 else n - 1 for n in numbers)
            if not all(0 <= corner < n_vertices for corner in (first, *others)):
                raise ValueError(f"f {face}")
            triangles += [(first, *edge) for edge in pairwise(others)]
    except ValueError as error:
        raise InputError(
            f"a face does not name vertices of the mesh ({error}). Export it again.", specimen.path
        ) from None
    return np.array(triangles, dtype=np.int32).reshape(-1, 3)
