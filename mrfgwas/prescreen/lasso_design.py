"""The LASSO's view of the features: adjusted for covariates, then scaled to variance 1.

A feature that the covariates explain wholly, such as a constant one, becomes zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from mrfgwas.arrays import Floats, Ints
from mrfgwas.errors import InputError
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import BLOCK_VARIANTS, centred_coding, expand, multiply
from mrfgwas.parallel import spans, thread_map

_BLOCK_VALUES = 2**19  # floats in a block; a design as small as one is quicker held as floats
_LEAST_VARIANCE_LEFT = 1e-6  # of a feature's own; float32 products cannot resolve less


class Design(Protocol):
    """A float32 matrix (n_features, n_samples), which need not exist in memory."""

    @property
    def n_features(self) -> int: ...

    def take(self, rows: Ints | slice, samples: Ints | None = None) -> Self:
        """Some features in some (rising) samples, with their values unchanged."""

    def dense(self) -> Floats:
        """The values themselves: for a working set, never the genome."""

    def times(self, matrix: Floats) -> Floats:
        """The product with `matrix` (n_samples, n_columns): for a block, as it is held whole."""


def standardise(features: PackedGenotypes | Floats, basis: Floats) -> Design:
    """`basis` (n_samples, n_covariates) is orthonormal, and its span holds the intercept."""
    if not isinstance(features, PackedGenotypes):
        return _standardise_floats(features, basis)
    design = _standardise_genotypes(features, basis)
    is_small = features.n_variants * features.n_samples <= _BLOCK_VALUES
    return _FloatDesign(design.dense()) if is_small else design


def product_norms(design: Design, products: Callable[[Design], Floats]) -> Floats:
    """The norms, over the last axis, of `products(block)` for each block of features in turn."""

    def block_norms(rows: slice) -> Floats:
        values = products(design.take(rows))
        return np.sqrt(np.einsum("...t,...t->...", values, values))

    blocks = spans(max(design.n_features, 1), BLOCK_VARIANTS)
    return np.concatenate(list(thread_map(block_norms, blocks)))


@dataclass(frozen=True)
class _GenotypeDesign:
    """The matrix `expand(genotypes, coding) - loadings @ basis.T`."""

    genotypes: PackedGenotypes
    coding: Floats  # (n_variants, 4)
    loadings: Floats  # (n_variants, n_covariates)
    basis: Floats  # (n_samples, n_covariates)

    @property
    def n_features(self) -> int:
        return self.genotypes.n_variants

    def take(self, rows: Ints | slice, samples: Ints | None = None) -> Self:
        genotypes, basis = self.genotypes.take_variants(rows), self.basis
        if samples is not None:
            genotypes, basis = genotypes.take_samples(samples), basis[samples]
        return type(self)(genotypes, self.coding[rows], self.loadings[rows], basis)

    def dense(self) -> Floats:
        values = expand(self.genotypes, self.coding)
        if self.basis.size:
            for rows in _blocks(values):
                values[rows] -= self.loadings[rows] @ self.basis.T
        return values

    def times(self, matrix: Floats) -> Floats:
        product = multiply(self.genotypes, self.coding, matrix)
        if self.basis.size:
            product -= self.loadings @ (self.basis.T @ matrix)
        return product


@dataclass(frozen=True)
class _FloatDesign:
    values: Floats

    @property
    def n_features(self) -> int:
        return len(self.values)

    def take(self, rows: Ints | slice, samples: Ints | None = None) -> Self:
        values = self.values[rows]
        return type(self)(values if samples is None else values.take(samples, axis=1))

    def dense(self) -> Floats:
        return self.values

    def times(self, matrix: Floats) -> Floats:
        return self.values @ matrix


def _standardise_genotypes(genotypes: PackedGenotypes, basis: Floats) -> Design:
    counts = genotypes.class_counts()
    coding = centred_coding(counts)
    squares = counts * coding**2
    total = squares[:, 0] + squares[:, 2] + squares[:, 1]  # one order whichever allele is counted
    if basis.shape[1] == 1:  # the intercept, which centring has removed
        basis, loadings = basis[:, :0], coding[:, :0]
    else:
        loadings = multiply(genotypes, coding, basis.astype(np.float64))
    left = total - np.einsum("vc,vc->v", loadings, loadings)
    scale = _scales(left, total, genotypes.n_samples)
    coding, loadings = (scale * coding).astype(np.float32), (scale * loadings).astype(np.float32)
    return _GenotypeDesign(genotypes, coding, loadings, basis.astype(np.float32))


def _standardise_floats(features: Floats, basis: Floats) -> Design:
    values = np.empty(features.shape, dtype=np.float32)
    for rows in _blocks(features):
        block = features[rows].astype(np.float64)
        if not np.isfinite(block).all():
            raise InputError("The features hold missing or infinite values; fill or drop them")
        block -= block[:, :1]  # unlike centring, this makes a constant feature exactly zero
        block -= block.mean(axis=1, keepdims=True)
        total = np.einsum("vs,vs->v", block, block)
        block -= (block @ basis) @ basis.T
        values[rows] = block * _scales(np.einsum("vs,vs->v", block, block), total, len(basis))
    return _FloatDesign(values)


def _scales(left: Floats, total: Floats, n_samples: int) -> Floats:
    """From sums of squares after and before adjustment: (n_features, 1)."""
    varies = left > _LEAST_VARIANCE_LEFT * total
    return np.sqrt(n_samples / np.where(varies, left, np.inf))[:, None]


def _blocks(values: Floats) -> list[slice]:
    return spans(len(values), max(64, _BLOCK_VALUES // values.shape[1]))
