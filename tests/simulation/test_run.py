"""`mrfgwas study`, on smaller designs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from mrfgwas.simulation import compare, theorem
from mrfgwas.simulation.catalogue import COMPARISONS


@pytest.fixture(autouse=True)
def small(monkeypatch):
    for name, study in COMPARISONS.items():
        design = replace(study.design, n_samples=60, n_features=100)
        monkeypatch.setitem(COMPARISONS, name, replace(study, design=design, replicates=2))


def table(prefix, name):
    return pd.read_csv(f"{prefix}.{name}.tsv", sep="\t")


@pytest.mark.parametrize("name", ["1", "3"])
def test_a_study_sums_up_every_method_beside_the_paper(cli, tmp_path, name):
    cli("study", name, "--out", tmp_path / "s")
    study = COMPARISONS[name]
    summary, rows = (table(tmp_path / "s", part) for part in ("summary", "replicates"))
    assert summary["METHOD"].tolist() == list(study.methods)
    np.testing.assert_array_equal(summary["PAPER_S"], [row.size for row in study.methods.values()])
    sizes = rows["S"].to_numpy().reshape(-1, 2)
    all_found = rows.filter(like="FOUND").all(axis=1).to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(summary["S"], sizes.mean(axis=1), rtol=1e-5)
    np.testing.assert_allclose(summary["PA"], all_found.mean(axis=1))
    assert sizes.min() >= study.design.n_true
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_done_in_pieces_repeats_nothing_and_ends_the_same(cli, tmp_path, monkeypatch):
    def run(prefix, *options):
        judged.clear()
        output = cli("study", 2, "--out", tmp_path / prefix, *options).stdout
        return len(judged), output

    judged, judge = [], compare.judge
    monkeypatch.setattr(compare, "judge", lambda *given: judged.append(1) or judge(*given))
    count, whole = run("whole", "--methods", "cca,dc-sis", "--threads", 2)
    assert count == 4
    assert run("pieces", "--methods", "cca", "--replicates", 1)[0] == 1
    assert run("pieces", "--methods", "dc-sis,cca", "--threads", 1) == (3, whole)
    assert run("pieces", "--methods", "cca", "--redo") == (2, whole)
    assert run("pieces", "--methods", "cca", "--seed", 2)[1] != whole


def test_another_exponent_reruns_sc_sis_alone(cli, tmp_path):
    def sizes(*options):
        cli("study", 1, "--methods", "sc-sis,cca", "--out", tmp_path / "s", *options)
        return table(tmp_path / "s", "replicates").groupby("METHOD")["S"].agg(list)

    usual, other = sizes(), sizes("--sc-exponent", 2)
    assert other["sc-sis"] != usual["sc-sis"]
    assert other["cca"] == usual["cca"]
    assert sizes("--sc-exponent", 1).equals(usual)


@pytest.mark.parametrize("exponent", [0, 2.5, "nan"])
def test_an_exponent_that_gives_no_kernel_is_refused(cli, tmp_path, exponent):
    result = cli("study", 1, "--sc-exponent", exponent, "--out", tmp_path / "s", code=2)
    assert "at most 2" in result.stderr


def test_the_theorem_shows_as_n_grows(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(theorem, "SIZES", (50, 400))
    cli("study", "theorem", "--methods", "paper", "--replicates", 8, "--out", tmp_path / "s")
    few, many = table(tmp_path / "s", "summary").itertuples()
    assert many.IN_BAG**2 / many.N < few.IN_BAG**2 / few.N
    assert many.N / many.TREES < few.N / few.TREES
    assert many.RELATIVE_VARIANCE < few.RELATIVE_VARIANCE
    assert many.ALL_KEPT > few.ALL_KEPT


def test_unknown_names_get_a_suggestion(cli, tmp_path):
    assert "'theorem'" in cli("study", "theory", "--out", tmp_path / "s", code=2).stderr
    result = cli("study", 1, "--methods", "dcsis", "--out", tmp_path / "s", code=2)
    assert "Did you mean 'dc-sis'" in result.stderr
    assert not list(tmp_path.iterdir())
