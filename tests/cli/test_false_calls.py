"""Cohorts that tempt a run into findings that are not there."""

import numpy as np
import pandas as pd
import pytest

from mrfgwas.formats.genotypes import write_plink1
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.results.stored import read_results

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def run(cli, tmp_path):
    def run(calls, traits, chrom="1", sex=0):
        ids = pd.DataFrame({"IID": [f"s{n}" for n in range(len(traits))]})
        sites = pd.DataFrame({"CHROM": chrom, "POS": 2_000_000 * np.arange(1, len(calls) + 1)})
        sites = sites.assign(ID="rs" + sites.index.astype(str), A1="A", A2="G")
        samples = ids.assign(FID="0", SEX=sex)
        write_plink1(tmp_path / "g", samples, sites, PackedGenotypes.from_calls(calls))
        ids.join(pd.DataFrame(traits).add_prefix("t")).to_csv(tmp_path / "y.csv", index=False)
        inputs = "--bfile", tmp_path / "g", "--pheno", tmp_path / "y.csv"
        cli("run", *inputs, "--trees", 20, "--out", tmp_path / "r")
        return read_results(tmp_path / "r")

    return run


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_trait_that_differs_by_sex_is_not_associated_with_x(run, is_stated):
    rng, male = np.random.default_rng(0), np.arange(400) < 200
    calls = rng.binomial(2, 0.4, (120, 400))
    calls[60:, male] = 2 * rng.binomial(1, 0.4, (60, 200))
    traits = rng.normal(size=(400, 2)) + np.column_stack([1.8 * male, 0.6 * calls[70]])
    results = run(calls, traits, ["1"] * 60 + ["X"] * 60, is_stated * (2 - male))
    assert results.manifest["groups"]["all"]["adjusted_for_sex"]
    assert results.variants.query("P_FWER < 0.001")["ID"].tolist() == ["rs70"]


@pytest.mark.parametrize("n_traits", [1, 3])
def test_an_outlier_among_zeros_makes_no_pair(run, n_traits):
    """It is the only sample that is homozygous at both of two variants."""
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, rng.uniform(0.1, 0.5, (300, 1)), (300, 150))
    traits = rng.lognormal(size=(150, n_traits)) * (rng.random((150, n_traits)) < 0.1)
    calls[:2] = rng.binomial(1, 0.3, (2, 150))
    calls[0, :8], calls[1, 8:16], calls[1, 0], traits[0] = 2, 2, 2, 40
    results = run(calls, traits)
    assert results.manifest["groups"]["all"]["pairs_scanned"]
    assert results.variants["P_CCA"].min() < 0.01 < results.variants["P_FWER"].min()


def test_a_stricter_alpha_leaves_no_hub(run, cli, tmp_path):
    rng = np.random.default_rng(0)
    calls = rng.binomial(2, 0.4, (60, 600))
    hub, *partners = calls[[0, 20, 40]] - 0.8
    traits = rng.normal(size=(600, 3)) + np.column_stack([hub, *(hub * p for p in partners)])
    assert run(calls, traits).manifest["groups"]["all"]["hubs"] == {"rs0": 2}
    said = cli("select", tmp_path / "r", "--alpha", 1e-200, "--out", tmp_path / "strict").stderr
    strict = read_results(tmp_path / "strict")
    assert strict.manifest["groups"]["all"]["hubs"] == {} and "Interaction hubs" not in said
    assert strict.signals.empty and not strict.interactions["SIGNIFICANT"].any()
