"""Sex as a covariate.

Only females are heterozygous on X, so a trait that differs between the sexes would otherwise be
associated with all of it.
"""

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.formats.genotypes.samples import MALE
from mrfgwas.genotypes.kinship import evenly
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.genotypes.products import multiply_transposed

# Shares of the heterozygous calls that Hardy-Weinberg equilibrium gives.
_BY_ERROR, _SURELY_FEMALE = 0.03, 0.3
_HAPLOTYPE_VARIANTS, _FEWEST_CARRIERS, _MOST_HAPLOTYPES = 64, 5, 16


def sex_covariates(stated: Ints, on_x: PackedGenotypes) -> Floats:
    """Columns that account for sex. Where `stated` is 0, the calls on X stand in for it."""
    unknown = stated == 0
    if not (on_x.n_variants and unknown.any()):
        return (stated == MALE)[:, None].astype(np.float64)
    share = _heterozygosity(on_x)
    if share.max() < _SURELY_FEMALE:  # inbred lines, or males alone
        return (stated == MALE)[:, None].astype(np.float64)
    homozygous = unknown & (share <= _BY_ERROR)
    doubtful = unknown & ~homozygous & (share < _SURELY_FEMALE)
    columns = [(stated == MALE) | homozygous, doubtful, *_common_haplotypes(on_x, homozygous)]
    return np.column_stack(columns).astype(np.float64)


def _heterozygosity(on_x: PackedGenotypes) -> Floats:
    counts = on_x.class_counts()[:, :MISSING]
    frequency = counts @ [0, 0.5, 1] / np.maximum(counts.sum(axis=1), 1)
    chance = (2 * frequency * (1 - frequency))[:, None]
    seen = multiply_transposed(on_x, np.array([0.0, 1, 0, 0]), np.ones_like(chance))[:, 0]
    expected = multiply_transposed(on_x, np.array([1.0, 1, 1, 0]), chance)[:, 0]
    return seen / np.maximum(expected, 1e-9)


def _common_haplotypes(on_x: PackedGenotypes, homozygous: Flags) -> list[Flags]:
    """In a cross, or with few variants, a female can have one haplotype twice and look male."""
    calls = (
        on_x.take_variants(evenly(np.ones(on_x.n_variants, bool), _HAPLOTYPE_VARIANTS)).calls().T
    )
    left, found = homozygous.copy(), []
    patterns, counts = np.unique(calls[homozygous], axis=0, return_counts=True)
    for pattern in patterns[np.argsort(-counts, kind="stable")[:_MOST_HAPLOTYPES]]:
        differs = (calls != pattern) & (calls != MISSING) & (pattern != MISSING)
        carriers = left & (differs.sum(axis=1) <= _BY_ERROR * len(pattern))
        # Two copies of a rare haplotype are rarer still.
        if carriers.sum() >= max(_FEWEST_CARRIERS, homozygous.sum() / 20):
            found.append(carriers)
            left &= ~carriers
    return found
