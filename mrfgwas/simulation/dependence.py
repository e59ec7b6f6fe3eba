"""The five dependence measures of the sure independence screeners.

Each takes features (n_features, n_samples) and traits (n_samples, n_traits), and returns a score
for each feature; a constant feature scores 0. All use that a feature is one number a sample.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import qmc, rankdata

from mrfgwas.compute.arrays import Floats
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.simulation.ball import add_ball_covariances

_FEATURES_PER_BLOCK = 512


def distance_correlation(features: Floats, traits: Floats) -> Floats:
    """DC-SIS: the squared distance correlation."""
    return _kernel_correlation(features, traits, lambda distances: distances)


def stable_correlation(features: Floats, traits: Floats, exponent: float = 1.0) -> Floats:
    """SC-SIS: as DC-SIS with the kernel exp(-distance^exponent), for an exponent in (0, 2].

    The kernel depends on the units, so a feature, and the traits together, get variance 1.
    """
    features = _ratio(features, features.std(axis=1, keepdims=True))
    traits = _ratio(traits, np.sqrt(traits.var(axis=0).sum()))
    # Turned to be 0 at distance 0, which changes no correlation of double-centred matrices.
    return _kernel_correlation(features, traits, lambda lengths: 1 - np.exp(-(lengths**exponent)))


def rank_distance_correlation(features: Floats, traits: Floats, rng: np.random.Generator) -> Floats:
    """MrDc-SIS: the squared distance correlation of multivariate ranks."""
    scores = distance_correlation(feature_ranks(features, rng), trait_ranks(traits))
    return np.where(np.ptp(features, axis=1) > 0, scores, 0)


def feature_ranks(features: Floats, rng: np.random.Generator) -> Floats:
    """Ranks on (0, 1]. Ties are broken at random, or the samples' order would pass for signal."""
    order = np.lexsort((rng.random(features.shape), features), axis=1)
    return (np.argsort(order, axis=1) + 1) / features.shape[1]


def trait_ranks(traits: Floats) -> Floats:
    """The Sobol point that optimal transport assigns to each sample."""
    n_samples, n_traits = traits.shape
    sobol = qmc.Sobol(n_traits, scramble=False)
    points = sobol.random_base2(int(np.ceil(np.log2(n_samples))))[:n_samples]
    return points[linear_sum_assignment(traits @ points.T, maximize=True)[1]]


def ball_correlation(features: Floats, traits: Floats) -> Floats:
    """BCor-SIS: the ball correlation, with closed balls and constant weights."""
    n_samples = len(traits)
    distances = cdist(traits, traits)
    places = rankdata(distances, "ordinal", axis=1).astype(np.int32) - 1
    ball_sizes = rankdata(distances, "max", axis=1).astype(np.int32)
    trait_variance = np.sum((ball_sizes * (float(n_samples) - ball_sizes)) ** 2)
    bits = np.tri(n_samples + 1, -(-n_samples // 64) * 64, -1, dtype=bool)
    leading = np.packbits(bits, axis=1, bitorder="little").view(np.uint64)

    def score(block: Floats) -> Floats:
        sums = np.zeros((len(block), 2))
        order = np.argsort(block, axis=1)
        add_ball_covariances(np.sort(block, axis=1), order, places, ball_sizes, leading, sums)
        return _ratio(sums[:, 0], np.sqrt(sums[:, 1] * trait_variance))

    return _by_block(score, features)


def projection_correlation(features: Floats, traits: Floats) -> Floats:
    """PC-Screen: the squared projection correlation.

    Seen from a third sample, two values of a feature lie at the angle (1 - s s') pi/2, where s and
    s' are their sides of it. Its double-centred angles are thus an outer product, and the sum over
    pairs is a quadratic form, which one matrix product gives for all features.
    """

    def score(block: Floats) -> Floats:
        ranks = np.ascontiguousarray(rankdata(block, "dense", axis=1).T, dtype=np.float32)
        covariance, variance = np.zeros((2, len(block)))
        trait_variance = 0.0
        for vertex, own in zip(traits, ranks, strict=True):
            angles = _double_centre(_angles(traits - vertex))
            sides = np.clip(ranks - own, -1, 1)
            covariance -= np.einsum("ij,ij->j", angles.astype(np.float32) @ sides, sides)
            spread = np.einsum("ij,ij->j", sides, sides) - sides.sum(axis=0) ** 2 / len(traits)
            variance += spread**2
            trait_variance += float(np.vdot(angles, angles))
        return _ratio(covariance, np.sqrt(variance * trait_variance))

    return _by_block(score, features)


def _angles(vectors: Floats) -> Floats:
    """The angle between each pair of rows; a zero vector is at right angles to everything."""
    units = _ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))
    return np.arccos(np.clip(units @ units.T, -1, 1))


def _kernel_correlation(
    features: Floats, traits: Floats, kernel: Callable[[Floats], Floats]
) -> Floats:
    """The correlation of double-centred kernel matrices, for a kernel that is 0 at distance 0."""
    n_samples = len(traits)
    centred = _double_centre(kernel(cdist(traits, traits)))

    def score(block: Floats) -> Floats:
        # Centring one matrix is enough for the product; the other's norm follows from its sums.
        by_sample = np.ascontiguousarray(block.T)
        products, squares = np.zeros((2, len(block)))
        sums = np.zeros(by_sample.shape)
        for sample in range(1, n_samples):
            earlier = kernel(np.abs(by_sample[:sample] - by_sample[sample]))
            products += 2 * centred[sample, :sample] @ earlier
            squares += 2 * np.einsum("ij,ij->j", earlier, earlier)
            sums[:sample] += earlier
            sums[sample] = earlier.sum(axis=0)
        squares += (sums.sum(axis=0) / n_samples) ** 2 - 2 * (sums**2).mean(axis=0)
        return _ratio(products, np.sqrt(squares) * np.linalg.norm(centred))

    return _by_block(score, features)


def _by_block(score: Callable[[Floats], Floats], features: Floats) -> Floats:
    blocks = (
        np.ascontiguousarray(features[rows], dtype=np.float64)
        for rows in spans(len(features), _FEATURES_PER_BLOCK)
    )
    return np.concatenate(list(thread_map(score, blocks)))


def _double_centre(matrix: Floats) -> Floats:
    means = matrix.mean(axis=0)
    return matrix - means - (means - means.mean())[:, None]


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    return np.divide(numerator, denominator, out=np.zeros(numerator.shape), where=denominator > 0)
