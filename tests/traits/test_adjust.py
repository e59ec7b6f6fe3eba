import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from mrfgwas.association.background import Background
from mrfgwas.errors import InputError
from mrfgwas.traits.adjust import adjust_traits, rank_normal


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def traits(rng):
    return rng.normal(size=(200, 4)) @ rng.normal(size=(4, 4))


def test_residuals_are_those_of_least_squares(traits, rng, caplog):
    covariates = rng.normal(size=(200, 3))
    adjusted = adjust_traits(traits, covariates)
    for column, trait in enumerate(traits.T):
        fit = sm.OLS(trait, sm.add_constant(covariates)).fit()
        assert adjusted.residuals[:, column] == pytest.approx(fit.resid)
    assert adjusted.dof == fit.df_resid
    assert adjusted.whitened.T @ adjusted.whitened / adjusted.dof == pytest.approx(np.eye(4))
    assert not caplog.records


def test_units_and_offsets_change_nothing(traits, rng):
    covariates = rng.normal(size=(200, 2))
    plain = adjust_traits(traits, covariates)
    scaled = adjust_traits(traits * [1e-9, 1, 1e9, 1] + [0, 1e8, 0, 0], covariates * 1e-3 + 2e4)
    assert scaled.whitened == pytest.approx(plain.whitened, abs=1e-5)


def test_rank_normal_matches_scipy_with_ties(rng):
    values = rng.poisson(2, (50, 3)).astype(float)
    expected = stats.norm.ppf((stats.rankdata(values, axis=0) - 0.5) / 50)
    assert rank_normal(values) == pytest.approx(expected)


def test_a_transform_leaves_the_own_scale_at_hand(traits):
    skewed = np.exp(traits)
    adjusted = adjust_traits(skewed, transform="rank-normal")
    assert adjusted.measured == pytest.approx(skewed)
    assert adjusted.residuals == pytest.approx(rank_normal(traits))


@pytest.mark.parametrize("transform", ["none", "rank-normal"])
def test_empty_columns_are_named_and_left_out(traits, rng, caplog, transform):
    age = rng.normal(size=200)
    untidy = np.column_stack([traits, np.full(200, 0.1), 2 * age])
    covariates = np.column_stack([age, np.full(200, 0.7), 3 - age])
    adjusted = adjust_traits(
        untidy, covariates, transform, trait_names="abcdef", covariate_names=["age", "one", "year"]
    )
    clean = adjust_traits(traits, age[:, None], transform)
    assert adjusted.whitened == pytest.approx(np.pad(clean.whitened, ((0, 0), (0, 2))))
    assert "earlier ones: one, year" in caplog.text
    assert "covariates: e, f" in caplog.text


def test_a_rounded_sum_of_traits_adds_no_direction(traits, caplog):
    adjusted = adjust_traits(np.column_stack([traits, traits.sum(axis=1)]).round(4))
    assert adjusted.axes.shape == (200, 4)
    assert "5 traits span only 4 directions" in caplog.text


def shuffled(adjusted, rng):
    return Background.unrelated(adjusted).permuted(rng).traits


def test_more_traits_than_samples_are_reduced(rng, caplog):
    adjusted = adjust_traits(rng.normal(size=(21, 60)))
    assert adjusted.axes.shape == shuffled(adjusted, rng).axes.shape == (21, 10)
    assert "10 leading principal components" in caplog.text


def test_outliers_are_named(traits, caplog):
    traits[[7, 3], [0, 2]] += [90, 15]
    adjusted = adjust_traits(traits, sample_names=[f"s{i}" for i in range(200)])
    assert adjusted.outliers.tolist() == [7, 3]
    assert "s7, s3. Check them, or use --transform rank-normal" in caplog.text


def test_a_permutation_moves_whole_rows(traits, rng):
    adjusted = adjust_traits(traits)
    order = np.random.default_rng(5).permutation(200)
    permuted = shuffled(adjusted, np.random.default_rng(5))
    assert permuted.whitened == pytest.approx(adjusted.whitened[order])


def test_permuted_traits_are_adjusted_and_white_again(traits, rng):
    permuted = shuffled(adjust_traits(traits, rng.normal(size=(200, 5))), rng)
    assert permuted.basis.T @ permuted.whitened == pytest.approx(0, abs=1e-9)
    assert permuted.axes.T @ permuted.axes == pytest.approx(np.eye(4))


@pytest.mark.parametrize(
    ("values", "covariates", "message"),
    [
        (np.ones((20, 2)), None, "no trait varies"),
        (np.eye(3), None, "3 samples are too few"),
        (np.empty((0, 2)), None, "0 samples are too few"),
        (np.eye(9), np.eye(9), "with 9 covariates"),
        (np.full((9, 1), np.inf), None, "must be finite"),
    ],
)
def test_hopeless_input_is_refused(values, covariates, message):
    with pytest.raises(InputError, match=message):
        adjust_traits(values, covariates)
