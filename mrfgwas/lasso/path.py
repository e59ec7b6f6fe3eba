"""Cross-validation of the LASSO's penalty. All folds advance together, and so share each pass.

A pass over all features is the dear step, so each fit sees only a *pool*: the features whose pull
at the last pass was within reach of the penalty. The next pass checks the latest fit. If it finds a
feature that the pool should have held, the steps since the last pass are taken again with it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.compute.progress import track
from mrfgwas.lasso.features import DesignMatrix, WorkingSet, product_norms
from mrfgwas.lasso.fit import MARGIN, Fit, Model, fit_lasso, reachable, sharpen_pulls, violators

PENALTY_RATIO = 0.95  # from one step to the next
MAX_STEPS = 136  # down to a thousandth of the first penalty

_PATIENCE = 8  # steps without a new least error
_CLEAR_RISE = 2.0  # standard errors

_TOLERANCE = 1e-3  # enough to compare errors; the chosen fit is refined afterwards
_SMALLEST_POOL = 1024
_REACH = 4.0  # standard deviations of the drift in pulls since the last pass


@dataclass(frozen=True)
class LassoPath:
    penalties: Floats  # those tried; the first is the least that keeps nothing
    errors: Floats  # held-out mean squared error at each
    fit: Fit  # to the whole cohort, at the least error
    converged: bool  # in every fit

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.errors.argmin()])


class Step(NamedTuple):
    penalty: float
    model: Model
    errors: Floats  # the mean squared error of each held-out sample
    converged: bool


class Trail:
    """The fits at falling penalties in one set of training samples."""

    def __init__(
        self, design: DesignMatrix, traits: Floats, held_out: Flags, norms: Floats
    ) -> None:
        """`norms` are those of every feature's product with the traits of the training samples."""
        self._design, self._traits = design, traits
        self._train, self._test = np.flatnonzero(~held_out), np.flatnonzero(held_out)
        self._pool: Ints = np.empty(0, dtype=np.intp)
        self._missed: Ints = np.empty(0, dtype=np.intp)  # by earlier pools
        self.steps: list[Step] = []
        pulls = norms / len(self._train)
        self.latest = Fit(Model.empty(traits.shape[1]), traits[self._train], pulls, True)
        self._accept()

    @property
    def is_checked(self) -> bool:
        return self._n_checked == len(self.steps)

    @property
    def is_due(self) -> bool:
        """Whether the pools since the last pass have cost as much as another."""
        return self._n_pooled > self._design.n_features

    def step(self, penalty: float) -> None:
        pool = self._pool = self._choose_pool(penalty)
        design = self._design.take(pool).take_samples(self._train)
        start = Model(self.latest.model.rows, self._guess_coefficients()).within(pool)
        traits, pulls = self._traits[self._train], self.latest.pulls.copy()
        fit = fit_lasso(design, traits, penalty, start, pulls[pool], _TOLERANCE)
        model = fit.model.outside(pool)
        pulls[pool] = fit.pulls
        self.latest = fit._replace(model=model, pulls=pulls)
        self.steps.append(Step(penalty, model, self._held_out_errors(model), fit.converged))
        self._n_pooled += len(pool)
        if len(pool) == self._design.n_features:
            self._accept()

    def residual_in_cohort(self) -> Floats:
        """The latest residual, with zeros for the held-out samples."""
        residual = np.zeros_like(self._traits)
        residual[self._train] = self.latest.residual
        return residual

    def check(self, norms: Floats) -> None:
        """Given every feature's product with the latest residual, accept the steps or redo them."""
        pulls = norms / len(self._train)
        missed = violators(pulls, self._pool, self.steps[-1].penalty, _TOLERANCE)
        if not len(missed):
            self.latest = self.latest._replace(pulls=pulls)
            self._accept()
            return
        self._missed = np.union1d(self._missed, missed)
        self.steps, doubtful = self.steps[: self._n_checked], self.steps[self._n_checked :]
        self.latest = self._checked
        for step in doubtful:
            self.step(step.penalty)

    def _accept(self) -> None:
        self._checked, self._n_checked, self._n_pooled = self.latest, len(self.steps), 0
        pulls, rank = self.latest.pulls, _SMALLEST_POOL
        self._floor = np.partition(pulls, -rank)[-rank] if len(pulls) > 2 * rank else 0

    def _choose_pool(self, penalty: float) -> Ints:
        # The standard deviation of the change in pull of a feature unrelated to the model.
        moved = self.latest.residual - self._checked.residual
        drift = np.sqrt(np.mean(moved**2) / len(moved))
        floor = min(self._floor, (1 - MARGIN) * penalty - _REACH * drift)
        needed = np.concatenate([self.latest.model.rows, self._missed])
        return reachable(needed, self._checked.pulls, floor)

    def _guess_coefficients(self) -> Floats:
        """Repeat the last step's change, which saves about a third of the descent."""
        model = self.latest.model
        if len(self.steps) < 2:
            return model.coefficients
        earlier = self.steps[-2].model.on(model.rows)
        was_active = earlier.any(axis=1, keepdims=True)
        return model.coefficients + (model.coefficients - earlier) * was_active

    def _held_out_errors(self, model: Model) -> Floats:
        errors = self._traits[self._test]
        if len(errors) and len(model.rows):
            features = WorkingSet(self._design.take(model.rows).take_samples(self._test))
            errors -= features.predict(model.coefficients)
        return np.mean(errors**2, axis=1)


def cross_validate(design: DesignMatrix, traits: Floats, fold_of: Ints, at_most: int) -> LassoPath:
    """Lower the penalty until the error turns, or `at_most` features (unless 0) are active."""
    with track("Cross-validating the LASSO", None) as advance:
        rough = design.roughly()
        trails = _start_trails(rough, traits, fold_of)
        *folds, whole = trails
        empty = whole.latest._replace(pulls=sharpen_pulls(design, traits, whole.latest.pulls))
        largest = float(empty.pulls.max(initial=0))
        if largest == 0:  # the traits or all the features are constant
            return LassoPath(np.zeros(1), np.array([np.mean(traits**2)]), empty, True)

        def is_finished() -> bool:
            is_full = 0 < at_most <= len(whole.latest.model.rows)
            return is_full or len(whole.steps) == MAX_STEPS or _has_turned(_errors(folds))

        while not is_finished():
            while not is_finished() and not any(trail.is_due for trail in trails):
                penalty = largest * PENALTY_RATIO ** len(whole.steps)
                list(thread_map(partial(Trail.step, penalty=penalty), trails))
                advance(1)
            _verify(rough, trails)

        penalties = np.array([step.penalty for step in whole.steps])
        errors = _errors(folds).mean(axis=1)
        fit = _refine(design, traits, whole, best) if (best := int(errors.argmin())) else empty
    converged = fit.converged and all(step.converged for trail in trails for step in trail.steps)
    return LassoPath(penalties, errors, fit, converged)


def _start_trails(design: DesignMatrix, traits: Floats, fold_of: Ints) -> list[Trail]:
    """One for each fold, then one that holds out nothing."""
    n_folds = fold_of.max() + 1
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(n_folds)]

    def products(block: DesignMatrix) -> Floats:
        # Each fold's product is the total less that of its held-out samples: one pass for all.
        parts = np.zeros((n_folds + 1, block.n_features, traits.shape[1]), dtype=np.float32)
        for fold, samples in enumerate(held_out):
            parts[fold] = block.take_samples(samples).times(traits[samples])
        return np.subtract(parts.sum(axis=0), parts, out=parts).swapaxes(0, 1)

    norms = product_norms(design, products).T
    return [Trail(design, traits, fold_of == fold, norms[fold]) for fold in range(n_folds + 1)]


def _errors(folds: list[Trail]) -> Floats:
    """Each sample's error when held out: (n_steps, n_samples)."""
    return np.hstack([[step.errors for step in fold.steps] for fold in folds], dtype=np.float64)


def _has_turned(errors: Floats) -> bool:
    """Whether the mean error has clearly risen from its least, or has long failed to fall."""
    if len(errors) < 2:
        return False
    best = int(errors.mean(axis=1).argmin())
    rise = errors[-1] - errors[best]
    is_clear = rise.mean() > _CLEAR_RISE * rise.std() / np.sqrt(len(rise))
    return bool(is_clear) or len(errors) - best > _PATIENCE


def _verify(design: DesignMatrix, trails: list[Trail]) -> None:
    """Check the latest fits against every feature, in shared passes, until all of them hold."""
    while unchecked := [trail for trail in trails if not trail.is_checked]:
        norms = _residual_norms(design, unchecked)
        list(thread_map(lambda pair: Trail.check(*pair), zip(unchecked, norms.T, strict=True)))


def _residual_norms(design: DesignMatrix, trails: list[Trail]) -> Floats:
    residuals = np.hstack([trail.residual_in_cohort() for trail in trails])
    return product_norms(
        design, lambda block: block.times(residuals).reshape(block.n_features, len(trails), -1)
    )


def _refine(design: DesignMatrix, traits: Floats, whole: Trail, best: int) -> Fit:
    """Solve the best step closely. Starting with all that entered later spares a second pass."""
    penalty, model, _, _ = whole.steps[best]
    pulls = whole.latest.pulls * (penalty / whole.steps[-1].penalty)
    return fit_lasso(design, traits, penalty, model, pulls)
