"""A procedural face, which stands in for the paper's scans: those are not public."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.formats.shape_model import ShapeModel

# Constants of Design II. The face has unit centroid size, as after alignment.
FIRST_PC_DEVIATION = 0.03
PC_DECAY = 0.75
N_PCS = 12
PC_DEVIATIONS = tuple(FIRST_PC_DEVIATION / number**PC_DECAY for number in range(1, N_PCS + 1))

_HALF_WIDTH, _HALF_HEIGHT = 0.72, 1.0
_SPACING = 0.04


class _Bump(NamedTuple):
    """A Gaussian patch, mirrored across the midline."""

    x: float
    y: float
    width: float
    height: float

    def at(self, x: Floats, y: Floats) -> Floats:
        across = np.exp(-(((x - self.x) / self.width) ** 2))
        if self.x:
            across += np.exp(-(((x + self.x) / self.width) ** 2))
        return across * np.exp(-(((y - self.y) / self.height) ** 2))


_RELIEF = [
    (_Bump(0, 0.04, 0.07, 0.22), 0.12),  # bridge of the nose
    (_Bump(0, -0.16, 0.09, 0.10), 0.16),  # its tip
    (_Bump(0.11, -0.21, 0.05, 0.055), 0.06),  # its wings
    (_Bump(0.27, 0.38, 0.20, 0.07), 0.04),  # brows
    (_Bump(0.26, 0.21, 0.17, 0.11), -0.10),  # eye sockets
    (_Bump(0.27, 0.21, 0.10, 0.045), 0.055),  # eyes
    (_Bump(0.38, -0.10, 0.17, 0.18), 0.04),  # cheeks
    (_Bump(0, -0.43, 0.19, 0.055), 0.065),  # upper lip
    (_Bump(0, -0.49, 0.24, 0.03), -0.035),  # mouth
    (_Bump(0, -0.55, 0.16, 0.05), 0.07),  # lower lip
    (_Bump(0, -0.82, 0.20, 0.12), 0.10),  # chin
]

# Each PC starts as one of these: a patch, and how it widens (x), rises (y) and comes forward (z).
_MOVES = [
    (_Bump(0, 0, 9, 9), (1, 0, 0)),  # a broad face
    (_Bump(0, -0.7, 0.45, 0.35), (0, 0, 1)),  # a jutting jaw
    (_Bump(0.5, -0.6, 0.35, 0.35), (1, 0, 0)),  # a square jaw
    (_Bump(0, -0.1, 0.2, 0.25), (0, 0, 1)),  # a large nose
    (_Bump(0, -0.25, 0.4, 0.35), (0, 1, 0)),  # a short mid-face
    (_Bump(0.4, -0.15, 0.25, 0.3), (0, 0, 1)),  # full cheeks
    (_Bump(0.27, 0.22, 0.25, 0.25), (1, 0, 0)),  # wide-set eyes
    (_Bump(0.2, 0.4, 0.3, 0.15), (0, 0, 1)),  # heavy brows
    (_Bump(0, -0.49, 0.25, 0.14), (0, 0, 1)),  # full lips
    (_Bump(0, -0.18, 0.25, 0.2), (1, 0, 0)),  # a broad nose
    (_Bump(0, -0.9, 0.4, 0.25), (0, 1, 0)),  # a short chin
    (_Bump(0, 0.8, 0.5, 0.3), (0, 0, 1)),  # an upright forehead
]


def procedural_face() -> ShapeModel:
    """A face that looks along +z with +y up, and twelve ways in which it varies."""
    x, y, triangles = _oval_mesh()
    dome = 0.55 * np.sqrt(1.1 - (x / _HALF_WIDTH) ** 2 - 0.7 * (y / _HALF_HEIGHT) ** 4)
    z = dome + sum(depth * bump.at(x, y) for bump, depth in _RELIEF)
    mean = np.column_stack([x * (1 - 0.2 * np.minimum(y, 0) ** 2), y, z])
    mean -= mean.mean(axis=0)
    mean /= np.linalg.norm(mean)

    directions = np.column_stack([x, np.ones_like(x), np.ones_like(x)])
    moves = [bump.at(x, y)[:, None] * directions * axis for bump, axis in _MOVES]
    names = tuple(f"PC{number}" for number in range(1, N_PCS + 1))
    return ShapeModel(mean, _pure_shape(moves, mean), names, np.square(PC_DEVIATIONS), triangles)


def _oval_mesh() -> tuple[Floats, Floats, Ints]:
    """Rows of evenly spaced points that end on the outline, and triangles between them."""
    rows = []
    for y in np.arange(-_HALF_HEIGHT + _SPACING / 2, _HALF_HEIGHT, _SPACING):
        reach = _HALF_WIDTH * np.sqrt(1 - abs(y / _HALF_HEIGHT) ** 2.6)
        x = np.linspace(-reach, reach, 2 * round(reach / _SPACING) + 1)
        rows.append(np.column_stack([x, np.full_like(x, y)]))
    points = np.concatenate(rows)
    return points[:, 0], points[:, 1], Delaunay(points).simplices


def _pure_shape(moves: list[Floats], mean: Floats) -> Floats:
    """Make moves orthonormal, and free of the shifts, turns and growth that alignment undoes."""
    shifts = [np.broadcast_to(axis, mean.shape) for axis in np.eye(3)]
    turns = [np.cross(axis, mean) for axis in np.eye(3)]
    columns = np.column_stack([move.ravel() for move in [*shifts, *turns, mean, *moves]])
    basis, factor = np.linalg.qr(columns)
    return (basis * np.sign(np.diag(factor))).T[-len(moves) :].reshape(len(moves), *mean.shape)
