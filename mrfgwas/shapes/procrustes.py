"""Generalised Procrustes alignment: translate, scale and rotate, but never reflect.

The mean is the full Procrustes mean, and each shape ends as its least-squares fit to that mean.
Finding the mean only reads the shapes, with two matrix products an iteration; they are moved once.
"""

import logging
from dataclasses import dataclass

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.compute.parallel import spans, thread_map

log = logging.getLogger(__name__)

_TOLERANCE = 1e-10  # on the move of a mean of unit size
_MOST_ROUNDS = 200
_VALUES_PER_BLOCK = 2**18  # a block stays in the cache between its two products
_FENCE = 3  # interquartile ranges above the upper quartile
_ROUNDING = 1e-6  # smaller distances are what arccos makes of rounding errors


@dataclass(frozen=True)
class Alignment:
    target: Floats  # (n_dimensions, n_landmarks), of unit size
    sizes: Floats  # centroid sizes, in the units of the input
    distances: Floats  # Riemannian shape distances from the mean
    mirrored: Flags  # the shape's mirror image lies at under half the distance

    @property
    def outliers(self) -> Flags:
        lower, upper = np.quantile(self.distances, [0.25, 0.75])
        return self.mirrored | (self.distances > upper + _FENCE * (upper - lower) + _ROUNDING)


def align(shapes: Floats, target: Floats | None = None) -> Alignment:
    """Align `shapes` (n_shapes, n_dimensions, n_landmarks) in place, to `target` or their mean.

    That has unit centroid size, and about the pose of the first shape.
    """
    blocks = [shapes[rows] for rows in spans(len(shapes), _VALUES_PER_BLOCK // shapes[0].size + 1)]
    sizes = np.concatenate(list(thread_map(_normalise, blocks)))
    mean = _mean_shape(blocks) if target is None else target

    def move(block: Floats) -> Floats:
        maps, cosines = _fit(block, mean)
        block[:] = maps @ block
        return cosines

    distances, of_mirror = np.arccos(np.concatenate(list(thread_map(move, blocks))).clip(max=1)).T
    return Alignment(mean, sizes, distances, 2 * of_mirror + _ROUNDING < distances)


def _normalise(block: Floats) -> Floats:
    block -= block.mean(axis=2, keepdims=True)
    sizes = np.sqrt(np.einsum("ijk,ijk->i", block, block))
    block /= sizes[:, None, None]
    return sizes


def _mean_shape(blocks: list[Floats]) -> Floats:
    mean = blocks[0][0].copy()

    def sum_of_fits(block: Floats) -> Floats:
        return np.tensordot(_fit(block, mean)[0], block, axes=([0, 2], [0, 1]))

    for _ in range(_MOST_ROUNDS):
        total = sum(thread_map(sum_of_fits, blocks), np.zeros(mean.shape))
        previous, mean = mean, total / np.linalg.norm(total)
        if np.linalg.norm(mean - previous) < _TOLERANCE:
            return mean
    log.warning(
        "The alignment did not settle, so the shapes have little in common. Check that each "
        "lists its landmarks in the same order"
    )
    return mean


def _fit(block: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Each shape's best scaled rotation onto the mean, and the cosine of their distance.

    The cosines have two columns: for the shape itself, and for the better of it and its mirror.
    """
    n_shapes, n_dimensions, n_landmarks = block.shape
    products = (block.reshape(-1, n_landmarks) @ mean.T).reshape(n_shapes, n_dimensions, -1)
    left, singular, right = np.linalg.svd(products.transpose(0, 2, 1))
    signs = np.ones_like(singular)
    signs[:, -1] = np.sign(np.linalg.det(left @ right))  # which rules out a reflection
    cosines = np.sum(singular * signs, axis=1)
    maps = (left * signs[:, None]) @ right * cosines[:, None, None]
    return maps, np.column_stack([cosines, singular.sum(axis=1)])
