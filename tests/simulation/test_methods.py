import numpy as np
import pytest
from sklearn.linear_model import MultiTaskLasso
from statsmodels.multivariate.manova import MANOVA

from mrfgwas.analysis.group import analyse
from mrfgwas.analysis.steps import Dataset
from mrfgwas.genotypes.genome import Genome
from mrfgwas.genotypes.matrix import MISSING
from mrfgwas.settings import FORMAT_1_ANALYSIS, Settings
from mrfgwas.simulation import methods
from mrfgwas.simulation.designs import Design, Simulation, simulate
from mrfgwas.simulation.methods import METHODS, Trial


def make_trial(n_features=40, genotypes=False, n_samples=100):
    design = Design(n_samples, n_features, n_traits=6, n_true=2, genotypes=genotypes)
    return Trial(design, simulate(design, seed=1), seed=1)


def rank(method, trial):
    return METHODS[method](trial, trial.features)


def as_numbers(trial):
    if isinstance(trial.features, np.ndarray):
        return trial.features
    calls = np.ma.masked_equal(trial.features.calls(), MISSING)
    return np.where(calls.mask, calls.mean(axis=1, keepdims=True), calls)


@pytest.mark.parametrize("genotypes", [False, True])
def test_cca_matches_manova_with_bonferronis_cut(genotypes):
    trial = make_trial(genotypes=genotypes)
    models = (MANOVA(trial.traits, np.column_stack([x, x * 0 + 1])) for x in as_numbers(trial))
    wilks = [model.mv_test()["x0"]["stat"].loc["Wilks' lambda"] for model in models]
    ranking = rank("cca", trial)
    np.testing.assert_allclose(1 - ranking.scores, [row["Value"] for row in wilks])
    assert ranking.selected.tolist() == [row["Pr > F"] < 0.05 / 40 for row in wilks]
    assert 0 < ranking.selected.sum() < 40


@pytest.mark.parametrize("genotypes", [False, True])
def test_lasso_ranks_by_the_coefficients_of_scikit_learn(genotypes):
    trial = make_trial(genotypes=genotypes)
    features = as_numbers(trial).T
    reference = MultiTaskLasso(trial.lasso().penalty, tol=1e-10)
    reference.fit(features / features.std(axis=0), trial.traits)
    norms = np.linalg.norm(reference.coef_, axis=0)
    ranking = rank("lasso", trial)
    np.testing.assert_allclose(ranking.scores, norms, atol=0.01 * norms.max())
    np.testing.assert_array_equal(ranking.selected, ranking.scores > 0)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_the_two_step_forests_are_what_run_computes(preset):
    trial = make_trial(n_features=1500, genotypes=True)
    dataset = Dataset(
        Genome(trial.features, *trial.places), trial.adjusted, np.zeros(1500, bool), 1
    )
    found = analyse(dataset, Settings(preset=preset, **FORMAT_1_ANALYSIS)).variants
    ranking = rank(f"lasso+{preset}", trial)
    assert ranking.n_candidates == found["SCREENED"].sum() < 1500
    np.testing.assert_allclose(ranking.scores, found["PVIM"], atol=1e-12)
    np.testing.assert_array_equal(ranking.selected, found["SELECTED"])


def test_an_empty_pre_screen_selects_nothing():
    design = Design(100, 40, 6, 2, genotypes=True)
    noise = np.random.default_rng(1).normal(size=(100, 6))
    trial = Trial(design, Simulation(simulate(design, 1).features, noise, np.empty(0)), 1)
    ranking = rank("lasso+paper", trial)
    assert (ranking.n_candidates, ranking.selected.sum()) == (0, 0)


def test_a_changed_default_voids_only_the_outcomes_that_it_affects(monkeypatch):
    before = {method: methods.settings_of(method) for method in METHODS}

    def voided(**change):
        monkeypatch.setitem(methods.PRESETS, "default", Settings(**change))
        return [method for method in METHODS if methods.settings_of(method) != before[method]]

    assert voided(trees=7) == voided(loss="euclidean") == ["default", "lasso+default"]
    assert voided(prescreen_min=7) == ["lasso+default"]
