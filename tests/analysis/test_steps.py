import logging
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from benchmarks import cohorts
from mrfgwas import analysis
from mrfgwas.compute.parallel import use_threads
from mrfgwas.errors import InputError
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.settings import Settings

SMALL = {"trees": 200, "prescreen_min": 30, "partners": 10}
HUB, PARTNERS, HETEROZYGOUS, ADDITIVE = 5, [105, 205], 305, 405


def dataset_of(calls, traits):
    genome = cohorts.spread_out(PackedGenotypes.from_calls(np.asarray(calls)))
    return genome.dataset(np.asarray(traits, dtype=float), np.random.default_rng(0))


def same(a, b):
    if is_dataclass(a):
        return all(same(getattr(a, field.name), getattr(b, field.name)) for field in fields(a))
    return np.asarray(a).tobytes() == np.asarray(b).tobytes()


@pytest.fixture(scope="module")
def dataset():
    """A hub with two partners, a heterozygous effect, and an additive SNP with a near copy."""
    rng = np.random.default_rng(3)
    calls, traits = rng.binomial(2, 0.5, (600, 500)), rng.normal(size=(500, 5))
    calls[ADDITIVE + 1, 25:] = calls[ADDITIVE, 25:]
    traits[:, 0] += calls[HUB]
    traits[:, 1:3] += 1.2 * ((calls[HUB] - 1) * (calls[PARTNERS] - 1)).T
    traits[:, 3] += calls[HETEROZYGOUS] == 1
    traits[:, 4] = 100 * (traits[:, 4] - 0.8 * calls[ADDITIVE])
    calls[rng.random(calls.shape) < 0.01] = MISSING
    return dataset_of(calls, traits)


@pytest.fixture(scope="module")
def found(dataset):
    return analysis.analyse(dataset, Settings(**SMALL))


def test_each_kind_of_effect_is_significant_and_ranks_high(found):
    planted = [HUB, *PARTNERS, HETEROZYGOUS, ADDITIVE, ADDITIVE + 1]
    assert np.flatnonzero(found.significant).tolist() == planted
    assert found.rank[planted].max() <= 10
    assert found.p_cca[[*PARTNERS, HETEROZYGOUS]].min() > 0.001


def test_partners_reach_the_forest_only_through_the_hub_scan(dataset):
    scanned = analysis.scan(dataset, Settings())
    for partners in (0, 10):
        screened = analysis.screen(dataset, scanned, Settings(prescreen_min=10, partners=partners))
        assert np.isin([*PARTNERS, HETEROZYGOUS], screened.rows).tolist() == [partners > 0] * 3


def test_the_top_pairs_and_their_hub_are_the_planted_ones(found):
    pairs = found.pairs
    assert pairs.first[:2].tolist() == [HUB, HUB]
    assert sorted(pairs.second[:2]) == PARTNERS
    assert np.flatnonzero(pairs.significant).tolist() == [0, 1]
    assert (found.hubs.rows.tolist(), found.hubs.n_partners.tolist()) == ([HUB], [2])
    excess = pairs.pvim_joint - pairs.pvim_first - pairs.pvim_second
    assert np.abs(excess) == pytest.approx(pairs.pvim_interactive)
    assert (pairs.p_fwer >= pairs.p_interaction).all()
    assert pairs.p_fwer[:2] == pytest.approx(found.p_fwer[pairs.second[:2]], rel=1e-9, abs=0)


def test_markers_of_one_locus_share_a_lead_and_are_no_pair(dataset):
    found = analysis.analyse(dataset, Settings(**SMALL, pairs=1000))
    assert found.lead[ADDITIVE] == found.lead[ADDITIVE + 1] >= ADDITIVE
    first, second = found.pairs.first, found.pairs.second
    near = np.abs(dataset.position[first] - dataset.position[second]) <= 1_000_000
    assert len(first) > 100
    assert not (near & (dataset.contig[first] == dataset.contig[second])).any()


def test_a_significant_pair_is_listed_even_if_the_forest_never_saw_it(dataset):
    pairs = analysis.analyse(dataset, Settings(trees=20, prescreen_min=10, partners=0)).pairs
    assert sorted(pairs.second[pairs.significant]) == PARTNERS
    assert not pairs.trees[pairs.significant].any()


def test_effects_name_the_trait_that_moves(found):
    hit = found.hit_rows.tolist().index
    assert found.trait_pvim[[hit(HETEROZYGOUS), hit(ADDITIVE)]].argmax(axis=1).tolist() == [3, 4]
    assert found.trait_slopes[hit(ADDITIVE), 4] == pytest.approx(-80, abs=20)


def test_unscreened_variants_rank_by_p_cca_with_no_pvim(found):
    unseen = np.flatnonzero(~found.screened)
    assert not found.pvim[unseen].any()
    assert (np.diff(found.p_cca[unseen[np.argsort(found.rank[unseen])]]) >= 0).all()
    assert np.isnan(found.p_pvim).all()


def test_forced_variants_pass_the_screen(dataset, found):
    forced = replace(dataset, forced=np.arange(600) == np.flatnonzero(~found.screened)[0])
    assert analysis.analyse(forced, Settings(**SMALL)).screened[forced.forced].all()


def test_the_correction_counts_groups(dataset, found):
    of_two = analysis.analyse(dataset, Settings(**SMALL), n_groups=2)
    assert of_two.p_fwer == pytest.approx(np.minimum(2 * found.p_fwer, 1), rel=1e-9, abs=0)


def test_permutations_give_p_values_that_join_the_family(dataset, found):
    settings = Settings(**SMALL, permutations=9, alpha=0.5)
    permuted = analysis.analyse(dataset, settings)
    assert permuted.p_pvim[HUB] == 0.1
    assert permuted.q_pvim[HUB] < 0.1
    assert (permuted.p_pvim[~permuted.screened] == 1).all()
    expected = np.minimum(found.p_fwer / 0.8, permuted.p_pvim / 0.2)
    assert permuted.p_fwer == pytest.approx(np.minimum(expected, 1), rel=1e-9, abs=0)
    assert (np.diff(permuted.null_envelope, axis=0) >= 0).all()


def test_threads_change_nothing(dataset, found):
    with use_threads(2):
        assert same(analysis.analyse(dataset, Settings(**SMALL)), found)


OTHER_VALUES = {
    "hubs": 1,
    "clump_r2": 0.0,
    "clump_kb": 5000,
    "prescreen": "none",
    "prescreen_min": 50,
    "cv_folds": 3,
    "partners": 2,
    "loss": "euclidean",
    "trees": 7,
    "rounds": 2,
    "mtry": 0.5,
    "sample_fraction": 0.5,
    "min_leaf": 30,
    "max_depth": 2,
    "split": "paper",
    "missing_calls": "category",
    "shuffle": "random",
    "top_fraction": 0.5,
    "ratios": 1,
    "threshold": 0.1,
    "permutations": 50,
    "alpha": 0.5,
    "pairs": 0,
    "seed": 9,
}


@pytest.mark.parametrize("step", analysis.STEP_SETTINGS)
def test_a_step_depends_only_on_the_settings_that_it_declares(dataset, step):
    def run(settings):
        if step == "null_importance":
            return analysis.null_importance(dataset, settings, 0)
        result = analysis.scan(dataset, settings)
        if step != "scan":
            result = analysis.screen(dataset, result, settings)
        if step == "grow":
            result = analysis.grow(
                dataset, analysis.build_forest(dataset, result, settings), range(9)
            )
        return result

    declared = analysis.STEP_SETTINGS[step]
    others = {name: value for name, value in OTHER_VALUES.items() if name not in declared}
    assert same(run(Settings(**SMALL)), run(Settings(**SMALL | others)))


def test_few_trees_draw_a_warning_and_enough_do_not(dataset, caplog):
    analysis.analyse(dataset, Settings(**SMALL | {"trees": 500, "mtry": 0.1}))
    assert "Try --trees" not in caplog.text
    analysis.analyse(dataset, Settings(**SMALL | {"trees": 5, "mtry": 0.1}))
    assert "Try --trees" in caplog.text


def test_a_screen_too_small_for_the_cut_draws_a_warning(dataset, caplog):
    analysis.analyse(dataset, Settings(trees=20, prescreen_min=200))
    assert "can select at most" not in caplog.text
    analysis.analyse(dataset, Settings(trees=20, prescreen_min=60, partners=0))
    assert "60 variants, so the max-ratio cut can select at most 3" in caplog.text


def test_hidden_structure_draws_a_warning(caplog):
    rng = np.random.default_rng(0)
    side = np.arange(200) % 2
    calls = rng.binomial(2, rng.uniform(0.3, 0.5, (300, 2))[:, side])
    dataset = dataset_of(calls, rng.normal(size=(200, 2)) + 2 * side[:, None])
    assert analysis.analyse(dataset, Settings(trees=20)).inflation > 1.5
    assert "--pcs" in caplog.text


def test_a_few_candidates_with_real_effects_are_not_inflation(caplog):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (3, 200))
    found = analysis.analyse(dataset_of(calls, rng.normal(size=(200, 3)) + calls.T), Settings())
    assert found.significant.all()
    assert "inflation" not in caplog.text


def test_an_empty_screen_is_explained_but_a_permutation_may_have_one(dataset, caplog):
    settings = Settings(preset="paper", trees=5)
    with caplog.at_level(logging.INFO):
        nulls = [analysis.null_importance(dataset, settings, number) for number in range(4)]
    assert min(len(null.largest) for null in nulls) == 0
    assert not caplog.records
    constant = dataset_of(np.ones((5, 50), dtype=int), np.arange(50)[:, None])
    with pytest.raises(InputError, match="the LASSO kept no variant"):
        analysis.analyse(constant, settings)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize(
    ("n_samples", "n_variants", "n_traits"), [(5, 3, 2), (12, 40, 30), (60, 1, 1), (60, 2, 3)]
)
def test_tiny_and_degenerate_studies_give_valid_results(preset, n_samples, n_variants, n_traits):
    rng = np.random.default_rng(0)
    calls, traits = (
        rng.binomial(2, 0.5, (n_variants, n_samples)),
        rng.normal(size=(n_samples, n_traits)),
    )
    calls[-1] = calls[0]
    traits = np.column_stack([traits, traits[:, 0], np.ones(n_samples), calls[0]])
    settings = Settings(preset=preset, trees=10, prescreen_min=2, permutations=1, alpha=0.5)
    with np.errstate(all="raise", under="ignore"):
        found = analysis.analyse(dataset_of(calls, traits), settings)
    assert sorted(found.rank) == list(range(1, n_variants + 1))
    assert np.isfinite(found.pvim).all()
    assert ((found.p_fwer > 0) & (found.p_fwer <= 1)).all()
