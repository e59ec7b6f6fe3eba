"""Allele frequencies, and which allele is counted."""

import numpy as np
import pandas as pd

from mrfgwas.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.matrix import PackedGenotypes


def minor_frequency(counts: Ints) -> Floats:
    """From class counts; 0 without calls. One division, so that equal shares are equal floats."""
    none, one, two, _ = counts.T
    return (one + 2 * np.minimum(none, two)) / np.maximum(2 * (none + one + two), 1)


def has_variance(counts: Ints) -> Flags:
    none, one, two, _ = counts.T
    return np.maximum(np.maximum(none, one), two) < none + one + two


def count_minor_allele(
    variants: pd.DataFrame, genotypes: PackedGenotypes
) -> tuple[pd.DataFrame, PackedGenotypes]:
    """Make A1 the minor allele, and add A1_FREQ. Nothing then depends on the file's choice.

    At a frequency of one half, A1 is the allele that sorts first. Where both have one name, it is
    the allele that the first homozygous sample lacks.
    """
    counts = genotypes.class_counts()
    a1, a2 = variants["A1"], variants["A2"]
    swap = counts[:, 2] > counts[:, 0]
    for row in np.flatnonzero(counts[:, 2] == counts[:, 0]):
        if a1.iat[row] != a2.iat[row]:
            swap[row] = a1.iat[row] > a2.iat[row]
        else:
            calls = genotypes.take_variants(slice(row, row + 1)).calls()
            swap[row] = calls[calls % 2 == 0][:1].any()
    variants = variants.assign(
        A1=a1.mask(swap, a2), A2=a2.mask(swap, a1), A1_FREQ=minor_frequency(counts)
    )
    return variants, genotypes.with_alleles_swapped(swap)
