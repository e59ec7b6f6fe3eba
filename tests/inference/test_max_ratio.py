import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.inference.max_ratio import max_ratio_cuts, select


def test_the_cut_is_the_deepest_of_the_largest_ratios():
    scores = np.array([9, 100, 1.9, 10, 2, 1.8, 0.01, 0.001])
    assert max_ratio_cuts(scores, 0.625, 2).tolist() == [1, 3]
    assert np.flatnonzero(select(scores, 0.625, 2)).tolist() == [0, 1, 3]


@given(
    st.lists(st.integers(-20, 1000), min_size=1, max_size=60, unique=True),
    st.sampled_from([5, 29, 100]),
    st.integers(1, 6),
)
def test_against_a_plain_loop(scores, percent, ratios):
    ranked = [*sorted(scores, reverse=True), 0]
    top = [k for k in range(max(1, percent * len(scores) // 100)) if ranked[k] > 0]
    top.sort(key=lambda k: -ranked[k] / ranked[k + 1] if ranked[k + 1] > 0 else -math.inf)
    expected = ranked[: max(top[:ratios], default=-1) + 1]
    values = np.array(scores, dtype=float)
    assert sorted(values[select(values, percent / 100, ratios)], reverse=True) == expected


@pytest.mark.parametrize("scores", [[], [0.0, 0.0], [-1.0, -2.0]])
def test_nothing_is_selected_without_a_positive_score(scores):
    assert not select(np.array(scores)).any()


def test_equal_scores_share_their_fate():
    assert select(np.array([1.0, 5.0, 5.0, 2.0])).tolist() == [False, True, True, False]


def test_a_threshold_replaces_the_cut():
    assert select(np.array([3.0, 1.0, 2.0]), threshold=1.0).tolist() == [True, False, True]
