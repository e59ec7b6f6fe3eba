"""The 16-bit pass may only shortlist if its bound is never below a true gain."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.compute import simd
from mrfgwas.compute.jit import kernel
from mrfgwas.forest.bounds import EXTRA_LANES, bound_gains, round_node
from mrfgwas.forest.node import LANES, allocate_node, exact_gain, prepare_node
from tests.forest.twins import random_traits

prepare_node, round_node, bound_gains, exact_gain = map(
    kernel, (prepare_node, round_node, bound_gains, exact_gain)
)


def gains_and_bounds(traits, paper, span, choose_sides):
    size, n_traits = traits.shape
    padded = np.zeros((size, simd.padded(n_traits, LANES)))
    padded[:, :n_traits] = traits / np.abs(traits).max()
    node = allocate_node(size, n_traits, paper, min_leaf=1)
    n_dims = prepare_node(node, padded, n_traits, np.arange(size, dtype=np.uint32), 1)
    lanes = simd.padded(n_dims + EXTRA_LANES, LANES)
    rows, terms = np.zeros((size + 4, lanes), np.int16), np.zeros(4 * size + 4, np.float32)
    round_node(node, n_dims, size, span, rows, terms)
    for start in range(0, size, span):
        part = rows[start : start + span].astype(int)
        assert max(part.clip(0).sum(axis=0).max(), (-part).clip(0).sum(axis=0).max()) < 2**15

    sides = choose_sides(node.values[:size, :n_dims], rows[:size, :n_dims])
    sums = np.zeros((len(sides), 2, lanes), np.int32)
    sums[:, 0] = sides.astype(int) @ rows[:size]
    bounds = np.zeros(4 * len(sides), np.float32)
    bound_gains(sums, len(sides), lanes, paper, terms, bounds)
    return np.array([exact_gain(node, n_dims, np.flatnonzero(side)) for side in sides]), bounds[
        1::4
    ]


@given(st.integers(0, 2**32))
def test_the_bound_holds_where_rounding_errors_line_up(seed):
    rng = np.random.default_rng(seed)
    size, kind = rng.integers(20, 1500), rng.choice(["normal", "tied", "heavy-tailed", "uneven"])

    def worst_sides(values, rows):
        sides = [rng.random(size) < share for share in (0.02, 0.2, 0.5, 0.9)]
        for true, rounded in zip(values.T.astype(float), rows.T, strict=True):
            errors = rounded - true * (rounded @ true) / (true @ true)
            sides += [errors < 0, (errors < 0) & (true > 0), (errors > 0) & (true < 0)]
        return np.array(sides)

    traits = random_traits(kind, size, rng.choice([1, 2, 14, 50]), rng)
    gains, bounds = gains_and_bounds(
        traits, bool(rng.integers(2)), rng.choice([48, size]), worst_sides
    )
    assert (bounds >= gains).all()


def test_the_bound_is_tight_enough_to_rule_most_splits_out():
    rng = np.random.default_rng(0)
    sides = rng.random((1000, 918)) < 0.3
    gains, bounds = gains_and_bounds(rng.normal(size=(918, 50)), False, 336, lambda *_: sides)
    assert (bounds >= gains.max()).mean() < 0.01


@pytest.mark.parametrize("size", [63_200, 300_000])
@pytest.mark.parametrize("share", [0.3, 0.47])
def test_a_large_cohort_sorted_by_its_trait_still_fits_16_bits(size, share):
    """Cases listed before controls drive the running sum far beyond float32's whole numbers."""
    traits = (np.arange(size) >= share * size)[:, None] * 1.0
    sides = np.arange(size) < np.array([[5], [size // 2], [size - 5]])
    gains, bounds = gains_and_bounds(traits, False, 48, lambda *_: sides)
    assert (gains <= bounds).all()
