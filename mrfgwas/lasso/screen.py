"""The pre-screen: a multi-response LASSO at the penalty of least cross-validated error."""

from dataclasses import dataclass

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.seeds import random_stream
from mrfgwas.errors import InputError
from mrfgwas.forest.residuals import whiten_again
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.lasso.features import standardise
from mrfgwas.lasso.fit import measure_pulls, sharpen_pulls
from mrfgwas.lasso.path import cross_validate
from mrfgwas.traits.adjust import regress_out

_TIED = 1 - 1e-5  # pulls that differ by float32 rounding alone


@dataclass(frozen=True)
class LassoScreen:
    kept: Ints  # rising rows of the features; may be empty
    n_active: int  # features with an effect and their duplicates, before the floor and the cap
    penalty: float  # scikit-learn's alpha
    converged: bool  # in every fit; the caller reports it if not
    norms: Floats  # (n_features,): the norm of each feature's effects, 0 if inactive
    penalties: Floats  # those tried
    errors: Floats  # the cross-validated mean squared error at each


def lasso_screen(
    features: PackedGenotypes | Floats,
    traits: Floats,
    basis: Floats,
    *,
    folds: int,
    at_least: int,
    at_most: int,
    seed: int,
    whitened: bool = False,
) -> LassoScreen:
    """Keep the active features, within a floor and a cap (`at_most` of 0 sets none).

    `features` has one row for each feature, and a missing call counts as the variant's mean.
    Features and `traits` (n_samples, n_traits) are adjusted for `basis`, the orthonormal covariates
    with the intercept. The cap drops the smallest effects. The floor adds the features that
    correlate most with the residual. If the traits come `whitened`, so is the residual: or a weak
    feature would be lost where it acts in the same direction as strong ones.
    """
    fold_of = assign_folds(len(traits), folds, seed)
    design = standardise(features, basis)
    traits = regress_out(basis, traits)
    unit = float(np.sqrt(np.mean(traits**2))) or 1.0  # keeps any units within float32's range
    traits = np.ascontiguousarray(traits / unit, dtype=np.float32)

    path = cross_validate(design, traits, fold_of, at_most)
    model, pulls = path.fit.model, path.fit.pulls
    norms = np.zeros(design.n_features)
    norms[model.rows] = unit * np.linalg.norm(model.coefficients, axis=1).astype(np.float64)
    # An effect can be shared in any way among duplicates, so all that pull as hard count as active.
    is_active = pulls >= _TIED * pulls[model.rows].min(initial=np.inf)
    n_active = int(np.count_nonzero(is_active))
    n_kept = min(max(n_active, at_least), at_most or design.n_features)
    if whitened and 0 < n_active < n_kept:
        residual = whiten_again(path.fit.residual).astype(np.float32)
        pulls = sharpen_pulls(design, residual, measure_pulls(design.roughly(), residual))
        pulls[is_active] = np.inf
    return LassoScreen(
        kept=_strongest(norms, pulls, n_kept),
        n_active=n_active,
        penalty=unit * path.penalty,
        converged=path.converged,
        norms=norms,
        penalties=unit * path.penalties,
        errors=unit**2 * path.errors,
    )


def assign_folds(n_samples: int, folds: int, seed: int) -> Ints:
    if n_samples < folds:
        raise InputError(
            f"{n_samples} samples are too few for {folds} folds of cross-validation; "
            "lower --cv-folds, or use --prescreen none"
        )
    return random_stream(seed, "folds").permutation(n_samples) % folds


def _strongest(norms: Floats, pulls: Floats, count: int) -> Ints:
    """Active features by their effect, then the rest by their pull; on a tie, the first."""
    if not 0 < count < len(norms):
        return np.arange(min(count, len(norms)))
    contenders = np.flatnonzero((norms > 0) | (pulls >= np.partition(pulls, -count)[-count]))
    order = np.lexsort((-pulls[contenders], -norms[contenders]))
    return np.sort(contenders[order[:count]])
