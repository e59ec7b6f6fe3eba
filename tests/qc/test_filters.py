import os

import numpy as np
import pandas as pd
import pytest

from mrfgwas.errors import InputError
from mrfgwas.genotypes.matrix import MISSING
from mrfgwas.qc.samples import missing_rates
from mrfgwas.qc.stream import run_qc
from mrfgwas.settings import Settings


def calls_of(none, one, two, missing=0):
    return np.repeat(np.arange(4), [none, one, two, missing])


GOOD, RARE, CONSTANT = calls_of(49, 42, 9), calls_of(99, 1, 0), calls_of(0, 100, 0)


@pytest.fixture
def one_of_each(source):
    """Each variant fails the filter that it is named for, and later ones too."""
    names = ["skip", "chr", "extract", "exclude", "info", "geno", "maf", "hwe", "good", "ld"]
    poor = calls_of(79, 1, 0, 20)
    calls = [calls_of(0, 0, 0, 100), *[poor] * 5, RARE, calls_of(50, 0, 50), GOOD, GOOD]
    genotypes = source(
        calls,
        ID=names,
        SKIP=["multiallelic"] + [""] * 9,
        CHROM=["1", "2"] + ["1"] * 8,
        INFO=[0.1] * 5 + [0.9] * 5,
        UNCERTAIN=[20] * 6 + [0] * 4,
    )
    return genotypes, {"chr": "chr1", "extract": names[3:], "exclude": names[:4], "hwe": 1e-6}


def test_the_first_filter_that_fails_is_the_reason(qc, one_of_each):
    result = qc(one_of_each[0], **one_of_each[1])
    steps = ["chr", "extract", "exclude", "info", "geno", "maf", "hwe", "no_variance", "ld"]
    assert list(result.counts) == ["input", "multiallelic", *steps, "kept"]
    steps.remove("no_variance")
    assert result.reasons == {"skip": "multiallelic"} | {step: step for step in steps}
    assert result.table.iloc[-1].tolist() == ["1", "10000", "ld", "all", "ld", "good"]
    assert result.uncertain_calls == 20


def test_forced_variants_pass_every_filter_on_the_chosen_chromosomes(qc, one_of_each, caplog):
    genotypes, options = one_of_each
    names = genotypes.variants["ID"].tolist()
    result = qc(genotypes, force_include=[*names, "absent"], **options)
    assert result.kept == names[2:]
    assert result.variants["FORCED"].all()
    assert "match no usable variant: absent, chr, skip" in caplog.text


def test_a_forced_variant_needs_variance_and_displaces_nothing(qc, source, caplog):
    result = qc(source([CONSTANT, GOOD, GOOD, GOOD]), force_include=["v0", "v2"])
    assert result.reasons == {"v0": "no_variance", "v3": "ld"}
    assert result.variants["FORCED"].tolist() == [False, True]
    assert "dropped for no variance: v0" in caplog.text


def test_values_at_a_threshold_are_kept(qc, source):
    calls = [calls_of(86, 14, 0), calls_of(0, 14, 86), calls_of(87, 13, 0)]
    calls += [calls_of(31, 30, 10, 29), calls_of(30, 30, 10, 30), *[GOOD] * 3]
    info = [1] * 5 + [0.7, float(np.float32(0.7)), 0.69999]
    result = qc(source(calls, INFO=info), maf=0.07, geno=0.29, min_info=0.7, no_prune=True)
    assert result.reasons == {"v2": "maf", "v4": "geno", "v7": "info"}


def test_the_info_filter_applies_where_there_are_scores(qc, source):
    scored = source([GOOD] * 4, INFO=[0.5, 0.49, np.nan, -0.1])
    assert qc(scored, no_prune=True).kept == ["v0", "v2"]
    assert len(qc(scored, no_prune=True, min_info=0).kept) == 4


def test_haploid_calls_do_not_fail_hardy_weinberg(qc, source):
    males, sex = calls_of(70, 0, 30), np.repeat([2, 1], 100)
    calls = [np.r_[GOOD, males]] * 3 + [np.r_[males, males]] * 2
    genotypes = source(calls, sex=sex, CHROM=["1", "X", "23", "chrX", "MT"])
    assert qc(genotypes, hwe=1e-6, no_prune=True).kept == ["v1", "v2", "v4"]


def test_y_counts_towards_the_missing_rate_of_males_only(source):
    calls = [[0, MISSING, 1, 1], [MISSING, MISSING, MISSING, 2], [MISSING] * 4]
    genotypes = source(calls, sex=[2, 2, 1, 1], CHROM=["1", "Y", "2"], INFO=[1, 1, 0.1])
    assert missing_rates(genotypes, np.arange(4), Settings()).tolist() == [0, 1, 0.5, 0]


def test_a_list_from_a_pipe_serves_both_passes(source, tmp_path):
    genotypes, everyone = source([GOOD, calls_of(50, 40, 5, 5)], ID=["rs1", "rs2"]), np.arange(100)
    reading, writing = os.pipe()
    with os.fdopen(writing, "w") as pipe:
        pipe.write("rs2\n")
    with os.fdopen(reading):
        settings = Settings(exclude=f"/dev/fd/{reading}")
        assert not missing_rates(genotypes, everyone, settings).any()
        groups = run_qc(genotypes, everyone, {"all": everyone}, settings, tmp_path / "table.gz")
    assert groups["all"].counts["exclude"] == 1


def test_unnamed_variants_get_names_that_lists_can_use(qc, source):
    genotypes = source([GOOD] * 5, ID=[".", "", ".", "twice", "twice"], REF=["", "A", "G", "", ""])
    result = qc(genotypes, exclude=["1:3000:G:A"], no_prune=True)
    assert result.kept == ["1:1000:G:A", "1:2000:A:G", "twice", "twice"]


@pytest.mark.parametrize("alleles", [("A", "G"), ("T", "C"), ("0", "0")])
def test_the_result_is_the_same_whichever_allele_is_counted(qc, source, alleles):
    rng = np.random.default_rng(0)
    calls = rng.choice(4, (200, 12), p=[0.3, 0.35, 0.3, 0.05])
    other = np.where(calls == MISSING, MISSING, 2 - calls)
    first = qc(source(calls, 64, A1=alleles[0], A2=alleles[1]), indep_pairwise="9 2 0.4")
    second = qc(source(other, 64, A1=alleles[1], A2=alleles[0]), indep_pairwise="9 2 0.4")

    pd.testing.assert_frame_equal(first.variants, second.variants)
    np.testing.assert_array_equal(first.genotypes.packed, second.genotypes.packed)
    assert first.gzipped == second.gzipped
    assert first.variants["A1_FREQ"].max() == 0.5
    dosage = np.ma.masked_equal(first.genotypes.calls(), MISSING)
    np.testing.assert_allclose(first.variants["A1_FREQ"], dosage.mean(axis=1) / 2)


def test_a1_is_each_groups_own_minor_allele(qc, source):
    groups = {"a": np.arange(4), "b": np.arange(4, 8)}
    result = qc(source([[0, 0, 1, 0, 2, 2, MISSING, 1]], REF="G"), groups=groups, geno=1)
    a, b = result.groups.values()
    assert a.variants.iloc[0].tolist() == ["1", 1000, "v0", "A", "G", "G", 1 / 8, False]
    assert b.variants.iloc[0].tolist() == ["1", 1000, "v0", "G", "A", "G", 1 / 6, False]
    assert b.genotypes.calls().tolist() == [[0, 0, MISSING, 1]]


def test_nothing_left_shows_the_counts_and_spares_an_earlier_table(qc, source, tmp_path):
    earlier = qc(source([GOOD, RARE])).gzipped
    with pytest.raises(InputError, match=r"None of the 3 variants .* maf 2, no_variance 1"):
        qc(source([RARE, CONSTANT, RARE]))
    with pytest.raises(InputError, match="left in group b"):
        qc(source([[0, 1, 2, 2]]), groups={"a": np.arange(2), "b": np.arange(2, 4)})
    with pytest.raises(InputError, match="hold no variants"):
        qc(source(np.empty((0, 4), int)))
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [earlier]


def test_ids_stay_text_in_a_spreadsheet(qc, source):
    table = qc(source([GOOD, RARE], ID=["v0", "=1+1"])).table
    assert table["ID"].tolist() == ["'=1+1"]
