"""A variant's effect on each trait alone, from the samples that have that trait."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu

from mrfgwas.association.background import Background
from mrfgwas.association.f_test import SMALLEST_P
from mrfgwas.association.null_model import LEAST_VARIANCE_LEFT
from mrfgwas.association.variance import row_weights
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.genotypes.kinship import Spectrum
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, expand
from mrfgwas.traits.adjust import regress_out

_VALUES_AT_ONCE = 2**21


class Effects(NamedTuple):
    """(n_variants, n_traits) each, per A1 allele and on the trait's own scale."""

    beta: Floats
    se: Floats
    p: Floats


def trait_effects(
    genotypes: PackedGenotypes, contig: Ints, background: Background, heritability: Floats | None
) -> Effects:
    """Generalised least squares, with each trait's own `heritability` under a mixed model."""
    measured, basis = background.traits.measured, background.traits.basis
    h2 = np.zeros(measured.shape[1]) if heritability is None else np.nan_to_num(heritability)
    folds = background.kinship.folds(contig)

    def of_fold(fold: int) -> tuple[Ints, Floats]:
        spectrum, rows = background.kinship.spectra[fold], np.flatnonzero(folds == fold)
        regressions = [
            _Regression(spectrum, basis, *pair) for pair in zip(measured.T, h2, strict=True)
        ]
        parts = []
        for span in spans(len(rows), max(1, _VALUES_AT_ONCE // genotypes.n_samples)):
            block = genotypes.take_variants(rows[span])
            dosages = expand(block, centred_coding(block.class_counts())).T
            rotated, totals = spectrum.rotate(regress_out(basis, dosages)), (dosages**2).sum(axis=0)
            parts.append(np.stack([each.fit(rotated, totals) for each in regressions], axis=-1))
        return rows, np.concatenate(parts, axis=1)

    values = np.empty((3, len(contig), measured.shape[1]))
    for rows, found in thread_map(of_fold, np.unique(folds).tolist()):
        values[:, rows] = found
    return Effects(*values)


class _Regression:
    """One trait on the covariates, ready for any variant to be added.

    A missing sample is given a covariate of its own, which is the same as leaving it out, and needs
    no new eigenvectors.
    """

    def __init__(self, spectrum: Spectrum, basis: Floats, trait: Floats, h2: float) -> None:
        missing = np.isnan(trait)
        self._weights = row_weights(spectrum.values, np.array([h2]))
        self._roots, self._gaps = np.sqrt(self._weights), spectrum.vectors[:, missing]
        self._solve = _solver(self._gaps, self._weights)
        self._covariates = np.empty((len(self._weights), 0))
        if not spectrum.is_dense:  # dense eigenvectors leave the covariates out by themselves
            axes, lengths, _ = np.linalg.svd(self._whitened(spectrum.rotate(basis)), False)
            self._covariates = axes[:, lengths > 1e-4]
        rank = np.linalg.matrix_rank(basis[~missing], 1e-7) if missing.any() else basis.shape[1]
        self._dof = np.count_nonzero(~missing) - rank - 1
        centred = np.where(missing, 0, trait - trait[missing.argmin()])
        self._trait = self._whitened(spectrum.rotate(regress_out(basis, centred[:, None])))[:, 0]

    def fit(self, rotated: Floats, totals: Floats) -> Floats:
        """Slopes, standard errors and p-values: (3, n_variants)."""
        columns = self._whitened(rotated)
        information = np.einsum("sv,sv->v", columns, columns)
        testable = (information > LEAST_VARIANCE_LEFT * totals) & (self._dof > 0)
        information = np.where(testable, information, np.nan)
        beta = self._trait @ columns / information
        left = np.maximum(self._trait @ self._trait - beta**2 * information, 0)
        se = np.sqrt(left / max(self._dof, 1) / information)
        t = np.abs(beta) / np.where(se > 0, se, np.nan)
        return np.stack([beta, se, np.maximum(2 * special.stdtr(self._dof, -t), SMALLEST_P)])

    def _whitened(self, rotated: Floats) -> Floats:
        if self._gaps.shape[1]:
            rotated = rotated - self._gaps @ self._solve(self._gaps.T @ (self._weights * rotated))
        return regress_out(self._covariates, self._roots * rotated)


def _solver(gaps: Floats | sparse.csr_array, weights: Floats) -> Callable[[Floats], Floats]:
    """Solves the normal equations of the missing samples' own covariates."""
    if not gaps.shape[1]:
        return np.asarray
    if sparse.issparse(gaps):
        return splu(sparse.csc_array(gaps.T @ (gaps * weights))).solve
    # The ridge serves where a covariate is known to lie wholly among the missing samples.
    factor = linalg.cho_factor(gaps.T @ (gaps * weights) + 1e-6 * np.eye(gaps.shape[1]))
    return partial(linalg.cho_solve, factor)
