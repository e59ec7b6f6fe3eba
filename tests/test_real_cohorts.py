"""Published loci, found again."""

import pytest

from mrfgwas.results.stored import read_results

pytestmark = pytest.mark.usefixtures("no_figures")

APOA2 = 171_225_000


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_apoa2_leads_the_mouse_lipids(cli, data, tmp_path, preset):
    mouse = data / "mouse"
    cli(
        *("run", "--bfile", mouse / "mouse_hs", "--pheno", mouse / "pheno_lipids.tsv"),
        *("--covar", mouse / "covar.tsv", "--covar-name", "sex", "--genes", "GRCm38"),
        *("--preset", preset, "--out", tmp_path / "out"),
    )
    results = read_results(tmp_path / "out")
    best = results.variants.iloc[0]
    assert best["CHROM"] == "1" and abs(best["POS"] - APOA2) <= 2_000_000
    assert best["SIGNIFICANT"] and isinstance(best["GENE"], str)
    assert results.manifest["samples"]["analysed"] == 1344
    assert any("inflation" in warning for warning in results.manifest["warnings"])  # related mice


def test_three_known_loci_lead_the_arabidopsis_metabolites(cli, data, tmp_path):
    plants = data / "arabidopsis"
    inputs = "--bfile", plants / "multitrait", "--pheno", plants / "pheno.tsv"
    cli("run", *inputs, "--no-prune", "--out", tmp_path / "out")
    top_five = set(read_results(tmp_path / "out").variants["ID"][:5])
    assert {"GH.117C", "GA1", "GD.160C"} <= top_five
