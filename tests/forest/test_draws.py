from itertools import combinations, permutations

import numpy as np
import pytest
from scipy import stats

from tests.forest.twins import draw_permutation, draw_subset


def assert_uniform_over(drawn, possible):
    distinct, counts = np.unique(drawn, axis=0, return_counts=True)
    assert list(map(tuple, distinct)) == list(possible)
    assert stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(("population", "size"), [(7, 3), (7, 6), (66, 2), (300, 1)])
def test_every_subset_is_equally_likely(population, size):
    possible = list(combinations(range(population), size))
    drawn = [draw_subset(key, population, size) for key in range(20 * len(possible))]
    assert_uniform_over(drawn, possible)


@pytest.mark.parametrize(("population", "size"), [(1, 1), (64, 64), (1000, 999), (100_000, 33_333)])
def test_a_subset_has_its_size_and_rises(population, size):
    subset = draw_subset(0, population, size).astype(int)
    assert (np.diff(subset, prepend=-1, append=population) > 0).all()


def test_permutations_are_uniform_and_never_the_identity():
    drawn = np.zeros((4600, 4), np.uint32)
    for key, row in enumerate(drawn):
        draw_permutation(key, row)
    assert_uniform_over(drawn, list(permutations(range(4)))[1:])
