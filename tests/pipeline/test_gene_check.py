"""The genes are checked against files of which only the start is read before QC."""

import numpy as np
import pytest

from tests.formats.genotypes.support import flags, random_calls, write_calls

N_SAMPLES, N_ON_SCAFFOLD = 40, 60
NAMES = [f"s{n}" for n in range(N_SAMPLES)]


@pytest.fixture
def run(cli, tmp_path, monkeypatch, no_figures, tool):
    """Run on a file that starts on a scaffold and ends on chromosome 1, with one gene."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mrfgwas.formats.text.reading._BLOCK_BYTES", 4096)
    monkeypatch.setattr("mrfgwas.formats.genotypes.lines.CHUNK_BYTES", 4096)
    monkeypatch.setattr("mrfgwas.formats.genotypes.base._CALLS_DECODED_AT_ONCE", 1024)
    traits = np.random.default_rng(0).normal(size=N_SAMPLES)
    rows = (f"{name} {value}\n" for name, value in zip(NAMES, traits, strict=True))
    (tmp_path / "y").write_text("IID y\n" + "".join(rows))
    contigs = ["scaffold"] * N_ON_SCAFFOLD + ["1"] * 5
    sites = [(name, 1000 * (row + 1), f"rs{row}", "A", "G") for row, name in enumerate(contigs)]

    def run(kind, gene_contig, declared=(), code=0):
        calls = random_calls(len(sites), N_SAMPLES)
        options = write_calls(kind, tmp_path / "g", calls, tool, NAMES, sites)
        if kind == "vcf":
            path = tmp_path / "g.vcf"
            first, *rest = (n for n in path.read_text().splitlines(True) if "##contig" not in n)
            path.write_text("".join([first, *(f"##contig=<ID={n}>\n" for n in declared), *rest]))
        (tmp_path / "genes.bed").write_text(f"{gene_contig}\t0\t200\tCOS7\n")
        more = "--pheno", "y", "--genes", "genes.bed", "--trees", 10, "--threads", 1, "--out", "o"
        return cli("run", *flags(options), *more, code=code).stderr

    return run


@pytest.mark.parametrize(
    ("kind", "declared"),
    [("vcf", []), ("vcf", ["scaffold", "1"]), ("vcf", ["2"]), ("bgen", []), ("gen", [])],
)
def test_a_start_without_genes_is_no_mismatch(run, tmp_path, kind, declared):
    assert "no genes on scaffold: variants there get none" in run(kind, "1", declared)
    assert (tmp_path / "o.variants.tsv").read_text().count("COS7") == 5


def test_a_header_shows_a_mismatch_before_qc(run):
    said = run("vcf", "IV", ["scaffold", "1"], code=2)
    assert "the variants on 1, scaffold" in said
    assert "QC kept" not in said


@pytest.mark.parametrize("kind", ["vcf", "bgen", "gen"])
def test_any_other_mismatch_is_foretold_and_stops_after_qc(run, kind):
    before, after = run(kind, "IV", code=2).split("QC kept")
    assert "no genes on scaffold, where the genotypes start" in before
    assert "no contig in common" in after
    assert "The forest sees" not in after
