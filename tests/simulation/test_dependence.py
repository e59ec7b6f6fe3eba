"""Each measure against an outside library or its definition, on data with and without ties."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from mrfgwas.compute.parallel import use_threads
from mrfgwas.simulation import dependence


@pytest.fixture(params=["continuous", "ties"])
def recorded(request):
    return json.loads(Path(__file__).with_name("oracles.json").read_text())[request.param]


@pytest.fixture
def pair(recorded):
    return np.array(recorded["features"]), np.array(recorded["traits"])


def distances(values):
    return cdist(*[values.reshape(len(values), -1)] * 2)


def centred(matrix):
    centring = np.eye(len(matrix)) - 1 / len(matrix)
    return centring @ matrix @ centring


def cosine(a, b):
    return np.vdot(a, b) / np.sqrt(np.vdot(a, a) * np.vdot(b, b))


def test_distance_correlation_matches_dcor(pair, recorded):
    np.testing.assert_allclose(dependence.distance_correlation(*pair), recorded["dcor"])


def test_ball_correlation_matches_the_ball_package(pair, recorded):
    np.testing.assert_allclose(dependence.ball_correlation(*pair), recorded["Ball"])


@pytest.mark.parametrize("exponent", [0.5, 1, 2])
def test_stable_correlation_matches_its_definition(pair, exponent):
    def kernel(values):
        scaled = values / np.sqrt(np.sum(values.var(axis=0)))
        return centred(np.exp(-(distances(scaled) ** exponent)))

    expected = [cosine(kernel(feature), kernel(pair[1])) for feature in pair[0]]
    np.testing.assert_allclose(dependence.stable_correlation(*pair, exponent), expected)


def test_projection_correlation_matches_its_definition(pair):
    def angle(a, b):
        lengths = np.linalg.norm(a) * np.linalg.norm(b)
        return np.arccos(np.clip(np.dot(a, b) / lengths, -1, 1)) if lengths else np.pi / 2

    def angles(values):
        return [
            centred(np.array([[angle(a - c, b - c) for a in values] for b in values]))
            for c in values
        ]

    of_traits = angles(pair[1])
    expected = [cosine(angles(feature), of_traits) for feature in pair[0]]
    np.testing.assert_allclose(dependence.projection_correlation(*pair), expected, atol=1e-6)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("n_samples", [64, 131])
def test_ball_correlation_matches_its_definition(ties, n_samples):
    def covariance(x, y):
        in_x, in_y = (d[:, None, :] <= d[:, :, None] for d in map(distances, (x, y)))
        return np.mean(((in_x & in_y).mean(2) - in_x.mean(2) * in_y.mean(2)) ** 2)

    draws = np.random.default_rng(4).normal(size=(n_samples, 5)).round(0 if ties else 9)
    features, y = draws[:, :3].T, draws[:, 2:]
    expected = [covariance(x, y) / np.sqrt(covariance(x, x) * covariance(y, y)) for x in features]
    np.testing.assert_allclose(dependence.ball_correlation(features, y), expected)


@pytest.mark.filterwarnings("ignore:The balance properties")
def test_rank_distance_correlation_matches_scipy_and_dcor(pair, recorded):
    features, traits = pair
    points = qmc.Sobol(3, scramble=False).random(len(traits))
    costs = cdist(traits, points, "sqeuclidean")
    transported = dependence.trait_ranks(traits)
    assert sorted(map(tuple, transported)) == sorted(map(tuple, points))
    least_cost = costs[linear_sum_assignment(costs)].sum()
    assert np.sum((traits - transported) ** 2) == pytest.approx(least_cost)

    ranks = dependence.feature_ranks(features, np.random.default_rng(1))
    np.testing.assert_allclose(np.sort(ranks), np.tile(np.arange(1, 21) / 20, (3, 1)))
    np.testing.assert_array_equal(
        np.take_along_axis(features, ranks.argsort(), axis=1), np.sort(features)
    )
    scores = dependence.rank_distance_correlation(*pair, np.random.default_rng(1))
    np.testing.assert_allclose(scores, recorded["dcor of ranks"])


def test_tied_features_do_not_borrow_signal_from_the_order_of_the_samples():
    rng = np.random.default_rng(2)
    rare_calls = (rng.random((20, 100)) < 0.05).astype(float)
    sorted_traits = np.sort(rng.normal(size=(100, 2)), axis=0)
    assert dependence.rank_distance_correlation(rare_calls, sorted_traits, rng).max() < 0.2


@pytest.mark.parametrize(
    "measure",
    [
        dependence.distance_correlation,
        dependence.stable_correlation,
        dependence.ball_correlation,
        dependence.projection_correlation,
        lambda *pair: dependence.rank_distance_correlation(*pair, np.random.default_rng(1)),
    ],
)
def test_constant_features_score_zero_and_threads_change_nothing(measure):
    rng = np.random.default_rng(3)
    features, traits = rng.normal(size=(1100, 12)), rng.normal(size=(12, 2))
    features[600] = 0.1
    scores = measure(features, traits)
    assert np.flatnonzero(scores == 0).tolist() == [600]
    with use_threads(2):
        np.testing.assert_array_equal(measure(features, traits), scores)
