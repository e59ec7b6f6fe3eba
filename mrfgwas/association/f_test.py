"""The p-value of one predictor against many traits."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from mrfgwas.compute.arrays import Floats, Ints

# Clear of the subnormal numbers, which R, awk and spreadsheets may read as 0 or as text.
SMALLEST_P = 1e-300

_HIGH_INFLATION = 1.1
_INFLATION_ERROR = 2.33  # the standard error of the factor, times the root of the number of tests


def p_value(r2: ArrayLike, n_directions: int, dof: int) -> Floats:
    """The tail of Rao's F, exact for one predictor, from its squared canonical correlation.

    `dof` is the number of samples less the intercept and the covariates.
    """
    tail = special.betainc((dof - n_directions) / 2, n_directions / 2, 1 - np.clip(r2, 0, 1))
    return np.maximum(tail, SMALLEST_P)


def r2_at(p: ArrayLike, n_directions: int, dof: int) -> Floats:
    """The inverse of `p_value`, which spares working it out for columns that fall short."""
    return special.betainccinv(n_directions / 2, (dof - n_directions) / 2, np.minimum(p, 1))


def smallest(p: Floats, most: int, below: float) -> Ints:
    """The places of up to `most` p-values below a limit, the smallest first."""
    places = np.flatnonzero(p < below)
    return places[np.argsort(p[places], kind="stable")[:most]]


def inflation_of(p: Floats) -> float | None:
    """The genomic inflation factor; None if nothing was tested."""
    tested = p[~np.isnan(p)]
    if not len(tested):
        return None
    return float(special.chdtri(1, np.median(tested)) / special.chdtri(1, 0.5))


def is_inflated(inflation: float, n_tests: int) -> bool:
    return inflation > max(_HIGH_INFLATION, 1 + 3 * _INFLATION_ERROR / n_tests**0.5)
