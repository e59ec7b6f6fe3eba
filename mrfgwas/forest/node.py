"""A node's traits and its split rule, in the one form that both searches use.

Let S be the sum of the node's centred `values` over the k samples on one side of a split, and D
the sum of their `spread`. Under every rule the best split has the largest

    gain = weight[k] |S|^2 + tilt[k] D + offset[k].

With n samples, the fall in squared error has weight n / (k (n - k)) and nothing else. The paper's
rule minimises k SSE(left) + (n - k) SSE(right) under the node's own covariance. Its `values` are
whitened in the node, `spread` is their squared length less its mean d, and up to a constant the
weight is 2, the tilt n - 2k and the offset -d (n - 2k)^2 / 2.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Floats, Ints
from mrfgwas.jit import inline_kernel, kernel

LANES = 16  # rows of traits are padded with zeros to a multiple of this
CONSTANT = -1  # in place of a number of dimensions: nothing varies in the node
_NEGLIGIBLE = 1e-15  # of the largest trait value, which is scaled to 1
_DEPENDENT = 1e-12  # share of a vector's squared length below which it adds no dimension


class NodeTraits(NamedTuple):
    """Space that each node of a tree fills in turn."""

    values: Floats  # (samples, lanes)
    spread: Floats  # (samples,)
    weight: Floats  # these three: by the number of samples on one side
    tilt: Floats
    offset: Floats  # minus infinity where a child would be too small
    vectors: Floats  # room for Gram-Schmidt
    whiten: bool
    min_leaf: int


def allocate_node(n_samples: int, n_traits: int, whiten: bool, min_leaf: int) -> NodeTraits:
    lanes, length = simd.padded(n_traits, LANES), simd.padded(n_samples, LANES)
    spread, weight, tilt, offset = simd.aligned_zeros((4, length + LANES), np.float32)
    values = simd.aligned_zeros((max(n_samples, n_traits * whiten), lanes), np.float32)
    shape = (n_traits, length) if whiten else (min(n_samples, n_traits), lanes)
    vectors = simd.aligned_zeros(shape, np.float64)
    return NodeTraits(values, spread, weight, tilt, offset, vectors, whiten, min_leaf)


@inline_kernel
def whole_vectors(n_dims: int) -> int:
    return (n_dims + LANES - 1) & -LANES


@inline_kernel
def gain(node: NodeTraits, size: int, squared_sum: float, spread: float) -> float:
    at = np.uint64(size)
    return node.weight[at] * squared_sum + node.tilt[at] * spread + node.offset[at]


@kernel
def prepare_node(node: NodeTraits, traits: Floats, n_traits: int, samples: Ints) -> int:
    """Fill `node` for these samples, and return how many lanes of `values` are in use."""
    size = len(samples)
    if node.whiten:
        n_dims = _whiten(node, traits, n_traits, samples)
        if n_dims == 0:
            return CONSTANT
        mean_spread = n_dims / size
        if n_dims == size - 1:
            # Whitened samples are then all equally far apart, so only the sizes matter.
            n_dims, mean_spread = 0, 1.0
            for row in range(size):
                node.spread[row] = 0
        for side in range(size + 1):
            node.weight[side] = 2
            node.tilt[side] = size - 2 * side
            node.offset[side] = -mean_spread * (size - 2 * side) ** 2 / 2
    else:
        if _centre(traits, samples, node.values) < _NEGLIGIBLE:
            return CONSTANT
        n_dims = n_traits
        for side in range(1, size):
            node.weight[side] = np.float32(size) / (np.float32(side) * np.float32(size - side))
            node.offset[side] = 0
    for side in range(node.min_leaf):
        node.offset[side] = -np.inf
    for side in range(size - node.min_leaf + 1, size + LANES):
        node.offset[side] = -np.inf
    return n_dims


@inline_kernel
def _centre(traits: Floats, samples: Ints, values: Floats) -> float:
    """Subtract the node's mean, and return the largest distance from it."""
    reach = simd.splat(np.float32(0), LANES)
    for lane in range(0, traits.shape[1], LANES):
        # Measured from one of the samples, a trait that is constant here becomes exactly zero.
        origin = simd.load(traits, (samples[0], lane), LANES)
        shift = simd.splat(0.0, LANES)
        for row in range(len(samples)):
            shift += simd.load(traits, (samples[row], lane), LANES) - origin
        mean = origin + shift * (1 / len(samples))
        for row in range(len(samples)):
            centred = simd.convert(
                simd.load(traits, (samples[row], lane), LANES) - mean, np.float32
            )
            simd.store(values, (row, lane), centred)
            reach = simd.maximum(reach, simd.absolute(centred))
    return simd.largest(reach)


@kernel
def _whiten(node: NodeTraits, traits: Floats, n_traits: int, samples: Ints) -> int:
    """Replace the centred traits by an orthonormal basis of their span, and return its rank.

    Distances are then Mahalanobis distances, under the pseudo-inverse if need be, up to a factor.
    """
    size, columns, values = len(samples), node.vectors, node.values
    for trait in range(n_traits):
        origin, shift = traits[samples[0], trait], 0.0
        for row in range(size):
            columns[trait, row] = traits[samples[row], trait] - origin
            shift += columns[trait, row]
        for row in range(size):
            columns[trait, row] -= shift / size
        for row in range(size, whole_vectors(size)):
            columns[trait, row] = 0
    rank = _gram_schmidt(columns, n_traits, whole_vectors(size), size - 1, values)
    for row in range(size):
        squared_length = 0.0
        for lane in range(rank):
            values[row, lane] = columns[lane, row]
            squared_length += columns[lane, row] ** 2
        for lane in range(rank, whole_vectors(rank)):
            values[row, lane] = 0
        node.spread[row] = squared_length - rank / size
    return rank


@kernel
def _gram_schmidt(vectors: Floats, count: int, length: int, max_rank: int, out: Floats) -> int:
    """Turn the first rows of `vectors` into an orthonormal basis of all, and return their number.

    `out` receives each vector's coordinates in the basis so far.
    """
    rank = 0
    for row in range(count):
        before = _dot(vectors, row, row, length)
        for basis in range(rank):
            along = _dot(vectors, row, basis, length)
            out[row, basis] = along
            for at in range(0, length, LANES):
                part = simd.load(vectors, (basis, at), LANES) * along
                simd.store(vectors, (row, at), simd.load(vectors, (row, at), LANES) - part)
        left = _dot(vectors, row, row, length)
        if left > _DEPENDENT * before:
            out[row, rank] = np.sqrt(left)
            for at in range(0, length, LANES):
                unit = simd.load(vectors, (row, at), LANES) * (1 / np.sqrt(left))
                simd.store(vectors, (rank, at), unit)
            rank += 1
            if rank == max_rank:
                break
    return rank


@inline_kernel
def _dot(vectors: Floats, first: int, second: int, length: int) -> float:
    products = simd.splat(0.0, LANES)
    for at in range(0, length, LANES):
        products += simd.load(vectors, (first, at), LANES) * simd.load(vectors, (second, at), LANES)
    return simd.total(products)
