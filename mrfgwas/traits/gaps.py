"""Missing trait values.

Each is replaced by its expectation given the sample's covariates and other traits. Genotypes and
relatives take no part, so a variant without an effect has none on the filled table either.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import spans

_MOST_ITERATIONS = 100
_SETTLED = 1e-5  # standard deviations
# Added to the traits' correlation matrix. The first lets a copy of a trait fill its gaps exactly;
# the second is for traits too many to have their correlations estimated.
_RIDGE, _RIDGE_FOR_MANY = 1e-8, 0.1
_VALUES_AT_ONCE = 2**22
_MOST_PATTERN_AXES = 5


class _Gaps(NamedTuple):
    """Samples that each lack the same number of traits."""

    samples: Ints
    patterns: Ints  # (n_patterns, n_lacking): the distinct sets of traits lacking
    pattern_of: Ints  # for each sample


def fill_gaps(traits: Floats, basis: Floats) -> Floats:
    """Fit a multivariate regression on the orthonormal `basis` by EM, and fill NaNs from it."""
    missing = np.isnan(traits)
    if not missing.any():
        return traits
    filled = np.column_stack([_filled_alone(column, basis) for column in traits.T])
    spread = (filled - basis @ (basis.T @ filled)).std(axis=0)
    varies = spread > 1e-7 * filled.std(axis=0)
    if missing[:, varies].any():
        centre, unit = filled[:, varies].mean(axis=0), spread[varies]
        standard = _maximise((filled[:, varies] - centre) / unit, missing[:, varies], basis)
        filled[:, varies] = centre + unit * standard
    return np.where(missing, filled, traits)


def pattern_axes(missing: Flags) -> Floats:
    """The leading ways in which samples differ in their gaps: (n_samples, few)."""
    flags = missing[:, missing.any(axis=0)].astype(np.float64)
    flags -= flags.mean(axis=0)
    return flags @ np.linalg.eigh(flags.T @ flags)[1][:, ::-1][:, :_MOST_PATTERN_AXES]


def _filled_alone(values: Floats, basis: Floats) -> Floats:
    known = ~np.isnan(values)
    if known.all():
        return values
    if not known.any():
        return np.zeros(len(values))
    first = values[known][0]  # so that a constant trait stays exactly constant
    slopes = np.linalg.lstsq(basis[known], values[known] - first, rcond=1e-7)[0]
    return np.where(known, values, first + basis @ slopes)


def _maximise(values: Floats, missing: Flags, basis: Floats) -> Floats:
    n_samples, n_traits = values.shape
    fewest_known = n_samples - missing.sum(axis=0).max() - basis.shape[1]
    ridge = _RIDGE if fewest_known > 2 * n_traits else _RIDGE_FOR_MANY
    batches = list(_batches(missing))
    unseen = np.zeros((n_traits, n_traits))  # the scatter of the missing values about their fill
    for _ in range(_MOST_ITERATIONS):
        fitted = basis @ (basis.T @ values)
        residuals = values - fitted
        covariance = (residuals.T @ residuals + unseen) / n_samples
        precision = np.linalg.inv(covariance + ridge * np.eye(n_traits))
        pulls = np.where(missing, 0, residuals) @ precision
        before, unseen = values[missing], np.zeros_like(unseen)
        for samples, patterns, pattern_of in batches:
            pairs = patterns[:, :, None], patterns[:, None, :]
            conditional = np.linalg.inv(precision[pairs])
            np.add.at(unseen, pairs, conditional * np.bincount(pattern_of)[:, None, None])
            cells = samples[:, None], patterns[pattern_of]
            shift = np.einsum("sij,sj->si", conditional[pattern_of], pulls[cells])
            values[cells] = fitted[cells] - shift
        if np.abs(values[missing] - before).max() < _SETTLED:
            break
    return values


def _batches(missing: Flags) -> Iterator[_Gaps]:
    n_lacking = missing.sum(axis=1)
    for count in np.unique(n_lacking[n_lacking > 0]).tolist():
        alike = np.flatnonzero(n_lacking == count)
        for span in spans(len(alike), max(1, _VALUES_AT_ONCE // count**2)):
            lacking = np.nonzero(missing[alike[span]])[1].reshape(-1, count)
            yield _Gaps(alike[span], *np.unique(lacking, axis=0, return_inverse=True))
