import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.loci import clump


def clump_slowly(calls, chrom, pos, order, r2, kb):
    correlated = np.corrcoef(calls) ** 2 >= r2
    placed = (chrom >= 0) & (pos > 0)
    lead = {}
    for row in order:
        if row in lead:
            continue
        lead[row] = row
        for other in order:
            near = chrom[other] == chrom[row] and abs(pos[other] - pos[row]) <= 1000 * kb
            if near and placed[row] and placed[other] and correlated[row, other]:
                lead.setdefault(other, row)
    return [lead[row] for row in order]


@given(st.integers(0, 2**32), st.integers(0, 40), st.sampled_from([0, 2, 5, 10**12]))
def test_loci_match_a_search_of_all_pairs(seed, n_hits, kb):
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, 0.4, (3, 150))[rng.integers(3, size=40)]
    calls = np.where(rng.random(calls.shape) < 0.3, rng.binomial(2, 0.4, calls.shape), calls)
    chrom, pos = rng.integers(-1, 2, 40), 1000 * rng.integers(0, 12, 40)
    order = rng.permutation(40)[:n_hits]
    leads = clump(PackedGenotypes.from_calls(calls), chrom, pos, order, 0.2345, kb)
    assert leads.tolist() == clump_slowly(calls, chrom, pos, order, 0.2345, kb)


@pytest.mark.parametrize(("distance", "leads"), [(5000, [1, 1]), (5001, [1, 0])])
def test_the_reach_includes_its_end(distance, leads):
    twins = PackedGenotypes.from_calls(np.array([[0, 1, 2, 1]] * 2))
    pos = np.array([7, 7 + distance])
    assert clump(twins, np.zeros(2, int), pos, np.array([1, 0]), 1.0, 5).tolist() == leads
