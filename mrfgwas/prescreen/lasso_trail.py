"""The LASSO's fits at falling penalties in one set of training samples.

A pass over all features is the dear step, so each fit sees only a *pool*: the features whose pull
at the last pass was within reach of the penalty. The next pass checks the latest fit. If it finds a
feature that the pool should have held, the steps since the last pass are taken again with it.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.arrays import Flags, Floats, Ints
from mrfgwas.prescreen.lasso_design import Design
from mrfgwas.prescreen.lasso_fit import MARGIN, Fit, Model, fit_lasso, reachable, violators

_TOLERANCE = 1e-3  # enough to compare errors; the chosen fit is refined afterwards
_SMALLEST_POOL = 1024
_REACH = 4.0  # standard deviations of the drift in pulls since the last pass


class Step(NamedTuple):
    penalty: float
    model: Model
    errors: Floats  # the mean squared error of each held-out sample
    converged: bool


class Trail:
    def __init__(self, design: Design, traits: Floats, held_out: Flags, norms: Floats) -> None:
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
            features = self._design.take(model.rows).take_samples(self._test).dense()
            errors -= features.T @ model.coefficients
        return np.mean(errors**2, axis=1)
