"""Matrix products with packed genotypes, one block of variants at a time."""

import numpy as np

from mrfgwas.arrays import Floats
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.parallel import spans, thread_map


def expand(genotypes: PackedGenotypes, coding: Floats) -> Floats:
    """Replace each call by its value in `coding` (n_variants, 4): (n_variants, n_samples)."""
    return np.take_along_axis(coding, genotypes.calls(), axis=1)


def multiply(genotypes: PackedGenotypes, coding: Floats, matrix: Floats) -> Floats:
    """`expand(genotypes, coding) @ matrix` in the precision of `matrix`, without the expansion."""
    coding = coding.astype(matrix.dtype)

    def multiply_block(rows: slice) -> Floats:
        return expand(genotypes.take_variants(rows), coding[rows]) @ matrix

    return np.concatenate(list(thread_map(multiply_block, spans(genotypes.n_variants, 256))))
