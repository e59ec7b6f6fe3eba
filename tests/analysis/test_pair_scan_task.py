import itertools
import logging

import numpy as np
import pytest

import mrfgwas
from benchmarks import cohorts
from benchmarks.pairs import (
    SCAN_ALONE,
    kept_of_significant,
    null_cohort,
    polygenic_traits,
    pure_pairs,
    scan_pairs,
    significant_below,
)
from mrfgwas.analysis import tasks
from mrfgwas.analysis.costs import Size
from mrfgwas.analysis.group import analyse
from mrfgwas.analysis.steps import prepare
from mrfgwas.analysis.tasks import PairBatch, Workbench
from mrfgwas.association import pair_scan
from mrfgwas.compute.parallel import use_threads
from mrfgwas.execution.store import make_key
from mrfgwas.genotypes.linkage import Linkage
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.settings import Settings

SMALL = {"trees": 40, "prescreen_min": 10, "hubs": 0}


@pytest.fixture(scope="module")
def planted():
    """Three pairs of different forms, none of whose variants has an effect of its own."""
    rng = np.random.default_rng(0)
    genome, traits, pairs = cohorts.independent_genome(500, 200, rng), rng.normal(size=(500, 4)), []
    for place, form in enumerate(("dosage", "carrier", "homozygote")):
        (rows,), (product,) = pure_pairs(genome, 1, (form, form), rng, least_maf=0.4)
        traits[:, place] += 0.7 * cohorts.standardised(product)
        pairs.append(frozenset(rows))
    return genome.dataset(traits, rng), set(pairs)


def significant(found):
    pairs = found.pairs.query("SIGNIFICANT")
    return set(map(frozenset, pairs[["first", "second"]].to_numpy()))


def test_pairs_with_no_effect_of_their_own_are_listed_and_join_the_signals_and_forest(planted):
    dataset, pairs = planted
    found, ends = analyse(dataset, Settings(**SMALL)), sorted(frozenset.union(*pairs))
    assert found.summary["pairs_scanned"]
    assert significant(found) == pairs
    leads = found.signals.table.query("MODEL == 'interaction'")["variant"].to_numpy()
    linkage = Linkage(dataset.genotypes, dataset.genome.contig, dataset.genome.position, 1, 1000)
    assert set(leads) <= set(ends)
    assert [linkage.linked(end, leads).sum() for end in ends] == [1] * len(ends)
    assert found.variants["SCREENED"][ends].all()
    assert found.pairs.query("SIGNIFICANT")["TREES"].any()

    without = analyse(dataset, Settings(**SMALL, pair_scan="none"))
    assert not without.summary["pairs_scanned"]
    assert not without.variants["SCREENED"][ends].all()


def test_no_tree_changes_where_the_forest_has_every_variant(planted):
    assert scan_pairs(Workbench(prepare(planted[0], SCAN_ALONE))).added == ()


def test_tiles_cover_each_pair_once_however_they_are_spread(planted, monkeypatch):
    prepared = prepare(planted[0], SCAN_ALONE)
    whole = scan_pairs(Workbench(prepared)).tests
    monkeypatch.setattr(pair_scan, "_TILE_SIDE", 70)
    monkeypatch.setattr(tasks, "_TILES_PER_TASK", 2)
    assert len(PairBatch.plan(Size.of(prepared), SCAN_ALONE, {})) == 3
    tiled = scan_pairs(Workbench(prepared))
    rows = [
        sorted(zip(each.first, each.second, each.p, strict=True)) for each in (whole, tiled.tests)
    ]
    assert rows[0] == rows[1]
    with use_threads(2):
        assert make_key("", scan_pairs(Workbench(prepared))) == make_key("", tiled)

    monkeypatch.setattr(pair_scan, "first_level", lambda n_variants: 1.0)
    scanner = Workbench(prepared).pair_scanner
    passed = pair_scan.Products.concatenate([scanner.first_pass(tile) for tile in range(6)])
    ends = np.sort(passed.ends[~passed.models.any(axis=1)])
    assert sorted(map(tuple, ends)) == list(itertools.combinations(range(200), 2))


@pytest.mark.parametrize("mixed_model", ["off", "on"])
def test_the_scan_keeps_all_that_the_full_test_of_every_pair_finds(mixed_model, monkeypatch):
    """In two populations, with proxies, gaps, a covariate, and either allele counted."""
    rng = np.random.default_rng(1)
    side = np.arange(400) % 2
    calls = np.repeat(rng.binomial(2, rng.uniform(0.25, 0.75, (10, 2))[:, side]), 3, axis=0)
    calls = np.where(rng.random(calls.shape) < 0.1, rng.permuted(calls, axis=1), calls)
    genome = cohorts.spread_out(PackedGenotypes.from_calls(calls))
    traits = polygenic_traits(genome, 3, rng) * 0.5 + side[:, None]
    traits[:, 0] += 2.0 * (calls[0] == 2) * (calls[9] == 0)
    traits[:, 1] += 0.6 * (calls[15] - 1) * (calls[27] - 1)
    calls[rng.random(calls.shape) < 0.02] = MISSING
    genome = genome._replace(genotypes=PackedGenotypes.from_calls(calls))
    settings = SCAN_ALONE.model_copy(update={"mixed_model": mixed_model})
    bench = Workbench(prepare(genome.dataset(traits, rng, side[:, None] * 1.0), settings))
    monkeypatch.setattr(pair_scan, "_FEWEST_PASSED", 0)
    n_wanted, n_kept = kept_of_significant(bench, np.column_stack(np.triu_indices(30, 1)))
    assert n_kept == n_wanted > 5


def test_one_strong_interaction_crowds_out_no_other_and_draws_a_warning(monkeypatch, caplog):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.5, (200, 400))
    calls[:10], calls[10:20] = calls[0], calls[10]
    traits = rng.normal(size=(400, 2))
    traits += [3, 1.2] * ((calls[[0, 50]] - 1) * (calls[[10, 90]] - 1)).T
    dataset = cohorts.spread_out(PackedGenotypes.from_calls(calls)).dataset(traits, rng)
    assert len(significant(analyse(dataset, Settings(**SMALL)))) >= 101
    assert "may not be listed" not in caplog.text
    monkeypatch.setattr(pair_scan, "MOST_FULL_TESTS", 20)
    tests = scan_pairs(Workbench(prepare(dataset, SCAN_ALONE))).tests
    assert len(tests) == 20
    assert {50, 90} in map(set, zip(tests.first, tests.second, strict=True))
    assert "may not be listed" in caplog.text


def test_traits_that_are_mostly_zero_neither_flood_the_full_test_nor_make_pairs():
    false = 0
    for seed in range(5):
        dataset = null_cohort("unlinked", "zero-inflated", 300, np.random.default_rng(seed))
        bench = Workbench(prepare(dataset, SCAN_ALONE))
        p = scan_pairs(bench).tests.p
        false += (p <= significant_below(bench)).any()
        assert len(p) < 50
    assert not false


def test_auto_scans_a_cross_but_not_a_genome_and_says_what_that_would_cost(
    planted, monkeypatch, caplog
):
    cross, genome = Size(1000, 10_000, 10, 1, True), Size(2342, 453_273, 50, 10, False)
    assert PairBatch.plan(cross, Settings(), {})
    assert not PairBatch.plan(genome, Settings(), {})
    assert 100 <= len(PairBatch.plan(genome, Settings(pair_scan="all"), {})) <= 1000

    monkeypatch.setattr("mrfgwas.analysis.costs.GroupCosts.pair_seconds", 36_000)
    with caplog.at_level(logging.INFO):
        assert not analyse(planted[0], Settings(**SMALL)).summary["pairs_scanned"]
    assert "about 10 hours on one core. --pair-scan all" in caplog.text


@pytest.mark.usefixtures("no_figures")
@pytest.mark.filterwarnings("ignore:The genomic inflation", "ignore:Samples with extreme")
def test_the_known_pair_of_arabidopsis_is_found_without_hubs_or_the_forest(data, tmp_path):
    folder = data / "arabidopsis"
    inputs = {"bfile": folder / "multitrait", "pheno": folder / "pheno.tsv", "no_prune": True}
    # Stumps hold no pair.
    pairs = mrfgwas.run(**inputs, hubs=0, trees=10, max_depth=1, out=tmp_path / "a").interactions
    pairs = pairs[pairs["SIGNIFICANT"]]
    assert {"GA1", "GH.117C"} in map(set, zip(pairs["ID1"], pairs["ID2"], strict=True))
