from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from mrfgwas.genotypes.matrix import MISSING
from mrfgwas.simulation import designs
from mrfgwas.simulation.designs import Design, Mechanism, Node, draw_mechanism, simulate
from mrfgwas.simulation.faces import PC_DEVIATIONS, procedural_face

SMALL = Design(n_samples=200, n_features=500, n_traits=10, n_true=5)


def test_true_features_are_those_of_the_paper():
    assert SMALL.true_features.tolist() == [0, 100, 200, 300, 400]
    assert replace(SMALL, n_features=20).true_features.tolist() == [0, 4, 8, 12, 16]


def test_features_have_the_stated_correlations_across_blocks():
    features = simulate(Design(4000, 1030, 4, 2), seed=1).features[1020:1028]
    expected = 0.8 ** np.abs(np.subtract.outer(range(8), range(8)))
    np.testing.assert_allclose(np.cov(features), expected, atol=0.08)


def test_a_trait_is_the_mean_of_the_values_on_the_path_averaged_over_trees():
    stump = Node(1, (None, None))
    mechanism = Mechanism(
        trees=(Node(0, (None, stump)), stump),
        owned=np.array([[True, True, False], [False, True, False]]),
        values=np.array([[1.0, 2, 3], [10, 20, 30]]),
        reference=np.empty(0),
    )
    goes_right = np.array([[False, True], [True, False]])
    expected = [[1 / 2, (2 + 20) / 2, 0], [10 / 2, ((20 + 2) / 2 + 2) / 2, 0]]
    np.testing.assert_allclose(mechanism.expected_traits(goes_right), expected)


def test_branch_lengths_are_uniform_and_each_feature_owns_four_traits():
    lengths = Counter()
    for seed in range(200):
        mechanism = draw_mechanism(SMALL, seed)
        assert mechanism.owned.sum(axis=1).tolist() == [4] * 5
        for node in mechanism.trees:
            length = 1
            while node := node.children[0]:
                length += 1
            lengths[length] += 1
    assert sorted(lengths) == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(list(lengths.values()), 400, atol=72)  # four standard errors


def test_noise_is_what_remains_of_one_unit_a_tree():
    data = simulate(SMALL, seed=2)
    goes_right = data.features[SMALL.true_features].T >= 0.5
    noise = data.traits - draw_mechanism(SMALL, 2).expected_traits(goes_right)
    assert noise.var() == pytest.approx(1 / designs.GENERATING_TREES, rel=0.12)


def test_genotypes_are_the_same_features_cut_into_hardy_weinberg_classes():
    design = replace(SMALL, n_features=2000)
    continuous, cut = simulate(design, 3), simulate(replace(design, genotypes=True), 3)
    np.testing.assert_array_equal(cut.traits, continuous.traits)
    calls = cut.features.calls()
    called = calls != MISSING
    np.testing.assert_array_equal(calls[called] > 0, continuous.features[called] >= 0.5)
    frequency = designs.ALLELE_FREQUENCY
    expected = [(1 - frequency) ** 2, 2 * frequency * (1 - frequency), frequency**2]
    np.testing.assert_allclose(np.bincount(calls[called]) / called.sum(), expected, atol=0.01)
    assert 1 - called.mean() == pytest.approx(designs.MISSING_RATE, abs=0.002)


def test_design_two_simulates_the_first_pcs_and_keeps_the_reference_on_the_rest():
    design = Design(50, 40, 5, 4, pc_deviations=PC_DEVIATIONS)
    data = simulate(design, 4)
    doubled = simulate(replace(design, pc_deviations=tuple(2 * np.array(PC_DEVIATIONS))), 4)
    assert data.traits.shape == (50, 5)
    assert data.other_scores.shape == (len(PC_DEVIATIONS) - 5,)
    np.testing.assert_allclose(doubled.traits, 2 * data.traits)


def test_the_face_varies_in_orthonormal_ways_that_alignment_leaves_alone():
    face = procedural_face()
    loadings = face.loadings.reshape(len(face.names), -1)
    np.testing.assert_allclose(loadings @ loadings.T, np.eye(len(loadings)), atol=1e-12)
    np.testing.assert_allclose(face.loadings.sum(axis=1), 0, atol=1e-12)
    np.testing.assert_allclose(loadings @ face.mean.ravel(), 0, atol=1e-12)
    np.testing.assert_allclose(np.cross(face.mean, face.loadings).sum(axis=1), 0, atol=1e-12)
