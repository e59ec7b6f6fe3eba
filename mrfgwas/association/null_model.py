"""What the traits look like if the tested variant has no effect. Every test starts from this.

Rotated by the eigenvectors of their relationships, the samples are independent, and each direction
of the traits has a weight for each of them. A test is then one weighted regression a direction.
Unrelated samples are the simplest case: no rotation, and weights of 1. The statistic is then the
squared canonical correlation, and its p-value that of MANOVA.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mrfgwas.association.codings import coded
from mrfgwas.association.f_test import p_value
from mrfgwas.association.saddlepoint import credited_share, guarded_r2
from mrfgwas.association.variance import row_weights, tied_at_zero
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.kinship import Spectrum
from mrfgwas.traits.adjust import extend_basis, regress_out

N_ANCESTRY_AXES = 10
# A column that the covariates explain but for this share of its variance cannot be tested.
LEAST_VARIANCE_LEFT = 1e-4

_RIDGE = 1e-9  # keeps the rounding of a perfectly fitted trait from being blown up
_PRIOR_TRAITS = 10  # a row's own variance counts as much as the model's once it has so many traits


class Fit(NamedTuple):
    """How well each of some columns fits the traits."""

    r2: Floats  # (n_columns,); NaN for one that cannot be tested
    sums: Floats  # (n_columns, n_directions): their products with `NullModel.scores`
    deviations: Floats  # of those; one column without a mixed model


@dataclass(frozen=True)
class NullModel:
    spectrum: Spectrum
    weights: Floats  # (n_rows, n_directions), or one column of ones for unrelated samples
    rows: Floats  # (n_rows, n_directions): the rotated traits, less all that is given
    basis: Floats  # (n_samples, n_columns), orthonormal: the covariates, then what is given
    n_covariates: int  # with the intercept
    given_rows: Floats  # (n_rows, n_given): the given columns of `basis`, rotated
    given_products: Floats  # (weights' columns, n_given, n_given)
    gap_axes: Floats  # (n_samples, few): how samples differ in the traits that they lack
    is_mixed: bool

    @classmethod
    def of(
        cls,
        directions: Floats,
        basis: Floats,
        gap_axes: Floats,
        spectrum: Spectrum | None = None,
        heritability: Floats | None = None,
    ) -> Self:
        """`directions` (n_samples, n_directions) are free of `basis`, and of about unit length."""
        spectrum = spectrum or Spectrum.unrelated(len(basis))
        weights = row_weights(
            spectrum.values, np.zeros(1) if heritability is None else heritability
        )
        return cls(
            spectrum=spectrum,
            weights=weights,
            rows=spectrum.rotate(directions),
            basis=basis,
            n_covariates=basis.shape[1],
            given_rows=np.empty((len(weights), 0)),
            given_products=np.empty((weights.shape[1], 0, 0)),
            gap_axes=gap_axes,
            is_mixed=heritability is not None,
        )

    @property
    def n_directions(self) -> int:
        return self.rows.shape[1]

    @property
    def dof(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    @property
    def covariates(self) -> Floats:
        return self.basis[:, : self.n_covariates]

    @cached_property
    def scores(self) -> Floats:
        """(n_samples, n_directions): a column's products with these are its evidence."""
        return regress_out(self.basis, self.spectrum.unrotate(self._weighted_rows))

    @property
    def whitened(self) -> Floats:
        """The traits with their samples and directions made independent, in unit columns."""
        return self.spectrum.unrotate(np.sqrt(self.weights) * self.rows @ self._whitening)

    @cached_property
    def ancestry(self) -> Floats:
        """The leading eigenvectors of the relationships: (n_samples, few)."""
        if not self.spectrum.is_dense:
            return np.empty((len(self.basis), 0))
        return self.spectrum.vectors[: min(N_ANCESTRY_AXES, len(self.rows) // 10)].T.astype(float)

    @cached_property
    def strata(self) -> Floats:
        """An orthonormal basis of all that allele frequencies are expected to follow."""
        return extend_basis(self.basis, np.hstack([self.gap_axes, self.ancestry]))[0]

    def given(self, columns: Floats) -> Self:
        """The same model with more covariates. The heritabilities are not fitted again."""
        basis, _ = extend_basis(self.basis, columns)
        n_old, new = self.given_rows.shape[1], self.spectrum.rotate(basis[:, self.basis.shape[1] :])
        if not new.size:
            return self
        rotated = np.hstack([self.given_rows, new])
        products = np.pad(self.given_products, ((0, 0), (0, new.shape[1]), (0, new.shape[1])))
        for place, column in enumerate(new.T, n_old):
            products[:, place] = products[:, :, place] = self.weights.T @ (
                rotated * column[:, None]
            )
        slopes = np.linalg.solve(products, (self._weighted_rows.T @ rotated)[..., None])
        rows = self.rows - rotated @ slopes[..., 0].T
        return replace(self, rows=rows, basis=basis, given_rows=rotated, given_products=products)

    def test(self, columns: Floats) -> Fit:
        """Test each of `columns` (n_samples, n_columns), which must be centred."""
        adjusted = regress_out(self.basis, columns)
        testable = (adjusted**2).sum(axis=0) > LEAST_VARIANCE_LEFT * (columns**2).sum(axis=0)
        rotated = self.spectrum.rotate(adjusted)
        variances = np.where(testable[:, None], self._variances(rotated), np.nan)
        return self.fit(rotated.T @ self._weighted_rows, variances)

    def trait_along(self, direction: Floats) -> Floats:
        """`scores @ direction`, without working out all of them."""
        rows = self._weighted_rows @ direction
        return regress_out(self.basis, self.spectrum.unrotate(rows[:, None])[:, 0])

    def fit(self, sums: Floats, variances: Floats) -> Fit:
        """From some columns' products with `scores`, and their `variances`."""
        deviations = np.sqrt(np.where(variances > 0, variances, np.nan), dtype=sums.dtype)
        whitened = sums / deviations @ self._whitening.astype(sums.dtype, copy=False)
        return Fit(np.einsum("ck,ck->c", whitened, whitened).astype(np.float64), sums, deviations)

    def direction(self, fit: Fit, places: int | slice | Flags) -> Floats:
        """For some columns of `fit`, the mix of `scores` that fits best."""
        deviations = fit.deviations[places]
        return fit.sums[places] / deviations @ self._whitening @ self._whitening.T / deviations

    def variances(self, adjusted: Floats) -> Floats:
        """Of the products of `scores` with columns that are free of `basis`: a row for each."""
        return self._variances(self.spectrum.rotate(adjusted))

    def _variances(self, rotated: Floats) -> Floats:
        squares = (rotated**2).T
        total = squares @ self.weights
        left = total - self._taken_by_given(rotated)
        if not self.is_mixed:
            return left
        return left * (squares @ self._observed_weights) / np.where(total > 0, total, 1)

    def slopes(self, column: Floats) -> Floats:
        """Each direction's change for a unit of `column`."""
        rotated = self.spectrum.rotate(regress_out(self.basis, column[:, None]))
        information = (rotated**2).T @ self.weights - self._taken_by_given(rotated)
        return column @ self.scores / information[0]

    def guarded_r2(self, calls: Ints, values: Floats, fit: Fit, place: int) -> float:
        """What stands of `fit.r2[place]` once no sample counts for more than its call's rarity."""
        trait = regress_out(self.strata, self.scores @ self.direction(fit, place))
        trait /= np.sqrt(np.mean(trait**2)) or 1
        guarded = guarded_r2(calls, values, trait, self.strata)
        column = regress_out(self.strata, coded(calls, values))
        return fit.r2[place] * credited_share(guarded, column, trait)

    def p_value(self, r2: ArrayLike) -> Floats:
        return p_value(r2, self.n_directions, self.dof)

    def _taken_by_given(self, rotated: Floats) -> Floats | float:
        if not (self.is_mixed and self.given_rows.size):  # unweighted, they are at right angles
            return 0.0
        shared = np.stack([self.weights.T @ (rotated * g[:, None]) for g in self.given_rows.T], 1)
        return (shared * np.linalg.solve(self.given_products, shared)).sum(axis=1).T

    @cached_property
    def _weighted_rows(self) -> Floats:
        return self.weights * self.rows if self.is_mixed else self.rows

    @cached_property
    def _whitening(self) -> Floats:
        """Decorrelates the weighted directions, while mixing them as little as possible."""
        weighted = np.sqrt(self.weights) * self.rows if self.is_mixed else self.rows
        scatter = weighted.T @ weighted + _RIDGE * np.eye(self.n_directions)
        lengths = np.sqrt(np.diag(scatter))
        values, vectors = np.linalg.eigh(scatter / np.outer(lengths, lengths))
        return (vectors / np.sqrt(np.maximum(values, _RIDGE))) @ vectors.T / lengths[:, None]

    @cached_property
    def _observed_weights(self) -> Floats:
        """The weights, times each row's observed share of the variance that the model expects.

        Variants lie mostly along a few leading eigenvectors. With many traits, the directions are
        fitted to just those rows, and leave too little in them; without this the tests would be
        cautious. Where a row holds too much, this keeps it from making false calls.
        """
        squares = (np.sqrt(self.weights) * self.rows @ self._whitening) ** 2 * self.dof
        shares = self.weights / self.weights.mean(axis=0)
        observed = (shares * squares).sum(axis=1) / shares.sum(axis=1)
        if (tied := tied_at_zero(self.spectrum.values)).any():
            observed[tied] = observed[tied].mean()
        n_traits = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
        shrunk = (_PRIOR_TRAITS + n_traits * observed) / (_PRIOR_TRAITS + n_traits)
        return self.weights * shrunk[:, None]
