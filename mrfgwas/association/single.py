"""Exact tests of each variant on its own, against all traits at once."""

from dataclasses import dataclass

import numpy as np

from mrfgwas.association.f_test import guard_level, guarded_r2, has_three_classes, p_value
from mrfgwas.association.hubs import BLOCK, DOSAGE
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.compute.progress import track
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, expand, multiply
from mrfgwas.traits.adjust import AdjustedTraits, regress_out

# Each class against the rest, as the forest splits: dominant, heterozygous and recessive effects.
_CLASS_FLAGS = np.eye(3)
# Their shares of the error rate. The additive test sees least of the rarer homozygote's effect.
_WEIGHTS = np.array([0.2, 0.2, 0.6])
# A variant that the covariates explain but for this share of its variance cannot be tested.
_LEAST_VARIANCE_LEFT = 1e-4


@dataclass(frozen=True)
class Associations:
    """One entry a variant, NaN where no test was made."""

    r2: Floats  # the dosage's squared canonical correlation with the traits
    p_cca: Floats
    p_additive: Floats  # `p_cca`, guarded
    p_nonadditive: Floats  # the best of three classes, guarded and corrected for the three


def associate(genotypes: PackedGenotypes, traits: AdjustedTraits) -> Associations:
    """Test every variant in one pass. A missing call counts as the variant's mean."""
    matrix = np.hstack([traits.axes, traits.basis[:, 1:]]).astype(np.float32)
    level = guard_level(genotypes.n_variants)

    def test_block(rows: slice) -> Floats:
        return _test_block(genotypes.take_variants(rows), traits, matrix, level)

    blocks = []
    with track("Testing variants", genotypes.n_variants) as advance:
        for block in thread_map(test_block, spans(genotypes.n_variants, BLOCK)):
            blocks.append(block)
            advance(block.shape[1])
    return Associations(*np.hstack(blocks))


def allele_slopes(genotypes: PackedGenotypes, traits: AdjustedTraits) -> Floats:
    """Each trait's change per A1 allele, on its own scale: (n_variants, n_traits)."""
    slopes = np.full((genotypes.n_variants, traits.untransformed.shape[1]), np.nan)
    for rows in spans(genotypes.n_variants, 64):
        block = genotypes.take_variants(rows)
        dosages = expand(block, centred_coding(block.class_counts())).T
        adjusted = regress_out(traits.basis, dosages)
        left = (adjusted**2).sum(axis=0)[:, None]
        testable = left > _LEAST_VARIANCE_LEFT * (dosages**2).sum(axis=0)[:, None]
        np.divide(adjusted.T @ traits.untransformed, left, out=slopes[rows], where=testable)
    return slopes


def _test_block(
    block: PackedGenotypes, traits: AdjustedTraits, matrix: Floats, level: float
) -> Floats:
    n_directions = traits.axes.shape[1]
    counts = block.class_counts()
    dosage = multiply(block, centred_coding(counts, DOSAGE), matrix)
    r2 = _squared_correlations(dosage, counts, DOSAGE, n_directions)
    p_cca = p_value(r2, n_directions, traits.dof)
    p_additive = p_cca.copy()
    for row in np.flatnonzero(p_cca < level).tolist():
        p_additive[row] = max(p_cca[row], _guard(block, row, DOSAGE, dosage[row], traits))

    rows = np.flatnonzero(has_three_classes(counts))
    p_nonadditive = np.full(block.n_variants, np.nan)
    if len(rows):
        three = block.take_variants(rows)
        p_nonadditive[rows] = _test_classes(three, dosage[rows], traits, matrix, level)
    return np.stack([r2, p_cca, p_additive, p_nonadditive])


def _test_classes(
    block: PackedGenotypes, dosage: Floats, traits: AdjustedTraits, matrix: Floats, level: float
) -> Floats:
    n_directions = traits.axes.shape[1]
    counts = block.class_counts()
    one = multiply(block, centred_coding(counts, _CLASS_FLAGS[1]), matrix)
    sums = [(dosage + one) / -2, one, (dosage - one) / 2]  # centred flags add up to zero
    r2 = np.stack(
        [_squared_correlations(sums[k], counts, _CLASS_FLAGS[k], n_directions) for k in range(3)]
    )
    weights = np.where(counts[:, 2] <= counts[:, 0], _WEIGHTS[:, None], _WEIGHTS[::-1, None])
    by_class = p_value(r2, n_directions, traits.dof) / weights
    p = np.fmin.reduce(by_class)
    for row in np.flatnonzero(p < level).tolist():
        p[row] = 1.0
        for k in np.argsort(by_class[:, row]):
            if by_class[k, row] < p[row]:
                guard = _guard(block, row, _CLASS_FLAGS[k], sums[k][row], traits) / weights[k, row]
                p[row] = min(p[row], max(by_class[k, row], guard))
    return np.minimum(p, 1)


def _squared_correlations(sums: Floats, counts: Ints, values: Floats, n_directions: int) -> Floats:
    """From a coding's products with the traits' axes, and then with the covariates."""
    total = (counts * centred_coding(counts, values) ** 2).sum(axis=1)
    explained, by_covariates = (
        np.einsum("vk,vk->v", part, part, dtype=np.float64)
        for part in np.hsplit(sums, [n_directions])
    )
    left = total - by_covariates
    return explained / np.where(left > _LEAST_VARIANCE_LEFT * total, left, np.nan)


def _guard(
    block: PackedGenotypes, row: int, values: Floats, sums: Floats, traits: AdjustedTraits
) -> float:
    n_directions = traits.axes.shape[1]
    calls = block.take_variants(slice(row, row + 1)).calls()[0]
    r2 = guarded_r2(calls, values, traits.axes @ sums[:n_directions], traits.basis)
    return float(p_value(r2, n_directions, traits.dof))
