from types import SimpleNamespace

import numpy as np
import pytest

from mrfgwas.genotypes.genome import Genome
from mrfgwas.genotypes.matrix import PackedGenotypes


@pytest.fixture(scope="session")
def sibships():
    """Make families of full sibs, with unlinked variants on four contigs."""

    def make(n_families, size, n_variants, rng):
        frequency = rng.uniform(0.2, 0.5, (n_variants, 1, 1, 1))
        parents = rng.random((n_variants, n_families, 2, 2)) < frequency
        passed = rng.integers(2, size=(n_variants, n_families, 2, size))
        calls = np.take_along_axis(parents, passed, axis=3).sum(axis=2).reshape(n_variants, -1)
        rows = np.arange(n_variants)
        genome = Genome(PackedGenotypes.from_calls(calls), rows % 4, 10**7 * (rows + 1))
        share = calls.mean(axis=1, keepdims=True) / 2
        standard = (calls - 2 * share) / np.sqrt(2 * share * (1 - share))

        def traits(heritability):
            effects = rng.normal(size=(n_variants, len(heritability))) / np.sqrt(n_variants)
            noise = rng.normal(size=(calls.shape[1], len(heritability)))
            h2 = np.array(heritability)
            return standard.T @ effects * np.sqrt(h2) + noise * np.sqrt(1 - h2)

        return SimpleNamespace(calls=calls, standard=standard, genome=genome, traits=traits)

    return make
