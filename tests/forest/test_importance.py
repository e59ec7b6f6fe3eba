"""PVIM, by trait and by pair, against permuting the features and predicting again."""

from dataclasses import asdict, replace
from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import stats

from mrfgwas.compute.parallel import use_threads
from mrfgwas.forest import Forest, ForestParams, ImportanceSums
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.settings import Settings
from tests.forest import twins
from tests.forest.twins import KINDS, Problem, problems, random_values

SMALL = {"samples": (4, 200), "features": (1, 2, 5), "traits": (1, 3, 20)}


def assert_close(actual, expected, problem):
    scale = problem.traits.var(axis=0).sum()
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-6 * scale)


def check_against(problem, permutations_of):
    forest, features = problem.forest(), range(len(problem.values))
    trees, sums = problem.grow(2), forest.importance(range(2), by_trait=True)
    rises = np.array(
        [
            [
                twins.rise(problem, trees, tree, [j], permutations_of(trees, tree, j))
                for j in features
            ]
            for tree in range(2)
        ]
    )
    assert_close(sums.trait_pvim(np.array(features)), rises.mean(axis=0), problem)
    assert_close(sums.pvim, rises.sum(axis=2).mean(axis=0), problem)
    assert_close(sums.standard_error, stats.sem(rises.sum(axis=2)), problem)


@given(problems(**SMALL))
def test_exact_pvim_gives_each_sample_each_value_equally_often(problem):
    check_against(problem, lambda trees, tree, j: twins.rotations(trees.out_of_bag.shape[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_exact_pvim_is_the_mean_over_all_permutations(kind):
    rng = np.random.default_rng(0)
    params = ForestParams(2, sample_fraction=0.9, min_leaf=2, max_depth=0)
    problem = Problem(random_values(kind, 4, 60, rng), rng.normal(size=(60, 3)), params)
    check_against(problem, lambda trees, tree, j: list(permutations(range(6))))


@given(problems(**SMALL))
def test_random_pvim_uses_one_permutation_for_each_tree_and_feature(problem):
    drawing = replace(problem, params=replace(problem.params, exact_permutation=False))
    check_against(drawing, lambda *place: [twins.permutation_of(*place)])


def check_pairs(problem, n_trees):
    forest, n_features = problem.forest(), len(problem.values)
    trees = problem.grow(n_trees)
    scores = forest.importance(range(n_trees), pairs=True).pair_scores
    listed = {(first, second): rest for first, second, *rest in zip(*scores, strict=True)}
    assert {pair: rest[2] for pair, rest in listed.items()} == twins.pairs_on_a_path(trees)
    assert (np.diff(scores.interactive) <= 0).all()

    def pvim(*features):
        shifts = twins.rotations(trees.out_of_bag.shape[1])
        return np.mean(
            [twins.rise(problem, trees, t, features, shifts).sum() for t in range(n_trees)]
        )

    single = [pvim(feature) for feature in range(n_features)]
    for j, k in combinations(range(n_features), 2):
        joint, interactive, _ = listed.get((j, k), (single[j] + single[k], 0, 0))
        expected = pvim(j, k)
        assert_close(joint, expected, problem)
        assert_close(interactive, abs(expected - single[j] - single[k]), problem)
    return listed


@given(problems(**SMALL))
@settings(max_examples=30)
def test_interactive_pvim_equals_a_joint_permutation(problem):
    check_pairs(problem, n_trees=2)


@given(problems(**SMALL | {"features": (1, 5, 12)}))
@settings(max_examples=30)
def test_the_pvim_of_a_set_equals_a_joint_permutation(problem):
    sets = np.random.default_rng(problem.seed).integers(-1, 3, len(problem.values))
    trees = problem.grow(2)
    shifts = twins.rotations(trees.out_of_bag.shape[1])
    expected = [
        np.mean([twins.rise(problem, trees, t, members, shifts).sum() for t in range(2)])
        for members in (np.flatnonzero(sets == number) for number in range(sets.max() + 1))
    ]
    assert_close(problem.forest().importance(range(2), sets=sets).set_pvim, expected, problem)


@pytest.mark.parametrize("rounds", [1, 3])
def test_a_set_of_one_has_the_exact_pvim_of_its_feature_even_if_others_are_drawn(rounds):
    rng = np.random.default_rng(8)
    values, traits = random_values("missing calls", 9, 150, rng), rng.normal(size=(150, 3))
    exact, sets = ForestParams(rounds=rounds), rng.permutation(9) - 1
    drawing = replace(exact, exact_permutation=False)
    alone = Problem(values, traits, exact).forest().importance(range(70))
    sums = Problem(values, traits, drawing).forest().importance(range(70), sets=sets)
    np.testing.assert_allclose(sums.set_pvim[sets[sets >= 0]], alone.pvim[sets >= 0])
    assert alone.set_pvim.shape == (0,)


def test_used_features_that_share_no_path_do_not_interact():
    rng = np.random.default_rng(1)
    calls = rng.integers(0, 2, (3, 200), dtype=np.uint8)
    traits = 10.0 * calls[0] + np.where(calls[0], calls[1], calls[2]) + rng.normal(0, 0.1, 200)
    listed = check_pairs(Problem(calls, traits[:, None], ForestParams(3, max_depth=2)), n_trees=3)
    assert set(listed) == {(0, 1), (0, 2)}


def test_a_planted_interaction_leads_the_pairs():
    rng = np.random.default_rng(2)
    calls = rng.binomial(2, 0.3, (40, 800)).astype(np.uint8)
    traits = rng.normal(size=(800, 4))
    traits[:, 2] += 2 * (calls[11] > 0) * (calls[29] > 0)
    forest = Problem(calls, traits, ForestParams(0.3, max_depth=6)).forest()
    sums = forest.importance(range(100), pairs=True, by_trait=True)
    assert (sums.pair_scores.first[0], sums.pair_scores.second[0]) == (11, 29)
    assert sums.trait_pvim(np.array([29, 11])).argmax(axis=1).tolist() == [2, 2]


def test_splits_losses_and_reports_can_use_different_traits():
    rng = np.random.default_rng(3)
    split, loss, other = (rng.normal(size=(80, n_traits)) for n_traits in (2, 3, 18))
    problem = Problem(random_values("genotypes", 4, 80, rng), split, ForestParams(2))
    trees = problem.grow(1)
    forest = Forest(problem.features, split, loss, problem.params, problem.seed)
    sums = forest.importance(range(1), by_trait=other)

    def rises(traits):
        shifts = twins.rotations(trees.out_of_bag.shape[1])
        measured = replace(problem, traits=traits)
        return np.array([twins.rise(measured, trees, 0, [j], shifts) for j in range(4)])

    assert_close(sums.pvim, rises(loss).sum(axis=1), problem)
    assert_close(sums.trait_pvim(np.arange(4)), rises(other), problem)


def test_on_noise_the_mean_pvim_is_zero_at_every_allele_frequency():
    """Trees of one cohort share its chance associations, so the error is taken over cohorts."""
    rng = np.random.default_rng(4)
    frequencies = np.repeat([0.01, 0.03, 0.1, 0.25, 0.5], 20)
    params = ForestParams(Settings().mtry, max_depth=Settings().max_depth)
    means = []
    for seed in range(150):
        calls = rng.binomial(2, frequencies[:, None], (100, 400)).astype(np.uint8)
        forest = Problem(calls, rng.normal(size=(400, 5)), params, seed).forest()
        means.append(forest.importance(range(20)).pvim.reshape(5, 20).mean(axis=1))
    assert (np.abs(np.mean(means, axis=0)) < 3.3 * stats.sem(means)).all()


@pytest.mark.parametrize("kind", ["missing calls", "continuous"])
@pytest.mark.parametrize("paper", [False, True])
def test_threads_do_not_change_a_bit_and_parts_add_up(kind, paper):
    rng = np.random.default_rng(5)
    params = ForestParams(per_node_whitening=paper, exact_permutation=not paper)
    problem = Problem(random_values(kind, 60, 150, rng), rng.normal(size=(150, 20)), params)

    def importance(trees):
        sets = np.arange(60) % 7 - 1
        return problem.forest().importance(trees, pairs=True, by_trait=True, sets=sets)

    whole = asdict(importance(range(300)))
    with use_threads(2):
        threaded = asdict(importance(range(300)))
    parts = asdict(ImportanceSums.combine([importance(range(77)), importance(range(77, 300))]))
    for name, value in whole.items():
        assert np.asarray(threaded[name]).tobytes() == np.asarray(value).tobytes()
        np.testing.assert_allclose(parts[name], value, atol=1e-12)


def test_100_000_samples_give_the_planted_effect_its_true_pvim():
    rng = np.random.default_rng(6)
    calls = rng.integers(0, 2, (3, 100_000), dtype=np.uint8)
    traits = rng.normal(size=(100_000, 2)) + calls[1, :, None]
    for values in (calls, calls + rng.uniform(0, 0.5, calls.shape)):
        pvim = (
            Problem(values, traits, ForestParams(3, max_depth=2)).forest().importance(range(2)).pvim
        )
        np.testing.assert_allclose(
            pvim, [0, 1, 0], atol=0.04
        )  # half of the samples move by 1, twice


@pytest.mark.parametrize(("n_features", "spread", "min_leaf"), [(3, 0, 1), (3, 1, 50), (0, 1, 1)])
def test_a_forest_without_splits_gives_zeros(n_features, spread, min_leaf):
    rng = np.random.default_rng(7)
    calls, traits = random_values("genotypes", n_features, 30, rng), rng.normal(7, spread, (30, 2))
    forest = Problem(calls, traits, ForestParams(min_leaf=min_leaf)).forest()
    sums = forest.importance(range(3), pairs=True, by_trait=True)
    assert sums.pvim.tolist() == sums.standard_error.tolist() == [0] * n_features
    assert not sums.trait_pvim(np.arange(n_features)).any()
    assert len(sums.pair_scores.first) == 0


@given(problems(**SMALL))
@settings(max_examples=20)
def test_predictions_are_the_mean_over_trees(problem):
    forest, new = problem.forest(), problem.values[:, ::-1][:, :3].copy()
    trees = problem.grow(3)
    expected = np.mean([twins.predict(problem, trees, tree, new) for tree in range(3)], axis=0)
    predictor = forest.fit(range(3), problem.traits)[1]
    np.testing.assert_allclose(
        predictor.predict(replace(problem, values=new).features), expected, atol=1e-12
    )


def test_bad_arguments_are_refused():
    genotypes, traits = PackedGenotypes.from_calls(np.zeros((2, 9), np.uint8)), np.zeros((9, 1))
    with pytest.raises(ValueError, match="each of 9 samples"):
        Forest(genotypes, traits[:8], traits, ForestParams(), 0)
    with pytest.raises(ValueError, match="traits must be finite"):
        Forest(genotypes, traits, traits + np.nan, ForestParams(), 0)
    with pytest.raises(ValueError, match="features must be finite"):
        Forest(np.full((2, 9), np.inf), traits, traits, ForestParams(), 0)
    with pytest.raises(ValueError, match="each of 2 features needs a set"):
        Forest(genotypes, traits, traits, ForestParams(), 0).importance(range(1), sets=np.zeros(3))
    with pytest.raises(ValueError, match="out of range"):
        ForestParams(sample_fraction=1)
