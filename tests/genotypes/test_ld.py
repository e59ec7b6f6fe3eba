import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes


def slow_r2(first, second):
    shared = (first != MISSING) & (second != MISSING)
    if len(set(first[shared])) < 2 or len(set(second[shared])) < 2:
        return 0.0
    return np.corrcoef(first[shared], second[shared])[0, 1] ** 2


@given(st.integers(1, 1200), st.integers(0, 2**32))
def test_r2_is_pearsons_in_the_samples_called_at_both(n_samples, seed):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.choice([0, 0.02, 0.3, 0.9], (8, 1)), (8, n_samples))
    calls = np.where(rng.random(calls.shape) < rng.random((8, 1)), calls[0], calls)
    calls[rng.random(calls.shape) < rng.choice([0, 0, 0.01, 0.5, 1], (8, 1))] = MISSING
    genotypes = PackedGenotypes.from_calls(calls)

    r2 = squared_correlations(genotypes, 2, np.arange(8))

    assert r2 == pytest.approx([slow_r2(calls[2], other) for other in calls], abs=1e-12)
    swapped = genotypes.with_alleles_swapped(rng.random(8) < 0.5)
    assert (squared_correlations(swapped, 2, np.arange(8)) == r2).all()


def test_nothing_overflows_in_a_biobank():
    calls = np.random.default_rng(0).binomial(2, 0.5, (2, 500_000))
    calls[1, :400_000] = calls[0, :400_000]
    r2 = squared_correlations(PackedGenotypes.from_calls(calls), 0, np.array([0, 1]))
    assert r2 == pytest.approx([1, np.corrcoef(calls)[0, 1] ** 2])
