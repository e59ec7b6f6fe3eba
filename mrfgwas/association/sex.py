"""Sex as a covariate.

Only females are heterozygous on X, so a trait that differs between the sexes would otherwise be
associated with all of it.
"""

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.genotypes.products import multiply_transposed

UNKNOWN, MALE, FEMALE = range(3)

_MOST_FOR_MALE = 0.2  # of the heterozygous calls that Hardy-Weinberg equilibrium gives


def sex_covariate(stated: Ints, on_x: PackedGenotypes) -> Floats:
    """A column that flags males. Where no file gives the sex, the calls on X do."""
    is_male = stated == MALE
    if on_x.n_variants and (unknown := stated == UNKNOWN).any():
        is_male |= unknown & _seems_haploid(on_x)
    return is_male[:, None].astype(np.float64)


def _seems_haploid(on_x: PackedGenotypes) -> Flags:
    counts = on_x.class_counts()[:, :MISSING]
    frequency = counts @ [0, 0.5, 1] / np.maximum(counts.sum(axis=1), 1)
    chance = (2 * frequency * (1 - frequency))[:, None]
    seen = multiply_transposed(on_x, np.array([0.0, 1, 0, 0]), np.ones_like(chance))[:, 0]
    expected = multiply_transposed(on_x, np.array([1.0, 1, 1, 0]), chance)[:, 0]
    # The most heterozygous samples set the scale, since inbred females have few such calls too.
    shares = seen / np.maximum(expected, 1e-9)
    return shares < _MOST_FOR_MALE * np.quantile(shares, 0.99)
