import numpy as np
import pytest
from scipy import optimize, stats

from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.diagnostics import check_gaps
from mrfgwas.traits.adjust import adjust_traits
from mrfgwas.traits.gaps import fill_gaps

N = 120


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_gap_gets_its_expectation_under_the_most_likely_regression(rng):
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    traits = design @ [[3, -1], [1, 2]] + rng.normal(size=(N, 2)) @ [[1, 0.8], [0, 0.6]]
    traits[:30, 0] = traits[30:50, 1] = np.nan

    def model(values):
        root = np.array([[values[4], 0], values[5:]])
        return design @ values[:4].reshape(2, 2), root @ root.T

    def loss(values):
        means, covariance = model(values)
        left, sd = traits - means, np.sqrt(np.diag(covariance))
        both = stats.multivariate_normal.logpdf(left[50:], cov=covariance).sum()
        return (
            -both
            - stats.norm.logpdf(left[:30, 1], 0, sd[1]).sum()
            - stats.norm.logpdf(left[30:50, 0], 0, sd[0]).sum()
        )

    means, covariance = model(optimize.minimize(loss, [3, -1, 1, 2, 1, 0.5, 1]).x)
    expected = means[:30, 0] + covariance[0, 1] / covariance[1, 1] * (traits - means)[:30, 1]
    filled = fill_gaps(traits, np.linalg.qr(design).Q)
    assert filled[:30, 0] == pytest.approx(expected, abs=1e-3)
    assert (filled[50:] == traits[50:]).all()


def test_a_copy_of_a_trait_with_gaps_adds_no_direction(rng):
    traits = rng.normal(size=(N, 2))[:, [0, 1, 0]]
    traits[:15, 2] = np.nan
    assert adjust_traits(traits).axes.shape[1] == 2


@pytest.mark.parametrize("transform", ["none", "rank-normal"])
def test_traits_that_are_empty_constant_or_never_seen_together_are_handled(rng, caplog, transform):
    traits = np.column_stack([rng.normal(size=(N, 2)), np.full(N, np.nan), np.full(N, 0.1)])
    traits[::2, 0] = traits[1::2, 1] = traits[:9, 3] = np.nan
    adjusted = adjust_traits(traits, None, transform, trait_names=list("abcd"))
    assert adjusted.axes.shape[1] == 2 and np.isfinite(adjusted.whitened).all()
    assert "with no values: c" in caplog.text and "from the covariates: d" in caplog.text


def test_gaps_that_follow_ancestry_or_a_covariate_are_named(rng, caplog):
    side, age = np.arange(400) % 2, rng.normal(size=400)
    genotypes = PackedGenotypes.from_calls(
        rng.binomial(2, rng.uniform(0.1, 0.5, (500, 2))[:, side])
    )
    traits = rng.normal(size=(400, 3))
    traits[side == 1, 0] = traits[age > 0.5, 1] = traits[rng.random(400) < 0.3, 2] = np.nan
    check_gaps(adjust_traits(traits, age[:, None]), ["t0", "t1", "t2"], genotypes)
    assert "in t0 follow ancestry" in caplog.text and "in t1 follow a covariate" in caplog.text
    assert "t2" not in caplog.text
