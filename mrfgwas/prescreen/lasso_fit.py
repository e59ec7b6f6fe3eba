"""The multi-response LASSO at one penalty, with the objective of scikit-learn's MultiTaskLasso:

    |Y - X B|^2 / (2 n) + penalty x (sum of the norms of B's rows)

A feature's *pull* is the norm of its covariance with the residual. At the optimum it equals the
penalty in active features and is no larger in the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mrfgwas.arrays import Floats, Ints
from mrfgwas.prescreen.lasso_descent import descend
from mrfgwas.prescreen.lasso_design import Design, product_norms

TOLERANCE = 1e-4  # on pulls, relative to the penalty; the objective's error is near its square
MARGIN = 0.05  # pools reach this share below the penalty, since a fit moves the pulls

_MAX_ROUNDS = 100
_NEAR = 0.99  # features whose pull is this near the penalty join too, which often saves a round
_FEWEST_NEWCOMERS = 1024


@dataclass(frozen=True)
class Model:
    rows: Ints  # the active features, rising
    coefficients: Floats  # (len(rows), n_traits)

    @classmethod
    def empty(cls, n_traits: int) -> Self:
        return cls(np.empty(0, dtype=np.intp), np.empty((0, n_traits), dtype=np.float32))

    def on(self, rows: Ints) -> Floats:
        """The coefficients of `rows`, with zeros for those that are inactive."""
        coefficients = np.zeros((len(rows), self.coefficients.shape[1]), dtype=np.float32)
        _, wanted, held = np.intersect1d(rows, self.rows, assume_unique=True, return_indices=True)
        coefficients[wanted] = self.coefficients[held]
        return coefficients

    def within(self, pool: Ints) -> Self:
        """The same model, with rows numbered by their place in `pool`. `outside` undoes it."""
        return replace(self, rows=np.searchsorted(pool, self.rows))

    def outside(self, pool: Ints) -> Self:
        return replace(self, rows=pool[self.rows])


class Fit(NamedTuple):
    model: Model
    residual: Floats  # (n_samples, n_traits)
    pulls: Floats  # (n_features,)
    converged: bool


def measure_pulls(design: Design, residual: Floats) -> Floats:
    return product_norms(design, lambda block: block.times(residual)) / len(residual)


def fit_lasso(
    design: Design,
    traits: Floats,
    penalty: float,
    start: Model | None = None,
    pulls: Floats | None = None,
    tolerance: float = TOLERANCE,
) -> Fit:
    """Solve on a working set until no feature of `design` outside it pulls above the penalty.

    `start` and `pulls`, from a nearby fit, only save time. `traits` are float32.
    """
    model = start or Model.empty(traits.shape[1])
    pulls = measure_pulls(design, traits) if pulls is None else pulls
    for _ in range(_MAX_ROUNDS):
        working = _working_set(model.rows, pulls, penalty)
        pool = reachable(model.rows, pulls, (1 - MARGIN) * penalty)
        if len(pool) < len(pulls) and len(violators(pulls, working, penalty, tolerance)):
            # Several rounds lie ahead. Within a pool, each is checked at a fraction of the cost.
            inner = design.take(pool), traits, penalty, model.within(pool), pulls[pool], tolerance
            model, residual, _, settled = fit_lasso(*inner)
            model, working = model.outside(pool), pool
        else:
            coefficients, features = model.on(working), design.take(working).dense()
            threshold = penalty * len(traits)
            residual, settled = descend(features, traits, coefficients, threshold, tolerance)
            active = coefficients.any(axis=1)
            model = Model(working[active], coefficients[active])
        pulls = measure_pulls(design, residual)
        if not len(violators(pulls, working, penalty, tolerance)):
            return Fit(model, residual, pulls, settled)
    return Fit(model, residual, pulls, False)


def reachable(needed: Ints, pulls: Floats, floor: float) -> Ints:
    """A pool of the `needed` features and those that pull above `floor`."""
    chosen = pulls >= floor
    chosen[needed] = True
    if 2 * np.count_nonzero(chosen) > len(chosen):
        return np.arange(len(chosen))  # the rest cost less now than a pass would later
    return np.flatnonzero(chosen)


def violators(pulls: Floats, considered: Ints, penalty: float, tolerance: float) -> Ints:
    """The features that were not considered, and should have been."""
    above = pulls > penalty * (1 + tolerance)
    above[considered] = False
    return np.flatnonzero(above)


def _working_set(active: Ints, pulls: Floats, penalty: float) -> Ints:
    wanted = pulls > _NEAR * penalty
    wanted[active] = False
    newcomers = np.flatnonzero(wanted)
    room = max(_FEWEST_NEWCOMERS, 4 * len(active))
    if len(newcomers) > room:
        newcomers = newcomers[np.argsort(-pulls[newcomers], kind="stable")[:room]]
    return np.sort(np.concatenate([active, newcomers]))
