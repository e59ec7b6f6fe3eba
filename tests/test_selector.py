import runpy
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from mrfgwas import ForestSelector
from mrfgwas.inference.max_ratio import select

PLANTED = [3, 70]


@pytest.fixture(scope="module")
def cohort():
    """Allele counts, and outcomes on uneven scales, two of which follow the planted features."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.4, (300, 100)).astype(float)
    outcomes = rng.normal(size=(300, 3))
    outcomes[:, :2] += 2 * counts[:, PLANTED]
    return counts, outcomes * [1, 0.01, 100] + 50


@parametrize_with_checks([ForestSelector(n_estimators=20)])
@pytest.mark.filterwarnings("ignore:No features were selected")
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("genotypes", [False, True])
@pytest.mark.parametrize("split", ["whitened", "paper"])
def test_it_selects_the_planted_features_by_name(cohort, genotypes, split):
    table = pd.DataFrame(cohort[0]).add_prefix("rs")
    selector = ForestSelector(100, split=split, genotypes=genotypes, ratios=1, random_state=0)
    kept = selector.set_output(transform="pandas").fit_transform(table, cohort[1])
    assert kept.equals(table[["rs3", "rs70"]])
    assert (selector.feature_importances_ > 5 * selector.feature_importances_se_)[PLANTED].all()


def test_selection_follows_the_max_ratio_cut_or_a_threshold(cohort):
    selector = ForestSelector(50, random_state=0).fit(*cohort)
    pvim = selector.feature_importances_
    assert np.array_equal(selector.get_support(), select(pvim))
    assert np.array_equal(selector.set_params(threshold=0).get_support(), pvim > 0)


def test_euclidean_splits_follow_the_outcome_with_most_variance(cohort):
    counts, outcomes = cohort
    selector = ForestSelector(50, split="euclidean", loss="euclidean", ratios=1, random_state=0)
    assert selector.fit(counts, outcomes[:, :2]).get_support(indices=True).tolist() == [3]


def test_predictions_are_on_the_given_scale(cohort):
    counts, outcomes = cohort[0], cohort[1][:, :2]
    selector = ForestSelector(50, genotypes=True, random_state=0).fit(counts[:200], outcomes[:200])
    assert selector.score(counts[200:], outcomes[200:]) > 0.45  # the true model explains 0.66


def test_it_works_in_a_cross_validated_pipeline(cohort):
    counts, outcomes = cohort[0], cohort[1][:, :2]
    pipeline = make_pipeline(ForestSelector(30, random_state=0), LinearRegression())
    assert cross_val_score(pipeline, counts, outcomes, cv=3).min() > 0.5
    search = GridSearchCV(pipeline, {"forestselector__top_fraction": [0.01, 0.05]}, cv=3)
    assert search.fit(counts, outcomes).best_params_ == {"forestselector__top_fraction": 0.05}


def test_a_missing_call_is_a_class_of_its_own(cohort):
    counts = cohort[0].copy()
    counts[::3, 9] = np.nan
    outcome = np.isnan(counts[:, 9]) * 1.0
    selector = ForestSelector(5, max_features=1.0, genotypes=True).fit(counts, outcome)
    np.testing.assert_allclose(selector.predict(counts), outcome, atol=1e-12)
    assert selector.get_support(indices=True).tolist() == [9]


def test_threads_and_the_layout_of_x_change_nothing(cohort):
    counts, outcomes = cohort
    one = ForestSelector(200, genotypes=True, random_state=1).fit(counts, outcomes)
    two = ForestSelector(200, genotypes=True, random_state=1, n_jobs=2)
    two.fit(np.asfortranarray(counts, dtype=np.int8), outcomes)
    assert one.feature_importances_.tobytes() == two.feature_importances_.tobytes()


def test_a_constant_outcome_selects_nothing(cohort):
    selector = ForestSelector(5).fit(cohort[0], np.full(300, 4.0))
    assert not selector.get_support().any()
    np.testing.assert_allclose(selector.predict(cohort[0]), 4)


@pytest.mark.parametrize("value", [0.5, 3, -9])
def test_genotypes_must_be_allele_counts(cohort, value):
    counts = cohort[0].copy()
    counts[5, 5] = value
    with pytest.raises(ValueError, match=f"0, 1, 2 or NaN, but it holds {value}"):
        ForestSelector(genotypes=True).fit(counts, cohort[1])


@pytest.mark.parametrize(
    ("name", "value"),
    [(name, "gini") for name in ForestSelector().get_params()]
    + [("n_estimators", 0), ("n_rounds", 2.0), ("max_features", 1.5), ("max_samples", 1)]
    + [("top_fraction", np.nan), ("genotypes", 1), ("random_state", -1), ("split", None)],
)
def test_a_bad_parameter_is_named_as_scikit_learn_does(cohort, name, value):
    with pytest.raises(ValueError, match="'fit_intercept' parameter") as theirs:
        LinearRegression(fit_intercept="gini").fit(*cohort)
    with pytest.raises(theirs.type, match=f"The '{name}' parameter of ForestSelector must be"):
        ForestSelector(**{name: value}).fit(*cohort)


def test_it_needs_no_private_part_of_scikit_learn(cohort, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.utils._param_validation", None)
    monkeypatch.delattr("sklearn.base.BaseEstimator._validate_params")
    anew = runpy.run_path(sys.modules[ForestSelector.__module__].__file__)["ForestSelector"]
    assert anew(20, ratios=1, random_state=0).fit(*cohort).get_support().nonzero()[0].size
    with pytest.raises(ValueError, match="'split' parameter") as error:
        anew(split="gini").fit(*cohort)
    assert isinstance(error.value, TypeError)
