import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mrfgwas.cli.app import execute
from mrfgwas.formats.genotypes import write_plink1
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.results.stored import read_results

N, N_VARIANTS = 500, 120
ADDITIVE, TWIN, HETEROTIC, MASKED = 10, 11, 50, 14
QUICK = "--trees", 10, "--rounds", 1, "--hubs", 0, "--pair-scan", "none", "--threads", 1
APOA2 = 171_225_000
STORED = Path(__file__).parents[1] / "stored"


class Cohort:
    """Three signals that a table of additive effects would not all give away.

    One has a twin with its alleles reversed, one acts in heterozygotes alone, and one is masked by
    LD with the first.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.calls = calls = rng.binomial(2, 0.3, (N_VARIANTS, N))
        calls[[ADDITIVE, HETEROTIC]] = rng.binomial(2, 0.5, (2, N))
        calls[TWIN] = 2 - calls[ADDITIVE]
        calls[MASKED] = np.where(rng.random(N) < 0.6, calls[ADDITIVE], rng.binomial(2, 0.5, N))
        traits = rng.normal(size=(N, 3))
        traits[:, 0] += 1.5 * calls[ADDITIVE] - 0.8 * calls[MASKED]
        traits[:, 1] += 0.9 * (calls[HETEROTIC] == 1)
        row = np.arange(N_VARIANTS)
        self.variants = pd.DataFrame({"CHROM": (row // 40 + 1).astype(str), "POS": 1000 * row + 1})
        self.variants = self.variants.assign(ID=[f"v{n}" for n in row], A1="A", A2="G")
        self.samples = pd.DataFrame({"FID": "0", "IID": [f"c{seed}s{n}" for n in range(N)]})
        self.traits = pd.DataFrame(traits, self.samples["IID"], ["a", "b", "c"])

    def without(self, *rows):
        self.variants = self.variants.drop(list(rows))
        return self

    def write(self, prefix):
        calls = PackedGenotypes.from_calls(self.calls[self.variants.index])
        write_plink1(prefix, self.samples, self.variants, calls)
        self.traits.to_csv(f"{prefix}.tsv", sep="\t")
        sites = pd.DataFrame({"site": np.resize(["north", "south"], N)}, self.traits.index)
        sites.to_csv(f"{prefix}.sites", sep="\t")
        return "--bfile", prefix, "--pheno", f"{prefix}.tsv"


@pytest.fixture(scope="module")
def discovery(tmp_path_factory):
    """The results alone: its inputs and checkpoints are gone."""
    inputs, prefix = tmp_path_factory.mktemp("inputs"), tmp_path_factory.mktemp("first") / "first"
    flags = *Cohort(0).write(inputs / "g"), *QUICK, "--alpha", 0.001, "--out", prefix
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mrfgwas.report.page.embedded_figures", lambda *arguments: {})
        assert execute(["run", *map(str, flags)]) == 0
    shutil.rmtree(inputs)
    shutil.rmtree(f"{prefix}.work")
    return prefix


@pytest.fixture
def copied(discovery, tmp_path):
    return Path(shutil.copytree(discovery.parent, tmp_path / "copy")) / discovery.name


@pytest.fixture
def replicate(cli, discovery, tmp_path):
    def run(cohort, *options, prefix=discovery, code=0):
        flags = *cohort.write(tmp_path / "g"), "--out", tmp_path / "out"
        done = cli("replicate", prefix, *flags, *options, code=code)
        if code:
            assert not list(tmp_path.glob("out.*"))
            return done.stderr.splitlines()[-1]
        assert done.stdout == (tmp_path / "out.replication.tsv").read_text()
        return table_of(done)

    return run


@pytest.fixture
def log(tmp_path):
    return (tmp_path / "out.replication.log").read_text


def table_of(done):
    return pd.read_csv(io.StringIO(done.stdout), sep="\t", dtype={"CHROM": str}).set_index("ID")


def assert_same_tests(found, expected):
    columns = ["N", "BETA", "SE", "P_REPLICATION", "P_JOINT"]
    pd.testing.assert_frame_equal(found[columns], expected[columns], rtol=1e-3, atol=0)


def lead_and_twin(discovery):
    leads = set(read_results(discovery).signals["ID"])
    return (ADDITIVE, TWIN) if f"v{ADDITIVE}" in leads else (TWIN, ADDITIVE)


def test_each_signal_replicates_under_its_own_model_and_given_the_others(replicate, discovery, log):
    table = replicate(Cohort(1))
    assert set(table.index) == {f"v{n}" for n in (lead_and_twin(discovery)[0], HETEROTIC, MASKED)}
    assert table["REPLICATED"].all() and table["P_REPLICATION"].max() < 1e-5
    assert table["BETA"][f"v{HETEROTIC}"] == pytest.approx(0.9 / np.sqrt(1 + 0.9**2 / 4), abs=0.3)
    assert table[["PROXY", "NOTE"]].isna().all(axis=None)
    assert "Signals replicated: 3 of 3 tested" in log() and "Warning" not in log()


def test_the_opposite_effect_is_no_replication(replicate):
    cohort = Cohort(1)
    cohort.traits *= -1
    table = replicate(cohort)
    assert not table["REPLICATED"].any() and table["P_REPLICATION"].min() > 0.999
    assert table["P_JOINT"].max() < 1e-6


def test_spelling_strand_order_and_units_change_nothing(replicate):
    cohort = Cohort(1)
    cohort.calls = 2 - cohort.calls
    cohort.variants = cohort.variants.assign(
        CHROM="chr" + cohort.variants["CHROM"], ID=".", A1="c", A2="t"
    ).iloc[::-1]
    cohort.traits = (cohort.traits * [1000, 1, 0.01]).assign(other=np.arange(N)).iloc[::-1, ::-1]
    table = replicate(cohort, "--threads", 2)
    assert set(table["NOTE"]) == {"other strand"}
    assert_same_tests(table, replicate(Cohort(1)))


def test_a_vcf_gives_the_same(replicate, cli, discovery, tool, tmp_path):
    expected = replicate(Cohort(1))
    flags = "--bfile", "g", "--recode", "vcf-iid", "--out", "g"
    subprocess.run([tool("plink1.9"), *flags], check=True, capture_output=True, cwd=tmp_path)
    flags = "--vcf", tmp_path / "g.vcf", "--pheno", tmp_path / "g.tsv", "--out", tmp_path / "vcf"
    assert_same_tests(table_of(cli("replicate", discovery, *flags)), expected)


def test_a_signal_that_is_pruned_or_rare_there_is_still_tested(replicate):
    table = replicate(Cohort(1), "--maf", 0.2, "--indep-pairwise", 50, 5, 0.1)
    assert_same_tests(table, replicate(Cohort(1)))
    cohort = Cohort(1)
    cohort.calls[HETEROTIC] = np.arange(N) < 4
    assert replicate(cohort)["N"][f"v{HETEROTIC}"] == N


@pytest.mark.parametrize("why", ["absent", "other alleles", "dropped by QC: geno"])
def test_a_proxy_in_repulsion_stands_in_for_the_lead(replicate, discovery, why):
    (lead, twin), cohort = lead_and_twin(discovery), Cohort(1)
    if why == "absent":
        cohort.without(lead)
    elif why == "other alleles":
        cohort.variants.loc[lead, "A2"] = "C"
    else:
        cohort.calls[lead, ::2] = 3
    table = replicate(cohort)
    assert table["PROXY"].dropna().to_dict() == {f"v{lead}": f"v{twin}"}
    assert table["NOTE"][f"v{lead}"] == f"lead {why}; proxy has r2 1.00"
    assert_same_tests(table, replicate(Cohort(1)))


def test_a_signal_with_no_counterpart_is_untested_and_not_counted(replicate, log):
    table = replicate(Cohort(1).without(ADDITIVE, TWIN))
    lost = table[table["P_REPLICATION"].isna()]
    assert list(lost["NOTE"]) == ["not tested: lead absent; no usable proxy in its credible set"]
    assert not lost["REPLICATED"].any() and "(0.05 over 2)" in log()
    assert table["NOTE"][f"v{MASKED}"].startswith("not adjusted for signal")


def edit_signals(prefix, **columns):
    path = Path(f"{prefix}.signals.tsv")
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    table.assign(**columns).to_csv(path, sep="\t", index=False)


def test_signals_without_a_direction_are_said_to_be_untested(replicate, copied):
    edit_signals(copied, MODEL=["additive", "interaction", "forest"])
    table = replicate(Cohort(1), prefix=copied)
    assert list(table["P_REPLICATION"].notna()) == [True, False, False]
    assert "only in a pair" in table["NOTE"].iloc[1] and "PVIM" in table["NOTE"].iloc[2]


@pytest.mark.parametrize("text", ["[1,2]", "high", "{}", "[1,2,Infinity]", "null"])
def test_a_damaged_direction_is_refused(replicate, copied, text):
    edit_signals(copied, DIRECTION=text)
    assert "DIRECTION or MODEL is damaged" in replicate(Cohort(1), prefix=copied, code=2)


def test_a_lacking_trait_and_gaps_are_borne(replicate, log):
    cohort = Cohort(1)
    cohort.traits = cohort.traits.drop(columns="c").rename(columns=str.upper).assign(d=range(N))
    cohort.traits.iloc[:40, 0] = cohort.traits.iloc[30:70, 1] = np.nan
    table = replicate(cohort)
    assert table["REPLICATED"].all() and set(table["N"]) == {N - 10}
    assert "lacks 1 of the discovery's 3 traits" in log()


def test_groups_are_matched_by_name(replicate, cli, no_figures, tmp_path, log):
    grouped = "--covar", tmp_path / "g.sites", "--group", "site"
    table = replicate(Cohort(1), *grouped)
    assert list(table["GROUP"]) == ["north"] * 3 + ["south"] * 3 and set(table["N"]) == {N // 2}

    first = tmp_path / "first"
    cli("run", *Cohort(0).write(tmp_path / "g"), *grouped, *QUICK, "--out", first)
    signals = read_results(first).signals
    assert set(replicate(Cohort(1), prefix=first)["N"]) == {N} and "Without --group" in log()
    (tmp_path / "north").write_text("\n".join(Cohort(1).samples["IID"][::2]))
    table = replicate(Cohort(1), *grouped, "--keep", tmp_path / "north", prefix=first)
    assert list(table["GROUP"]) == list(signals["GROUP"])
    assert list(table["N"].notna()) == list(signals["GROUP"] == "north")
    assert set(table["NOTE"].dropna()) == {"not tested: this cohort lacks the group"}


def test_the_discoverys_transform_is_the_default(replicate, cli, no_figures, tmp_path, log):
    first, ranked = tmp_path / "first", ("--transform", "rank-normal")
    cli("run", *Cohort(0).write(tmp_path / "g"), *ranked, *QUICK, "--out", first)
    replicate(Cohort(0), prefix=first)
    assert "are the discovery's own" in log()
    cohort = Cohort(1)
    cohort.traits = np.exp(3 * cohort.traits)
    assert_same_tests(replicate(cohort, prefix=first), replicate(Cohort(1), *ranked, prefix=first))


def test_only_scores_on_the_discoverys_pcs_are_taken(cli, no_figures, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in 0, 1:
        Cohort(seed).write(tmp_path / f"g{seed}")
        cli("pca", f"g{seed}.tsv", "--no-align", "--pcs", 3, "--out", f"own{seed}")
    cli("pca", "g1.tsv", "--project", "own0.loadings.tsv", "--out", "projected")
    cli("run", "--bfile", "g0", "--pheno", "own0.pcs.tsv", *QUICK, "--out", "first")
    command = "replicate", "first", "--bfile", "g1", "--out", "second", "--pheno"
    assert "--project" in cli(*command, "own1.pcs.tsv", code=2).stderr
    done = cli(*command, "projected.pcs.tsv")
    assert table_of(done)["REPLICATED"].sum() >= 3 and "Warning" not in done.stderr
    shutil.copy("projected.pcs.tsv", "bare.tsv")
    assert "cannot be checked" in cli(*command, "bare.tsv").stderr


def test_the_discoverys_files_stay_when_out_is_its_prefix(cli, copied, tmp_path):
    before = {path: path.read_bytes() for path in copied.parent.glob("first.*")}
    for seed in 1, 2:
        cli("replicate", copied, *Cohort(seed).write(tmp_path / "g"), "--out", copied)
    assert {path: path.read_bytes() for path in before} == before
    new = {path.name for path in set(copied.parent.glob("first.*")) - set(before)}
    assert new == {"first.replication.tsv", "first.replication.log"}


def test_a_run_with_no_signal_gives_an_empty_table(replicate, cli, no_figures, tmp_path, log):
    flags = *Cohort(0).write(tmp_path / "g"), "--pheno-name", "c", "--alpha", 1e-6
    cli("run", *flags, *QUICK, "--out", tmp_path / "first")
    assert replicate(Cohort(1), prefix=tmp_path / "first").empty
    assert "has no signal" in log()


def test_bad_input_gets_one_message(replicate, cli, discovery, tmp_path):
    renamed, moved = Cohort(1), Cohort(1)
    renamed.traits.columns, moved.variants["POS"] = ["x", "y", "z"], moved.variants["POS"] + 7
    assert "none of the traits (x, y, z)" in replicate(renamed, code=2)
    assert "same genome build" in replicate(moved, code=2)
    assert "no such file" in replicate(Cohort(1), prefix=tmp_path / "none", code=2)
    old = next(STORED.glob("release-66ddea6/**/*.variants.tsv")).with_suffix("").with_suffix("")
    assert "did not look for signals" in replicate(Cohort(1), prefix=old, code=2)
    flags = Cohort(1).write(tmp_path / "g")
    assert "add --out" in cli("replicate", discovery, *flags, code=2).stderr
    assert "--pheno" in cli("replicate", discovery, *flags[:2], "--out", "x", code=2).stderr


def test_two_halves_of_the_mice_replicate_apoa2(cli, data, no_figures, tmp_path):
    mouse, rng = data / "mouse", np.random.default_rng(0)
    fam = pd.read_csv(mouse / "mouse_hs.fam", sep=r"\s+", header=None, usecols=[0, 1], dtype=str)
    fam.sample(frac=0.5, random_state=rng).to_csv(
        tmp_path / "half", sep="\t", header=False, index=False
    )
    tables = "--pheno", mouse / "pheno_lipids.tsv", "--covar", mouse / "covar.tsv"
    tables += "--covar-name", "sex", "--chr", "1-4"
    flags = "--bfile", mouse / "mouse_hs", "--keep", tmp_path / "half", "--prescreen", "none"
    cli("run", *flags, *tables, *QUICK, "--out", tmp_path / "first")

    # Swap the alleles of every variant, and the homozygous calls with them.
    bim = pd.read_csv(mouse / "mouse_hs.bim", sep="\t", header=None, dtype=str)
    bim[[0, 1, 2, 3, 5, 4]].to_csv(tmp_path / "swapped.bim", sep="\t", header=False, index=False)
    shutil.copy(mouse / "mouse_hs.fam", tmp_path / "swapped.fam")
    bed = np.fromfile(mouse / "mouse_hs.bed", np.uint8)
    homozygous = ~(bed[3:] ^ bed[3:] >> 1) & 0b01010101
    if spare := -len(fam) % 4:
        homozygous.reshape(len(bim), -1)[:, -1] &= 0xFF >> 2 * spare
    bed[3:] ^= 3 * homozygous
    bed.tofile(tmp_path / "swapped.bed")

    command = "replicate", tmp_path / "first", *tables, "--remove", tmp_path / "half"
    plain, swapped = (
        table_of(cli(*command, "--bfile", bfile, "--out", tmp_path / "second"))
        for bfile in (mouse / "mouse_hs", tmp_path / "swapped")
    )
    best = plain.iloc[0]
    assert best["CHROM"] == "1" and abs(best["POS"] - APOA2) <= 3_000_000
    assert best["REPLICATED"] and best["P_REPLICATION"] < 1e-6
    assert_same_tests(swapped, plain)
