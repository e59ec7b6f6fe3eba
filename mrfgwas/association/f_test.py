"""The p-value of one predictor against many traits, and its guard."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrfgwas.association.hubs import coded
from mrfgwas.association.saddlepoint import tilted_deviance
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.matrix import MISSING

# Clear of the subnormal numbers, which R, awk and spreadsheets may read as 0 or as text.
SMALLEST_P = 1e-300
_FEWEST_IN_CLASS = 5


def p_value(r2: ArrayLike, n_directions: int, dof: int) -> Floats:
    """The tail of Rao's F, exact for one predictor, from its squared canonical correlation.

    `dof` is the number of samples less the intercept and the covariates.
    """
    tail = special.betainc((dof - n_directions) / 2, n_directions / 2, 1 - np.clip(r2, 0, 1))
    return np.maximum(tail, SMALLEST_P)


def smallest(p: Floats, most: int, below: float) -> Ints:
    """The places of up to `most` p-values below a limit, the smallest first."""
    places = np.flatnonzero(p < below)
    return places[np.argsort(p[places], kind="stable")[:most]]


def has_three_classes(counts: Ints) -> Flags:
    """With two classes, or next to none in the third, every coding is the additive one."""
    return counts[..., :MISSING].min(axis=-1) >= _FEWEST_IN_CLASS


def guard_level(n_variants: int) -> float:
    """P-values below this are guarded. None above it survives the correction for all variants."""
    return max(1e-3, 1 / n_variants)


def guarded_r2(calls: Ints, values: Floats, trait: Floats, basis: Floats) -> float:
    """The r2 that would be as surprising with normal traits as these calls are with `trait`.

    `trait` is the combination of traits that best fits the calls, and is orthogonal to `basis`.
    `values` gives each of the three calls 0, 1 or 2. Samples without a call take no part.
    """
    called = calls != MISSING
    chances = np.zeros((len(calls), 3))
    for value in np.unique(values):
        flags = (values == value).astype(np.float64)
        share = flags[calls[called]].mean()
        # Covariates such as ancestry make a class likelier in some samples than in others.
        fitted = share + basis @ (basis.T @ coded(calls, flags))
        chances[:, int(value)] = np.maximum(fitted, share / 20)
    chances = chances[called] / chances[called].sum(axis=1, keepdims=True)
    deviance = tilted_deviance(values[calls[called]], chances, trait[called])
    return float(-np.expm1(-deviance / (len(basis) - basis.shape[1])))
