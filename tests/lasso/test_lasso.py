import tracemalloc
from dataclasses import astuple
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from bed_reader import open_bed
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import MultiTaskLasso, MultiTaskLassoCV
from sklearn.model_selection import PredefinedSplit

from mrfgwas.compute.parallel import use_threads
from mrfgwas.errors import InputError
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.lasso import features as lasso_features
from mrfgwas.lasso import fit as lasso_fit
from mrfgwas.lasso import path as lasso_path
from mrfgwas.lasso.features import standardise
from mrfgwas.lasso.fit import fit_lasso
from mrfgwas.lasso.screen import assign_folds, lasso_screen
from mrfgwas.traits.adjust import adjust_traits


@pytest.fixture(autouse=True)
def as_on_a_genome(monkeypatch):
    """Small cohorts stay packed and are split into pools, as large ones are."""
    monkeypatch.setattr(lasso_features, "_BLOCK_VALUES", 1000)
    monkeypatch.setattr(lasso_path, "_SMALLEST_POOL", 20)
    with use_threads(1):
        yield


class Cohort(NamedTuple):
    calls: np.ndarray
    traits: np.ndarray
    basis: np.ndarray

    @property
    def genotypes(self):
        return PackedGenotypes.from_calls(self.calls)

    def dense(self):
        """The adjusted features (n_samples, n_variants) and traits, made the obvious way."""
        x = np.where(self.calls == MISSING, np.nan, self.calls).T
        x = np.nan_to_num(x - np.nanmean(x, axis=0))
        x, y = (part - self.basis @ (self.basis.T @ part) for part in (x, self.traits))
        return x / np.where(x.std(axis=0) > 1e-8, x.std(axis=0), np.inf), y

    def screen(self, features=None, **options):
        options = {"folds": 5, "at_least": 0, "at_most": 0, "seed": 1} | options
        features = self.genotypes if features is None else features
        return lasso_screen(features, self.traits, self.basis, **options)


def simulate(n_variants=600, n_samples=150, n_traits=4, n_covariates=2, effect=0.5, seed=0):
    """The first five variants have effects. Covariates follow both variants and traits."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, rng.uniform(0.15, 0.85, (n_variants, 1)), (n_variants, n_samples))
    covariates = rng.normal(size=(n_samples, n_covariates)) + calls[-1][:, None]
    signs = rng.choice([-1, 1], (5, n_traits))
    traits = rng.normal(size=(n_samples, n_traits)) + effect * calls[:5].T @ signs
    calls[rng.random(calls.shape) < 0.02] = MISSING
    basis = np.linalg.qr(np.column_stack([np.ones(n_samples), covariates])).Q
    return Cohort(calls, traits + covariates.sum(axis=1, keepdims=True), basis)


def objective(x, y, coefficients, penalty):
    loss = np.sum((y - x @ coefficients) ** 2) / (2 * len(y))
    return loss + penalty * np.linalg.norm(coefficients, axis=1).sum()


def scikit_learn(x, y, penalty):
    model = MultiTaskLasso(penalty, fit_intercept=False, tol=1e-9, max_iter=100_000)
    return model.fit(x, y).coef_.T


def scikit_learn_errors(cohort, penalties):
    folds = assign_folds(len(cohort.traits), 5, seed=1)
    search = MultiTaskLassoCV(
        alphas=penalties, cv=PredefinedSplit(folds), fit_intercept=False, tol=1e-6, max_iter=10_000
    )
    return np.average(search.fit(*cohort.dense()).mse_path_, axis=1, weights=np.bincount(folds))


@settings(max_examples=25)
@given(
    n_variants=st.sampled_from([6, 64, 65, 1500]),
    n_samples=st.sampled_from([20, 97]),
    n_traits=st.sampled_from([1, 3, 30]),
    n_covariates=st.sampled_from([0, 3]),
    share=st.sampled_from([1.1, 0.8, 0.3, 0.1]),
    seed=st.integers(0, 1000),
)
def test_a_fit_reaches_the_objective_of_scikit_learn(
    n_variants, n_samples, n_traits, n_covariates, share, seed
):
    cohort = simulate(n_variants, n_samples, n_traits, n_covariates, seed=seed)
    x, y = cohort.dense()
    penalty = share * np.linalg.norm(x.T @ y, axis=1).max() / n_samples

    fit = fit_lasso(standardise(cohort.genotypes, cohort.basis), y.astype(np.float32), penalty)

    ours = objective(x, y, fit.model.on(np.arange(n_variants)).astype(np.float64), penalty)
    assert fit.converged
    assert ours == pytest.approx(objective(x, y, scikit_learn(x, y, penalty), penalty), rel=1e-6)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize(("n_traits", "n_covariates"), [(1, 0), (4, 2), (20, 1)])
def test_the_screen_is_the_cross_validation_of_scikit_learn(
    n_traits, n_covariates, rough, monkeypatch
):
    if rough:
        monkeypatch.setattr(lasso_features, "_MANY_CALLS", 0)
    cohort = simulate(n_traits=n_traits, n_covariates=n_covariates)

    screen = cohort.screen()

    errors = scikit_learn_errors(cohort, screen.penalties)
    np.testing.assert_allclose(screen.errors, errors, rtol=5e-4)
    assert errors[screen.errors.argmin()] == pytest.approx(errors.min(), rel=1e-4)
    norms = np.linalg.norm(scikit_learn(*cohort.dense(), screen.penalty), axis=1)
    np.testing.assert_allclose(screen.norms, norms, atol=1e-4)
    np.testing.assert_array_equal(screen.kept, np.flatnonzero(norms))
    assert screen.n_active == len(screen.kept)
    assert screen.converged


@pytest.mark.parametrize("n_held", [0, 64])
def test_a_working_set_too_large_to_hold_gives_the_same_fit_in_less_memory(n_held, monkeypatch):
    cohort = simulate(n_variants=1000, n_samples=4000)
    design, traits = standardise(cohort.genotypes, cohort.basis), cohort.dense()[1].astype("f4")
    held = fit_lasso(design, traits, 0.01).model
    monkeypatch.setattr(lasso_features, "MOST_HELD", n_held * 4000)

    tracemalloc.start()
    expanded = fit_lasso(design, traits, 0.01).model
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert len(held.rows) > 900
    np.testing.assert_allclose(expanded.on(design.rows), held.on(design.rows), atol=1e-5)
    assert peak < 4 * 4000 * len(held.rows) / 2


def test_stopping_early_misses_no_better_penalty():
    cohort = simulate(n_variants=200)

    screen = cohort.screen()

    errors = scikit_learn_errors(cohort, screen.penalties[0] * 0.95 ** np.arange(60))
    assert len(screen.penalties) < 40
    assert errors.argmin() == screen.errors.argmin()


def test_a_variant_hidden_by_its_neighbour_is_found_outside_the_pool(monkeypatch):
    """Its own effect cancels its neighbour's, so it has no pull until the neighbour is active."""
    cohort, rng = simulate(n_variants=2000, n_samples=300, effect=0), np.random.default_rng(1)
    calls = cohort.calls % MISSING
    calls[1] = np.where(rng.random(300) < 0.7, calls[0], rng.permutation(calls[0]))
    hidden = calls[0] - np.polyfit(calls[1], calls[0], 1)[0] * calls[1]
    cohort = cohort._replace(calls=calls, traits=cohort.traits + 4 * hidden[:, None])
    violators, missed = lasso_path.violators, set()

    def watched(*arguments):
        missed.update(violators(*arguments))
        return violators(*arguments)

    monkeypatch.setattr(lasso_path, "violators", watched)
    monkeypatch.setattr(lasso_path, "_REACH", 0)

    screen = cohort.screen()

    assert 1 in missed
    assert set(np.argsort(screen.norms)[-2:]) == {0, 1}
    np.testing.assert_allclose(screen.errors, scikit_learn_errors(cohort, screen.penalties), 2e-3)


def test_the_floor_adds_the_variants_most_correlated_with_the_residual():
    cohort = simulate()

    screen = cohort.screen(at_least=100)

    x, y = cohort.dense()
    pulls = np.linalg.norm(x.T @ (y - x @ scikit_learn(x, y, screen.penalty)), axis=1)
    assert 5 <= screen.n_active < 100
    np.testing.assert_array_equal(screen.kept, np.sort(np.argsort(pulls)[-100:]))
    np.testing.assert_array_equal(cohort.screen(at_least=1000).kept, np.arange(600))


def test_with_whitened_traits_the_floor_uses_the_whitened_residual():
    cohort = simulate()

    screen = cohort.screen(at_least=100, whitened=True)

    x, y = cohort.dense()
    coefficients = scikit_learn(x, y, screen.penalty)
    residual = y - x @ coefficients
    covariance = residual.T @ residual / len(y) + 0.01 * np.mean(y**2) * np.eye(4)
    scores = np.sum(x.T @ residual @ np.linalg.inv(covariance) * (x.T @ residual), axis=1)
    scores[coefficients.any(axis=1)] = np.inf
    np.testing.assert_array_equal(screen.kept, np.sort(np.argsort(scores)[-100:]))
    assert set(screen.kept) != set(cohort.screen(at_least=100).kept)


def test_whitening_again_keeps_a_weak_variant_that_acts_as_strong_ones_do():
    def is_kept(seed):
        cohort = simulate(3000, 200, n_traits=8, n_covariates=0, effect=0, seed=seed)
        calls = cohort.calls % MISSING
        cohort.traits[:, 0] += [3, 3, 3, 0.7] @ calls[:4]
        cohort = Cohort(calls, adjust_traits(cohort.traits).whitened, cohort.basis)
        return [3 in cohort.screen(at_least=100, whitened=flag).kept for flag in (False, True)]

    plain, whitened = np.sum([is_kept(seed) for seed in range(10)], axis=0)

    assert whitened > plain


@pytest.mark.parametrize("effect", [0, 0.5])
def test_rough_products_keep_the_same_variants(effect, monkeypatch):
    cohort = simulate(n_variants=6000, effect=effect)
    exact = cohort.screen(at_least=100, whitened=True)
    monkeypatch.setattr(lasso_features, "_MANY_CALLS", 0)

    rough = cohort.screen(at_least=100, whitened=True)

    np.testing.assert_array_equal(rough.kept, exact.kept)
    assert rough.penalty == pytest.approx(exact.penalty, rel=1e-5)


def test_the_cap_ends_the_path_and_keeps_the_largest_effects():
    cohort = simulate()
    free = cohort.screen()

    capped = {cap: cohort.screen(at_most=cap) for cap in range(1, 12)}

    assert any(screen.n_active > cap for cap, screen in capped.items())
    for cap, screen in capped.items():
        assert len(screen.penalties) < len(free.penalties)
        np.testing.assert_array_equal(screen.kept, np.sort(np.argsort(screen.norms)[-cap:]))
    np.testing.assert_array_equal(cohort.screen(at_most=free.n_active + 1).kept, free.kept)


def test_noise_mostly_keeps_nothing_and_ends_the_path_soon():
    screens = [simulate(effect=0, n_covariates=0, seed=seed).screen() for seed in range(20)]

    assert np.median([len(screen.kept) for screen in screens]) <= 1
    assert np.median([len(screen.penalties) for screen in screens]) <= 9


@pytest.mark.parametrize("rough", [False, True])
def test_neither_threads_nor_the_counted_allele_change_a_bit(rough, monkeypatch):
    if rough:
        monkeypatch.setattr(lasso_features, "_MANY_CALLS", 0)
    cohort = simulate(n_variants=9000, n_samples=101)
    cohort.calls[5000:5020] = cohort.calls[:20]
    swapped = cohort.genotypes.with_alleles_swapped(np.arange(9000) % 3 == 0)
    expected = astuple(cohort.screen(at_least=50))

    with use_threads(3):
        np.testing.assert_equal(astuple(cohort.screen(swapped, at_least=50)), expected)


def test_the_seed_draws_the_folds():
    assert sorted(np.bincount(assign_folds(13, 5, seed=1))) == [2, 2, 3, 3, 3]
    assert (assign_folds(13, 5, seed=1) != assign_folds(13, 5, seed=2)).any()


def test_duplicates_are_kept_together():
    cohort = simulate()
    cohort.calls[300:] = cohort.calls[:300]

    kept = cohort.screen().kept

    assert {0, 1, 2, 3, 4} <= set(kept)
    np.testing.assert_array_equal(kept[kept < 300] + 300, kept[kept >= 300])


def test_floats_and_small_designs_give_the_same_screen(monkeypatch):
    cohort = simulate()
    cohort = cohort._replace(calls=cohort.calls % MISSING)
    packed = cohort.screen()
    monkeypatch.setattr(lasso_features, "_BLOCK_VALUES", 10**6)

    for screen in cohort.screen(), cohort.screen(1e-3 * cohort.calls + 50):
        np.testing.assert_array_equal(screen.kept, packed.kept)
        np.testing.assert_allclose(screen.norms, packed.norms, atol=1e-4)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_the_traits_scales_only_the_figures(unit):
    cohort = simulate()
    expected = cohort.screen()

    screen = cohort._replace(traits=unit * cohort.traits).screen()

    np.testing.assert_array_equal(screen.kept, expected.kept)
    assert screen.penalty / unit == pytest.approx(expected.penalty, rel=1e-5)


@pytest.mark.parametrize("as_floats", [False, True])
def test_variants_with_nothing_to_add_to_the_covariates_are_never_active(as_floats):
    cohort = simulate()
    calls = cohort.calls % MISSING
    calls[5], calls[6] = 1, 0 if as_floats else MISSING
    basis = np.linalg.qr(np.column_stack([cohort.basis, calls[0]])).Q
    cohort = Cohort(calls, cohort.traits, basis)

    screen = cohort.screen(calls / 3 if as_floats else None, at_least=597)

    assert set(range(600)) - set(screen.kept) == {0, 5, 6}


@pytest.mark.parametrize("n_variants", [0, 3])
def test_constant_or_absent_variants_leave_only_the_floor(n_variants):
    cohort = simulate()._replace(calls=np.ones((n_variants, 150), dtype=np.uint8))

    screen = cohort.screen(at_least=2)

    assert (screen.n_active, len(screen.kept)) == (0, min(2, n_variants))


def test_traits_without_noise_converge_at_the_end_of_the_path():
    cohort = simulate(n_variants=40)
    calls = cohort.calls % MISSING

    screen = cohort._replace(calls=calls, traits=1.0 * calls[:2].T).screen()

    assert screen.converged
    assert screen.penalty == pytest.approx(screen.penalties[0] / 1000, rel=0.05)
    np.testing.assert_array_equal(screen.kept, [0, 1])


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="4 samples are too few for 5 folds"):
        simulate(n_samples=4).screen()
    with pytest.raises(InputError, match="missing or infinite"):
        simulate().screen(np.full((3, 150), np.nan))


def test_a_fit_that_does_not_converge_is_reported(monkeypatch):
    monkeypatch.setattr(lasso_fit, "MAX_EPOCHS", 1)

    assert not simulate().screen().converged


@pytest.mark.parametrize(
    ("folder", "table"), [("mouse", "pheno_lipids.tsv"), ("rice", "pheno_shape4.tsv")]
)
def test_real_linkage_is_solved_to_optimality(data, folder, table):
    """The first 3,000 variants, unpruned, so with duplicates and near duplicates."""
    bed = open_bed(next((data / folder).glob("*.bed")), num_threads=1)
    traits = pd.read_csv(data / folder / table, sep="\t", dtype={"FID": str, "IID": str})
    traits = traits.set_index("IID").select_dtypes("number").reindex(bed.iid).to_numpy()
    complete = np.isfinite(traits).all(axis=1)
    calls = bed.read(np.s_[complete, :3000], dtype="int8").T
    basis = np.full((complete.sum(), 1), complete.sum() ** -0.5)
    traits = traits[complete] / traits[complete].std(axis=0)
    cohort = Cohort(np.where(calls < 0, MISSING, calls), traits, basis)
    penalty = (screen := cohort.screen()).penalty

    x, y = cohort.dense()
    fit = fit_lasso(standardise(cohort.genotypes, basis), y.astype(np.float32), penalty)
    coefficients = fit.model.on(np.arange(3000)).astype(np.float64)
    pulls = np.linalg.norm(x.T @ (y - x @ coefficients), axis=1) / len(y)
    assert screen.converged
    assert screen.n_active > 20
    assert pulls.max() < 1.001 * penalty
    np.testing.assert_allclose(pulls[screen.kept], penalty, rtol=2e-3)
    np.testing.assert_allclose(pulls[fit.model.rows], penalty, rtol=1e-3)
