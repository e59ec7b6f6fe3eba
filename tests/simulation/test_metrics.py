from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.simulation.metrics import Ranking, judge, minimum_selection_size


def test_the_criteria_of_a_small_ranking():
    scores = np.array([9.0, 8, 1, 7, 0, 2])
    outcome = judge(Ranking(scores, scores > 7, 6), np.array([0, 3]))
    assert (outcome.size, outcome.found.tolist(), outcome.false_rate) == (3, [True, False], 0.25)


@given(st.lists(st.integers(0, 2), min_size=3, max_size=5), st.integers(1, 3))
def test_ties_count_as_the_mean_over_every_order(scores, n_true):
    sizes = []
    for order in permutations(range(len(scores))):
        ranked = sorted(order, key=lambda feature: -scores[feature])
        sizes.append(1 + max(map(ranked.index, range(n_true))))
    size = minimum_selection_size(np.array(scores), np.arange(n_true))
    assert size == pytest.approx(np.mean(sizes))
