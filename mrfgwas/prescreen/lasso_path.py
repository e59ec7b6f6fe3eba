"""The LASSO's path of falling penalties, followed in every fold and in the whole cohort at once.

A pass over all features is the dear step, so each fit sees only a *pool*: the features whose pull
at the last pass was within reach of the penalty. One pass then checks the latest fits of all
folds together. Where it finds a feature that a pool should have held, that stretch is done again.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrfgwas.arrays import Flags, Floats, Ints
from mrfgwas.parallel import thread_map
from mrfgwas.prescreen.lasso_design import Design
from mrfgwas.prescreen.lasso_fit import Fit, Model, fit_lasso, violators
from mrfgwas.progress import track

PENALTY_RATIO = 0.95  # from one step to the next
MAX_STEPS = 136  # down to a thousandth of the first penalty

_TOLERANCE = 2e-3  # enough to compare errors; the chosen fit is refined afterwards
_PATIENCE = 8  # steps without a new least error
_CLEAR_RISE = 2.0  # standard errors
_SMALLEST_POOL = 1024
_REACH = 4.0  # standard deviations of the drift in a pull


@dataclass(frozen=True)
class LassoPath:
    penalties: Floats  # those tried; the first is the least that keeps nothing
    errors: Floats  # held-out mean squared error at each
    model: Model  # the whole cohort's, at the least error
    pulls: Floats  # the whole cohort's: exact if `model` is empty, otherwise of a nearby fit
    converged: bool

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.errors.argmin()])


def cross_validate(design: Design, traits: Floats, fold_of: Ints, at_most: int) -> LassoPath:
    """Lower the penalty until the error turns, or `at_most` features (unless 0) are active."""
    folds = [_Trail(design, traits, fold_of == fold) for fold in range(fold_of.max() + 1)]
    whole = _Trail(design, traits, np.zeros(len(traits), dtype=bool))
    trails = [*folds, whole]

    def errors_by_sample() -> Floats:
        return np.hstack([np.array(fold.errors) for fold in folds])

    def finished() -> bool:
        return 0 < at_most <= len(whole.latest.model.rows) or _has_turned(errors_by_sample())

    with track("Cross-validating the LASSO", None) as advance:
        _verify(design, trails)
        first_pulls = whole.latest.pulls
        largest = float(first_pulls.max(initial=0))
        if largest == 0:  # constant traits or features
            errors = np.array([np.mean(traits**2)])
            return LassoPath(np.zeros(1), errors, whole.latest.model, first_pulls, True)
        for step in range(MAX_STEPS):
            list(thread_map(partial(_Trail.step, penalty=largest * PENALTY_RATIO**step), trails))
            advance(1)
            if finished() or step == MAX_STEPS - 1 or any(trail.is_due for trail in trails):
                _verify(design, trails)
                if finished():
                    break
    errors = errors_by_sample().mean(axis=1, dtype=np.float64)
    best = errors.argmin()
    # Rounding can leave a trace of the strongest feature at the very penalty that excludes it.
    model = whole.models[best] if best else Model.empty(traits.shape[1])
    pulls = whole.latest.pulls if best else first_pulls
    converged = all(all(trail.converged) for trail in trails)
    return LassoPath(np.array(whole.penalties), errors, model, pulls, converged)


def _has_turned(errors: Floats) -> bool:
    """From errors (n_steps, n_samples): has the mean long failed to fall, or clearly risen?"""
    best = int(errors.mean(axis=1, dtype=np.float64).argmin())
    rise = errors[-1] - errors[best]
    clear = rise.mean() > _CLEAR_RISE * rise.std() / np.sqrt(len(rise))
    return bool(clear) or len(errors) - best > _PATIENCE


def _verify(design: Design, trails: list["_Trail"]) -> None:
    """Check the latest fits against every feature, in shared passes, until all of them hold."""
    while unchecked := [trail for trail in trails if not trail.is_checked]:
        residuals = np.stack([trail.residual_in_cohort() for trail in unchecked], axis=1)
        norms = design.product_norms(residuals)
        list(thread_map(lambda pair: pair[0].check(pair[1]), zip(unchecked, norms.T, strict=True)))


class _Trail:
    """The fits so far in one set of training samples."""

    def __init__(self, design: Design, traits: Floats, held_out: Flags) -> None:
        self._design, self._traits = design, traits
        self._train, self._test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
        self.penalties: list[float] = []
        self.models: list[Model] = []
        self.errors: list[Floats] = []  # of each held-out sample
        self.converged: list[bool] = []
        unknown = np.zeros(design.n_features, dtype=np.float32)
        self.latest = Fit(Model.empty(traits.shape[1]), traits[self._train], unknown, True)
        self.is_checked = False
        self._pool = np.arange(design.n_features)
        self._missed = np.empty(0, dtype=np.intp)
        self._checked, self._n_checked, self._n_measured = self.latest, 0, 0
        self._floor = 0.0

    @property
    def is_due(self) -> bool:
        """Whether the pools since the last pass have cost as much as another."""
        return self._n_measured > self._design.n_features

    def step(self, penalty: float) -> None:
        pool, (model, _, pulls, _) = self._choose_pool(penalty), self.latest
        start = replace(model, rows=np.searchsorted(pool, model.rows))
        design, traits = self._design.take(pool, self._train), self._traits[self._train]
        fit = fit_lasso(design, traits, penalty, start, pulls[pool], _TOLERANCE)
        model, pulls = replace(fit.model, rows=pool[fit.model.rows]), pulls.copy()
        pulls[pool] = fit.pulls
        self.latest = fit._replace(model=model, pulls=pulls)
        self.penalties.append(penalty)
        self.models.append(model)
        self.errors.append(self._held_out_errors(model))
        self.converged.append(fit.converged)
        self._pool, self.is_checked = pool, False
        self._n_measured += len(pool)
        if len(pool) == self._design.n_features:
            self._accept()

    def residual_in_cohort(self) -> Floats:
        residual = np.zeros_like(self._traits)
        residual[self._train] = self.latest.residual
        return residual

    def check(self, norms: Floats) -> None:
        """Given every feature's product with the latest residual, accept the stretch or redo it."""
        pulls = norms / len(self._train)
        stretch = self.penalties[self._n_checked :]
        if not stretch or not len(missed := violators(pulls, self._pool, stretch[-1], _TOLERANCE)):
            self.latest = self.latest._replace(pulls=pulls)
            self._accept()
            return
        self._missed = np.union1d(self._missed, missed)
        self.latest = self._checked
        for record in self.penalties, self.models, self.errors, self.converged:
            del record[self._n_checked :]
        for penalty in stretch:
            self.step(penalty)

    def _accept(self) -> None:
        self.is_checked, self._n_measured = True, 0
        self._checked, self._n_checked = self.latest, len(self.penalties)
        pulls = self.latest.pulls
        spare = len(pulls) - _SMALLEST_POOL
        self._floor = float(np.partition(pulls, spare)[spare]) if spare > _SMALLEST_POOL else 0.0

    def _choose_pool(self, penalty: float) -> Ints:
        # The standard deviation of the change in pull of a feature unrelated to the model.
        moved = self.latest.residual - self._checked.residual
        drift = np.sqrt(np.mean(moved**2) / len(moved))
        floor = min(self._floor, PENALTY_RATIO * penalty - _REACH * drift)
        within_reach = self._checked.pulls >= floor
        within_reach[self.latest.model.rows] = within_reach[self._missed] = True
        if 2 * np.count_nonzero(within_reach) > len(within_reach):
            within_reach[:] = True  # which is a pass of its own
        return np.flatnonzero(within_reach)

    def _held_out_errors(self, model: Model) -> Floats:
        errors = self._traits[self._test]
        if len(errors) and len(model.rows):
            errors -= self._design.take(model.rows, self._test).dense().T @ model.coefficients
        return np.mean(errors**2, axis=1)
