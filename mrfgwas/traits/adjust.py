"""Make traits ready for analysis: transform them, regress covariates out, and whiten."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.errors import InputError, first_few
from mrfgwas.traits.gaps import fill_gaps, pattern_axes

log = logging.getLogger(__name__)

# A column that keeps less than this share of its length lies in the span of the others.
_NEGLIGIBLE_LENGTH = 1e-7
# Directions of the traits' correlation matrix below this variance hold only rounding error.
_NEGLIGIBLE_VARIANCE = 1e-6
# The chance that a cohort with normal traits has any sample named as an outlier.
_OUTLIER_RATE = 1e-4


@dataclass(frozen=True)
class AdjustedTraits:
    """One row a sample. Columns keep the traits' order, and a constant trait's is zero."""

    residuals: Floats  # (n_samples, n_traits): transformed, less the covariates' fit
    measured: Floats  # (n_samples, n_traits): as given, NaN where missing
    whitened: Floats  # (n_samples, n_traits): uncorrelated, with unit variance at full rank
    axes: Floats  # (n_samples, n_directions): an orthonormal basis of `whitened`
    basis: Floats  # (n_samples, 1 + n_covariates): orthonormal, the intercept first
    gap_axes: Floats  # (n_samples, few): how samples differ in the traits that they lack
    outliers: Ints  # samples, the most extreme first
    constant_traits: Ints
    redundant_covariates: Ints

    @property
    def dof(self) -> int:
        """The degrees of freedom that the covariates leave."""
        return len(self.basis) - self.basis.shape[1]

    @property
    def standardised(self) -> Floats:
        return _unit_columns(self.residuals) * np.sqrt(self.dof)

    def with_residuals(self, residuals: Floats) -> Self:
        """Other values for the same samples, adjusted and whitened again."""
        residuals = _residuals(self.basis, residuals) * self.residuals.any(axis=0)
        most = min(self.axes.shape[1], self.dof // 2)
        axes, rotation = principal_axes(_unit_columns(residuals), most)
        whitened = axes @ rotation * np.sqrt(self.dof)
        return replace(self, residuals=residuals, whitened=whitened, axes=axes)

    def adjusted_for(self, covariates: Floats) -> Self:
        """The same object, if they add nothing to those that it has or would leave nothing."""
        basis, _ = extend_basis(self.basis, covariates)
        if basis.shape == self.basis.shape or len(basis) - basis.shape[1] < 3:
            return self
        adjusted = replace(self, basis=basis).with_residuals(self.residuals)
        return adjusted if adjusted.axes.size else self


def adjust_traits(
    traits: Floats,
    covariates: Floats | None = None,
    transform: str = "none",
    *,
    sample_names: Sequence[str] | None = None,
    trait_names: Sequence[str] | None = None,
    covariate_names: Sequence[str] | None = None,
) -> AdjustedTraits:
    """Adjust traits (n_samples, n_traits), NaN where missing. The names serve only the warnings."""
    given = np.ascontiguousarray(traits, dtype=np.float64)
    n_samples = len(given)
    covariates = np.empty((n_samples, 0)) if covariates is None else np.asarray(covariates, float)
    if np.isinf(given).any() or not np.isfinite(covariates).all():
        raise InputError("traits and covariates must be finite. Drop the samples that lack them.")
    basis, redundant = _covariate_basis(covariates)
    dof = n_samples - basis.shape[1]

    untransformed = _residuals(basis, fill_gaps(given, basis))
    ranked = transform == "rank-normal"
    residuals = _residuals(basis, fill_gaps(rank_normal(given), basis)) if ranked else untransformed
    residuals = residuals * untransformed.any(axis=0)  # ranks of a covariate's copy are no trait
    constant = np.flatnonzero(~residuals.any(axis=0))
    if len(constant) == given.shape[1]:
        raise InputError(
            "no trait varies once the covariates are regressed out. Check that the traits are "
            "not constant in these samples, and that --covar does not hold the traits themselves."
        )
    axes, rotation = principal_axes(_unit_columns(residuals), most=dof // 2)
    whitened = axes @ rotation * np.sqrt(dof)
    adjusted = AdjustedTraits(
        residuals=residuals,
        measured=given,
        whitened=whitened,
        axes=axes,
        basis=basis,
        gap_axes=pattern_axes(np.isnan(given)),
        outliers=_outliers(axes, dof),
        constant_traits=constant,
        redundant_covariates=redundant,
    )
    _warn_of_dropped_columns(adjusted, trait_names, covariate_names)
    _warn_of_outliers(adjusted.outliers, sample_names, ranked)
    return adjusted


def rank_normal(traits: Floats) -> Floats:
    """Replace each column by the normal quantiles of its ranks. Ties share their mean rank."""
    shares = np.full_like(traits, np.nan)
    for column, values in enumerate(traits.T):
        known = ~np.isnan(values)
        _, level, counts = np.unique(values[known], return_inverse=True, return_counts=True)
        shares[known, column] = (np.cumsum(counts) - counts / 2)[level] / len(level)
    return special.ndtri(shares)


def regress_out(basis: Floats, values: Floats) -> Floats:
    return values - basis @ (basis.T @ values)


def extend_basis(basis: Floats, columns: Floats) -> tuple[Floats, Ints]:
    """Add columns in turn to an orthonormal basis; also return those that added nothing."""
    redundant = []
    for index, column in enumerate(columns.T):
        rest = regress_out(basis, regress_out(basis, column))  # twice, to stay orthogonal
        length = np.linalg.norm(rest)
        if length > _NEGLIGIBLE_LENGTH * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
        else:
            redundant.append(index)
    return basis, np.array(redundant, dtype=np.int64)


def principal_axes(values: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading left and right singular vectors of columns whose length is about 1."""
    variances, directions = np.linalg.eigh(values.T @ values)
    kept = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE)[::-1][:most]
    return values @ (directions[:, kept] / np.sqrt(variances[kept])), directions[:, kept].T


def _covariate_basis(covariates: Floats) -> tuple[Floats, Ints]:
    n_samples, n_covariates = covariates.shape
    if n_samples:
        intercept = np.full((n_samples, 1), n_samples**-0.5)
        basis, redundant = extend_basis(intercept, _centred(covariates))
        if n_samples - basis.shape[1] >= 3:
            return basis, redundant
    raise InputError(
        f"{n_samples} samples are too few for a test with {n_covariates} covariates. Add samples, "
        "or use fewer covariates: a text column counts once for each of its values."
    )


def _centred(values: Floats) -> Floats:
    shifted = values - values[0]  # leaves a constant column exactly zero
    return shifted - shifted.mean(axis=0)


def _residuals(basis: Floats, traits: Floats) -> Floats:
    centred = _centred(traits)
    residuals = regress_out(basis, centred)
    floor = _NEGLIGIBLE_LENGTH * np.linalg.norm(centred, axis=0)
    return residuals * (np.linalg.norm(residuals, axis=0) > floor)


def _unit_columns(values: Floats) -> Floats:
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, 1)


def _outliers(axes: Floats, dof: int) -> Ints:
    """Samples with more leverage than normal traits allow; there it has a beta distribution."""
    n_samples, n_directions = axes.shape
    leverage = (axes**2).sum(axis=1)
    limit = special.betainccinv(
        n_directions / 2, (dof - n_directions) / 2, _OUTLIER_RATE / n_samples
    )
    return np.argsort(-leverage, kind="stable")[: np.count_nonzero(leverage > limit)]


def _warn_of_dropped_columns(
    adjusted: AdjustedTraits, traits: Sequence[str] | None, covariates: Sequence[str] | None
) -> None:
    if len(adjusted.redundant_covariates):
        log.warning(
            "Left out covariates that are constant or follow from earlier ones: %s",
            _listed(adjusted.redundant_covariates, covariates),
        )
    unmeasured = np.count_nonzero(~np.isnan(adjusted.measured), axis=0) == 0
    if len(constant := adjusted.constant_traits[~unmeasured[adjusted.constant_traits]]):
        log.warning(
            "Left out traits that are constant or follow from the covariates: %s",
            _listed(constant, traits),
        )
    if unmeasured.any():
        log.warning(
            "Left out traits with no values: %s", _listed(np.flatnonzero(unmeasured), traits)
        )
    n_varying = adjusted.residuals.shape[1] - len(adjusted.constant_traits)
    n_directions = adjusted.axes.shape[1]
    if n_directions == adjusted.dof // 2 < n_varying:
        log.warning(
            "%d traits are too many for %d samples, so the tests and the whitened forest use "
            "their %d leading principal components. Fewer will give more power: reduce them with "
            "`mrfgwas pca TABLE --no-align --pcs 5 --out PREFIX`, and give "
            " PREFIX.pcs.tsv as --pheno",
            *(n_varying, len(adjusted.basis), n_directions),
        )
    elif n_directions < n_varying:
        log.warning(
            "The %d traits span only %d directions, because some are copies or sums of others. "
            "The empty directions are left out",
            *(n_varying, n_directions),
        )


def _warn_of_outliers(outliers: Ints, names: Sequence[str] | None, ranked: bool) -> None:
    if len(outliers):
        log.warning(
            "Samples with extreme traits can sway the forest: %s. Check them%s",
            _listed(outliers, names),
            "" if ranked else ", or use --transform rank-normal",
        )


def _listed(indices: Ints, names: Sequence[str] | None) -> str:
    return first_few([f"#{i + 1}" if names is None else str(names[i]) for i in indices])
