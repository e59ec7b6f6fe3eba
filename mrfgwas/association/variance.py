"""The genetic and residual covariance of many traits, by restricted maximum likelihood.

Once the samples are rotated by the eigenvectors of their relationship matrix, the rows of the
traits are independent, and row i has the covariance `eigenvalues[i] * Vg + Ve`. Some set of
combinations of the traits makes both matrices diagonal. Each such *direction* is a trait of its
own, with one heritability, so an update costs no more than a product of the rows with themselves.
"""

from dataclasses import dataclass

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.compute.parallel import thread_map
from mrfgwas.compute.seeds import random_stream

_HIGHEST = 0.99  # a heritability of 1 would give infinite weight to the difference of twins
_GRID = np.linspace(0, _HIGHEST, 199)
_MOST_UPDATES = 60
_SETTLED = 1e-3  # gain in log likelihood
_FOLDS = 5
_AS_ZERO = 1e-4  # an eigenvalue within rounding error of 0; their mean is 1


@dataclass(frozen=True)
class Directions:
    loadings: Floats  # (n_traits, n_traits): each column is a combination of the traits
    heritability: Floats  # of each combination, falling

    def covariances(self) -> tuple[Floats, Floats]:
        """Vg and Ve."""
        back = np.linalg.inv(self.loadings)
        return (back.T * self.heritability) @ back, (back.T * (1 - self.heritability)) @ back


def row_weights(eigenvalues: Floats, heritability: Floats) -> Floats:
    """One over the variance of each rotated row, for each heritability."""
    return 1 / (eigenvalues[:, None] * heritability + 1 - heritability)


def tied_at_zero(eigenvalues: Floats) -> Flags:
    """The rows that must count only together, or the p-values would differ between CPUs.

    With fewer variants than samples, many eigenvalues are 0, and rounding picks their eigenvectors.
    """
    return eigenvalues < _AS_ZERO


def heritabilities(rows: Floats, eigenvalues: Floats) -> Floats:
    """Of each column alone."""
    return _GRID[_profiles(rows, eigenvalues).argmax(axis=1)]


def fit_directions(rows: Floats, eigenvalues: Floats) -> Directions:
    """The directions of greatest likelihood, with heritabilities that hold for new rows.

    The directions are chosen for heritabilities that differ, so with many traits the fitted ones
    spread far wider than the true ones, and the tests lose power. Each is therefore measured
    again, on rows that had no part in choosing its direction.
    """
    if rows.shape[1] == 1:
        return Directions(np.ones((1, 1)), heritabilities(rows, eigenvalues))
    rows = _without_arbitrary_basis(rows, tied_at_zero(eigenvalues))
    fold = np.argsort(np.argsort(-eigenvalues, kind="stable")) % _FOLDS
    training = [fold != number for number in range(_FOLDS + 1)]  # the last holds every row
    *folds, whole = thread_map(lambda used: maximise(rows[used], eigenvalues[used]), training)
    unseen = np.empty_like(rows)
    for number, fit in enumerate(folds):
        unseen[fold == number] = rows[fold == number] @ fit.loadings
    return Directions(whole.loadings, _best_falling(_profiles(unseen, eigenvalues)))


def maximise(
    rows: Floats, eigenvalues: Floats, most_updates: int = _MOST_UPDATES, settled: float = _SETTLED
) -> Directions:
    """Minorise-maximise updates (Zhou, Hu, Zhou and Lange 2019), from one shared heritability."""
    shared = _GRID[_profiles(rows, eigenvalues).sum(axis=0).argmax()].clip(0.05, 0.95)
    scatter = (rows * row_weights(eigenvalues, shared)).T @ rows / len(rows)
    fit, best = _diagonalise(shared * scatter, (1 - shared) * scatter), -np.inf
    for _ in range(most_updates):
        values, weights = rows @ fit.loadings, row_weights(eigenvalues, fit.heritability)
        pulls = values * weights
        likelihood = len(rows) * np.linalg.slogdet(fit.loadings)[1]
        likelihood += (np.log(weights).sum() - np.vdot(pulls, values)) / 2
        if abs(likelihood - best) < settled:
            break
        best, h = likelihood, fit.heritability
        genetic = _update(h, (pulls.T * eigenvalues) @ pulls, eigenvalues @ weights)
        step = _diagonalise(genetic, _update(1 - h, pulls.T @ pulls, weights.sum(axis=0)))
        fit = Directions(fit.loadings @ step.loadings, step.heritability)
    return fit


def _without_arbitrary_basis(rows: Floats, tied: Flags) -> Floats:
    """Replace the tied rows by seeded ones that have the same cross products."""
    if not tied.any():
        return rows
    root = np.linalg.qr(rows[tied]).R
    root[np.diag(root) < 0] *= -1
    noise = random_stream(0, "tied rows").standard_normal((tied.sum(), len(root)))
    rows = rows.copy()
    rows[tied] = np.linalg.qr(noise).Q @ root
    return rows


def _update(variances: Floats, seen: Floats, expected: Floats) -> Floats:
    """The V with V diag(expected) V = diag(variances) seen diag(variances)."""
    root = np.sqrt(expected + 1e-12)
    values, vectors = np.linalg.eigh(seen * np.outer(root * variances, root * variances))
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T / np.outer(root, root)


def _diagonalise(genetic: Floats, residual: Floats) -> Directions:
    total = genetic + residual
    total += 1e-10 * np.trace(total) / len(total) * np.eye(len(total))
    whiten = np.linalg.inv(np.linalg.cholesky(total))
    heritability, vectors = np.linalg.eigh(whiten @ genetic @ whiten.T)
    return Directions(whiten.T @ vectors[:, ::-1], heritability[::-1].clip(1e-6, _HIGHEST))


def _profiles(rows: Floats, eigenvalues: Floats) -> Floats:
    """Each column's log likelihood at each heritability of the grid, at its best variance."""
    weights = row_weights(eigenvalues, _GRID)
    squares = np.maximum((rows**2).T @ weights, np.finfo(np.float64).tiny)
    return (np.log(weights).sum(axis=0) - len(rows) * np.log(squares)) / 2


def _best_falling(profiles: Floats) -> Floats:
    """The heritabilities of greatest summed likelihood that never rise: pool adjacent violators."""
    pools: list[tuple[Floats, int]] = []
    for profile in profiles:
        size = 1
        while pools and pools[-1][0].argmax() <= profile.argmax():
            earlier, n_earlier = pools.pop()
            profile, size = profile + earlier, size + n_earlier
        pools.append((profile, size))
    return np.concatenate([np.full(size, _GRID[profile.argmax()]) for profile, size in pools])
