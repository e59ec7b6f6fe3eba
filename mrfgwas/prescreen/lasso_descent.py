"""Coordinate descent for the multi-response LASSO on a dense working set.

Plain descent reads the whole residual twice for each feature. Here a block of features gets its
gradients from one matrix product, is swept through its own small Gram matrix, and updates the
residual by a second product. The steps are the same, at the speed of BLAS. Neighbours in linkage
disequilibrium mostly share a block, where further sweeps cost little.
"""

import numpy as np

from mrfgwas.arrays import Floats
from mrfgwas.jit import fast_kernel
from mrfgwas.parallel import spans

MAX_EPOCHS = 2000

_BLOCK_FEATURES = 64
_MAX_SWEEPS = 8
_ANDERSON_STEPS = 5
_ROUNDING = 1e-6  # float32 can resolve no smaller share of the largest possible gradient


def descend(
    features: Floats, traits: Floats, coefficients: Floats, threshold: float, tolerance: float
) -> tuple[Floats, bool]:
    """Minimise |traits - features.T B|^2 / 2 + threshold x (sum of B's row norms), in place.

    Returns the residual, and whether an epoch passed in which no feature's gradient was further
    than `tolerance * threshold` from optimal. Arrays are float32; features have variance near 1.
    """
    residual: Floats = traits - features.T @ coefficients
    blocks = [
        (features[rows], features[rows] @ features[rows].T, coefficients[rows])
        for rows in spans(len(features), _BLOCK_FEATURES)
    ]
    largest_gradient = np.sqrt(len(traits)) * np.linalg.norm(traits)
    allowed = max(tolerance * threshold, _ROUNDING * float(largest_gradient))
    history = [coefficients.copy()]
    for _ in range(MAX_EPOCHS):
        worst = 0.0
        for block, gram, weights in blocks:
            change = np.zeros_like(weights)
            violation = _sweep(gram, block @ residual, weights, change, threshold, allowed)
            if violation:
                residual -= block.T @ change
            worst = max(worst, violation)
        if worst <= allowed:
            return residual, True
        history.append(coefficients.copy())
        if len(history) > _ANDERSON_STEPS:
            residual = _extrapolate(features, history, coefficients, residual, threshold)
            history = [coefficients.copy()]
    return residual, False


def _extrapolate(
    features: Floats,
    history: list[Floats],
    coefficients: Floats,
    residual: Floats,
    threshold: float,
) -> Floats:
    """Anderson's jump to where the last epochs were heading, if it lowers the objective."""
    iterates = np.array(history).reshape(len(history), -1)
    steps = np.diff(iterates, axis=0)
    overlaps = (steps @ steps.T).astype(np.float64)
    ridge = 1e-7 * np.trace(overlaps) + np.finfo(np.float64).tiny ** 0.5
    mix = np.linalg.solve(overlaps + ridge * np.eye(len(steps)), np.ones(len(steps)))
    mix = (mix / mix.sum()).astype(np.float32)
    jump = (mix @ (iterates[1:] - iterates[-1])).reshape(coefficients.shape)
    jump[~coefficients.any(axis=1)] = 0
    moved = features.T @ jump
    # Near the optimum the objective changes by less than its own rounding, so take differences.
    before = coefficients.astype(np.float64)
    growth = np.linalg.norm(before + jump, axis=1) - np.linalg.norm(before, axis=1)
    if (moved * (moved / 2 - residual)).sum(dtype=np.float64) + threshold * growth.sum() >= 0:
        return residual
    coefficients += jump
    return residual - moved


@fast_kernel
def _sweep(
    gram: Floats,
    gradients: Floats,
    weights: Floats,
    change: Floats,
    threshold: float,
    allowed: float,
) -> float:
    """Update one block's `weights`, summing the steps in `change`.

    Returns how far from optimal its worst gradient was in the first sweep.
    """
    size, n_traits = weights.shape
    target = np.empty(n_traits, dtype=np.float32)
    steps = np.zeros((n_traits, size), dtype=np.float32)  # by trait, so that long sums vectorise
    first_worst = 0.0
    for sweep in range(_MAX_SWEEPS):
        worst = 0.0
        for feature in range(size):
            curvature = gram[feature, feature]
            squares = np.float32(0)
            for trait in range(n_traits):
                spent = np.float32(0)
                for other in range(size):
                    spent += gram[feature, other] * steps[trait, other]
                value = gradients[feature, trait] - spent + curvature * weights[feature, trait]
                target[trait] = value
                squares += value * value
            norm = np.sqrt(squares)
            shrink = np.float32((1 - threshold / norm) / curvature if norm > threshold else 0)
            squares = np.float32(0)
            for trait in range(n_traits):
                step = shrink * target[trait] - weights[feature, trait]
                weights[feature, trait] = shrink * target[trait]
                change[feature, trait] += step
                steps[trait, feature] += step
                squares += step * step
            worst = max(worst, curvature * np.sqrt(squares))
        if sweep == 0:
            first_worst = worst
        if worst <= max(allowed, first_worst / 4):
            break
    return first_worst
