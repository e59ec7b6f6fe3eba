"""Cross-validation of the LASSO's penalty. All folds advance together, and so share each pass."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mrfgwas.arrays import Floats, Ints
from mrfgwas.parallel import thread_map
from mrfgwas.prescreen.lasso_design import Design, product_norms
from mrfgwas.prescreen.lasso_fit import Fit, fit_lasso
from mrfgwas.prescreen.lasso_trail import Trail
from mrfgwas.progress import track

PENALTY_RATIO = 0.95  # from one step to the next
MAX_STEPS = 136  # down to a thousandth of the first penalty

_PATIENCE = 8  # steps without a new least error
_CLEAR_RISE = 2.0  # standard errors


@dataclass(frozen=True)
class LassoPath:
    penalties: Floats  # those tried; the first is the least that keeps nothing
    errors: Floats  # held-out mean squared error at each
    fit: Fit  # to the whole cohort, at the least error
    converged: bool  # in every fit

    @property
    def penalty(self) -> float:
        return float(self.penalties[self.errors.argmin()])


def cross_validate(design: Design, traits: Floats, fold_of: Ints, at_most: int) -> LassoPath:
    """Lower the penalty until the error turns, or `at_most` features (unless 0) are active."""
    with track("Cross-validating the LASSO", None) as advance:
        trails = _start_trails(design, traits, fold_of)
        *folds, whole = trails
        empty = whole.latest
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
            _verify(design, trails)

        penalties = np.array([step.penalty for step in whole.steps])
        errors = _errors(folds).mean(axis=1)
        fit = _refine(design, traits, whole, best) if (best := int(errors.argmin())) else empty
    converged = fit.converged and all(step.converged for trail in trails for step in trail.steps)
    return LassoPath(penalties, errors, fit, converged)


def _start_trails(design: Design, traits: Floats, fold_of: Ints) -> list[Trail]:
    """One for each fold, then one that holds out nothing."""
    n_folds = fold_of.max() + 1
    held_out = [np.flatnonzero(fold_of == fold) for fold in range(n_folds)]

    def products(block: Design) -> Floats:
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


def _verify(design: Design, trails: list[Trail]) -> None:
    """Check the latest fits against every feature, in shared passes, until all of them hold."""
    while unchecked := [trail for trail in trails if not trail.is_checked]:
        norms = _residual_norms(design, unchecked)
        list(thread_map(lambda pair: Trail.check(*pair), zip(unchecked, norms.T, strict=True)))


def _residual_norms(design: Design, trails: list[Trail]) -> Floats:
    residuals = np.hstack([trail.residual_in_cohort() for trail in trails])
    return product_norms(
        design, lambda block: block.times(residuals).reshape(block.n_features, len(trails), -1)
    )


def _refine(design: Design, traits: Floats, whole: Trail, best: int) -> Fit:
    """Solve the best step closely. Starting with all that entered later spares a second pass."""
    penalty, model, _, _ = whole.steps[best]
    pulls = whole.latest.pulls * (penalty / whole.steps[-1].penalty)
    return fit_lasso(design, traits, penalty, model, pulls)
