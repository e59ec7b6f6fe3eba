"""A null model made ready for blocks of packed variants.

One product gives every variant's evidence. Its variance needs the variant rotated, which under a
mixed model costs a hundred times as much. So the variance is first estimated, from the leading
eigenvectors and a typical weight for the rest, and then worked out for variants that could matter.
"""

from copy import copy
from typing import Self

import numpy as np

from mrfgwas.association.codings import CODINGS, DOSAGE, HETEROZYGOUS, has_three_classes
from mrfgwas.association.f_test import r2_at
from mrfgwas.association.null_model import LEAST_VARIANCE_LEFT, Fit, NullModel
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import spans
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, expand, multiply
from mrfgwas.traits.adjust import regress_out

BLOCK = 4096  # variants whose products with the traits are held at once
EXACT_BELOW = 0.01  # an estimated p-value below this always gets its exact variance

_VALUES_AT_ONCE = 2**20


class Scanner:
    def __init__(
        self, model: NullModel, typical: PackedGenotypes, exact_below: float = EXACT_BELOW
    ) -> None:
        """`typical` holds a few of the variants that will be tested."""
        self._exact_below = exact_below
        self._use(model)
        if model.is_mixed:
            self._axis_weights = model.variances(self._axes)
            rest = regress_out(np.hstack([model.basis, self._axes]), _columns(typical, DOSAGE))
            self._other_weight = model.variances(rest).sum(axis=0) / max((rest**2).sum(), 1e-12)

    def under(self, model: NullModel) -> Self:
        """For the same model with more given. It only estimates, until it is asked to `refine`."""
        other = copy(self)
        other._exact_below = 0.0
        other._use(model)
        return other

    def _use(self, model: NullModel) -> None:
        axes = regress_out(model.basis, model.ancestry)
        self.model, self._axes = model, np.linalg.qr(axes).Q if axes.size else axes
        self._matrix = np.hstack([model.scores, model.basis[:, 1:], self._axes]).astype(np.float32)

    def r2_at(self, p: float) -> float:
        return float(r2_at(p, self.model.n_directions, self.model.dof))

    def additive(self, block: PackedGenotypes) -> Fit:
        return self._fit(block, block.class_counts(), DOSAGE, self._products(block, DOSAGE))

    def by_model(self, block: PackedGenotypes) -> list[Fit]:
        """A fit under each of `CODINGS`. Only a variant with three classes has more than one."""
        counts, dosage = block.class_counts(), self._products(block, DOSAGE)
        three, one = has_three_classes(counts), np.full_like(dosage, np.nan)
        if three.any():
            one[three] = self._products(block.take_variants(three), CODINGS[HETEROZYGOUS])
        products = dosage, (dosage + one) / 2, one, (dosage - one) / 2
        return [self._fit(block, counts, *pair) for pair in zip(CODINGS, products, strict=True)]

    def refine(self, block: PackedGenotypes, values: Floats, fit: Fit, rows: Ints) -> None:
        """Give these rows of `fit` their exact variance."""
        for span in spans(
            len(rows) * self.model.is_mixed, max(64, _VALUES_AT_ONCE // block.n_samples)
        ):
            chosen = rows[span]
            exact = self.model.test(_columns(block.take_variants(chosen), values))
            fit.r2[chosen], fit.sums[chosen], fit.deviations[chosen] = exact

    def guarded_r2(self, block: PackedGenotypes, row: int, values: Floats, fit: Fit) -> float:
        calls = block.take_variants(slice(row, row + 1)).calls()[0]
        return self.model.guarded_r2(calls, values, fit, row)

    def _products(self, block: PackedGenotypes, values: Floats) -> Floats:
        return multiply(block, centred_coding(block.class_counts(), values), self._matrix)

    def _fit(self, block: PackedGenotypes, counts: Ints, values: Floats, products: Floats) -> Fit:
        model, first_axis = self.model, products.shape[1] - self._axes.shape[1]
        sums, given, axes = np.hsplit(products, [model.n_directions, first_axis])
        total = (counts * centred_coding(counts, values) ** 2).sum(axis=1)
        left = total - np.einsum("vk,vk->v", given, given, dtype=np.float64)
        variances = np.where(left > LEAST_VARIANCE_LEFT * total, left, np.nan)[:, None]
        if not model.is_mixed:
            return model.fit(sums, variances)

        rest = np.maximum(variances - (axes**2).sum(axis=1, keepdims=True), 0)
        fit = model.fit(sums, rest * self._other_weight + axes**2 @ self._axis_weights)
        level = self._exact_below
        if level:
            level = level if np.array_equal(values, DOSAGE) else EXACT_BELOW
            self.refine(block, values, fit, np.flatnonzero(fit.r2 >= self.r2_at(level)))
        return fit


def _columns(genotypes: PackedGenotypes, values: Floats) -> Floats:
    return expand(genotypes, centred_coding(genotypes.class_counts(), values)).T
