"""The same options on the same real genotypes keep the same variants as PLINK 1.9."""

import subprocess

import numpy as np
import pandas as pd
import pytest

from mrfgwas.formats.genotypes import open_genotypes, write_plink1
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.qc.hwe import hardy_weinberg_p
from mrfgwas.qc.samples import missing_rates
from mrfgwas.settings import Settings

MOUSE, RICE, HUMAN = "mouse/mouse_hs", "rice/rice50k", "imputed/hardcalls"


def opened(prefix):
    return open_genotypes(Settings(bfile=prefix))


@pytest.fixture
def plink(tool, tmp_path):
    def run(prefix, result, *options):
        command = [tool("plink1.9"), "--bfile", prefix, "--out", tmp_path / "plink", *options]
        command += ["--make-founders", "--nonfounders", "--memory", 256, "--threads", 1]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        return tmp_path / f"plink.{result}"

    return run


@pytest.fixture
def fileset(data, tmp_path):
    """A cohort as it is, or with a share of its calls removed that differs among variants."""

    def make(name, missing_rate):
        if not missing_rate:
            return data / name
        source, rng = opened(data / name), np.random.default_rng(0)
        block = next(source.blocks(np.arange(len(source.samples))))
        calls = block.genotypes.take_variants(slice(4000)).calls()
        calls[rng.random(calls.shape) < rng.exponential(missing_rate, (len(calls), 1))] = MISSING
        genotypes = PackedGenotypes.from_calls(calls)
        write_plink1(tmp_path / "holes", source.samples, block.variants[:4000], genotypes)
        return tmp_path / "holes"

    return make


def in_small_blocks(prefix, source):
    whole = opened(prefix)
    blocks = list(whole.blocks(np.arange(len(whole.samples))))
    variants = pd.concat([block.variants for block in blocks], ignore_index=True)
    return source(np.vstack([block.genotypes.calls() for block in blocks]), 331, **variants)


@pytest.mark.parametrize(
    ("name", "missing_rate", "rule"),
    [
        (MOUSE, 0, "50 5 0.8"),
        (MOUSE, 0.03, "50 5 0.8"),
        (MOUSE, 0.03, "2000kb 1 0.2"),
        (RICE, 0, "50 5 0.8"),
        (RICE, 0.1, "200 50 0.25"),
        (RICE, 0.03, "100kb 7 0.5"),
        (HUMAN, 0, "50 5 0.8"),
        (HUMAN, 0, "2kb 2 0.5"),
        (HUMAN, 0.05, "500kb 1 0.8"),
        (HUMAN, 0.05, "10 10 0.1"),
        (HUMAN, 0.05, "2 1 0.5"),
    ],
)
def test_pruning_alone(plink, fileset, qc, source, name, missing_rate, rule):
    prefix = fileset(name, missing_rate)
    expected = plink(prefix, "prune.in", "--indep-pairwise", *rule.split()).read_text().split()
    genotypes = in_small_blocks(prefix, source) if missing_rate else opened(prefix)
    result = qc(genotypes, preset="paper", indep_pairwise=rule)
    assert result.counts["ld"] > 0
    assert result.kept == expected


def test_constant_variants_go_even_where_plinks_windows_pass_them_by(plink, data, qc):
    expected = plink(data / MOUSE, "prune.in", "--indep-pairwise", "50kb", 5, 0.2).read_text()
    result = qc(opened(data / MOUSE), preset="paper", indep_pairwise="50kb 5 0.2")
    reasons = {name: result.reasons.get(name) for name in expected.split()}
    assert set(reasons.values()) == {None, "no_variance"}
    assert result.kept == [name for name, reason in reasons.items() if not reason]


def test_filters_then_pruning_in_a_subset_of_samples(plink, fileset, qc, tmp_path):
    prefix = fileset(MOUSE, 0.04)
    source, samples = opened(prefix), np.arange(0, 1900, 2)
    source.samples.loc[samples, ["FID", "IID"]].to_csv(tmp_path / "keep", sep=" ", index=False)
    options = "--maf 0.1 --geno 0.1 --hwe 0.001 include-nonctrl --indep-pairwise 50 5 0.8"
    expected = plink(prefix, "prune.in", "--keep", tmp_path / "keep", *options.split())
    result = qc(source, samples=samples, maf=0.1, geno=0.1, hwe=0.001)
    assert all(result.counts[reason] for reason in ("maf", "geno", "hwe", "ld"))
    assert result.kept == expected.read_text().split()


@pytest.mark.parametrize("name", [MOUSE, HUMAN, "arabidopsis/multitrait"])
def test_hardy_weinberg_p_values(plink, data, name):
    table = pd.read_csv(plink(data / name, "hwe", "--hardy"), sep=r"\s+")
    table = table[table["TEST"].str.startswith("ALL")]
    counts = table["GENO"].str.split("/", expand=True).to_numpy(int)
    np.testing.assert_allclose(hardy_weinberg_p(counts), table["P"], rtol=6e-4, atol=1e-300)


def test_missing_rates_of_samples(plink, fileset):
    prefix = fileset(MOUSE, 0.05)
    table = pd.read_csv(plink(prefix, "imiss", "--missing", "--chr", 2), sep=r"\s+")
    rates = missing_rates(opened(prefix), np.arange(len(table)), Settings(chr="2"))
    np.testing.assert_array_equal(rates, table["N_MISS"] / table["N_GENO"])
