"""Scores from --info-file, in every layout."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mrfgwas.errors import InputError
from tests.formats.genotypes.support import random_calls, read_all, write_calls, write_vcf

SITES = [
    ("chr1", 100, "rs1", "A", "G"),
    ("chr1", 200, "rs2", "C", "T"),
    ("chr1", 200, "rs2", "C", "A"),
    ("chr1", 300, "rs3", "A", "AT"),
    ("chr1", 300, "rs4", "AT", "A"),
]
SCORES = [0.7, 0.25, 0.999, 0.0, -0.01]
MINIMAC = "SNP\tREF(0)\tALT(1)\tALT_Frq\tMAF\tAvgCall\tRsq\tGenotyped\tLooRsq\n"
VCF = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\n"
LAYOUTS = {
    "Minimac, by place": (MINIMAC, "1:{pos}\t{ref}\t{alt}\t.1\t.1\t.9\t{score}\tImputed\t-"),
    "Minimac, by ID": (MINIMAC, "{id}\t{ref}\t{alt}\t.1\t.1\t.9\t{score}\tImputed\t-"),
    "IMPUTE2": (
        "snp_id rs_id position a0 a1 exp_freq_a1 info certainty type\n",
        "--- {id} {pos} {ref} {alt} 0.1 {score} 0.9 0",
    ),
    "mfi": ("", "1:{pos}_{ref}_{alt}\t{id}\t{pos}\t{ref}\t{alt}\t0.1\t{alt}\t{score}"),
    "mfi, other IDs": ("", "1:{pos}_{ref}_{alt}\trs9{pos}\t{pos}\t{ref}\t{alt}\t0.1\tA\t{score}"),
    "sites VCF": (VCF, "1\t{pos}\t.\t{ref}\t{alt}\t.\t.\tER2=0.1;R2={score};IMPUTED"),
    "two columns": ("", "1:{pos}:{ref}:{alt} {score}"),
    "two columns from R": ('"name","quality"\r\n', '"1:{pos}:{ref}:{alt}",{score}\r'),
    "bcftools query": ("#CHROM\tPOS\tID\tREF\tALT\tR2\n", "1\t{pos}\t.\t{ref}\t{alt}\t{score}"),
}


@pytest.fixture
def scores_from(tmp_path):
    def read(text, sites=SITES):
        options = write_calls("bed", tmp_path / "a", random_calls(len(sites), 8), sites=sites)
        (tmp_path / "a.info").write_bytes(gzip.compress(text.encode()))
        return read_all(**options, info_file=tmp_path / "a.info").variants.INFO

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_matched_in_any_order(scores_from, layout):
    header, row = LAYOUTS[layout]
    rows = [
        row.format(pos=pos, id=name, ref=ref, alt=alt, score=score) + "\n"
        for (_, pos, name, ref, alt), score in zip(SITES, SCORES, strict=True)
    ]
    assert_array_equal(scores_from(header + "".join(reversed(rows))), SCORES)
    swapped = [(*site[:3], site[4], site[3]) for site in SITES[:3]]
    assert_array_equal(scores_from(header + "".join(rows), swapped), SCORES[:3])


def test_impute2_without_alleles_has_its_score_in_another_column(scores_from):
    text = "snp_id rs_id position exp_freq_a1 info certainty\n--- rs1 100 0.2 0.7 0.9\n"
    assert scores_from(text)[0] == 0.7


@pytest.mark.parametrize("gap", ["\t", ",", " ; "])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_empty_cell_is_no_score_and_shifts_nothing(scores_from, gap, end):
    rows = [["SNP", "MAF", "Rsq"], ["rs1", "", "0.7"], ["rs3", "0.2", ""], ["rs4", "0.2", "0.9"]]
    found = scores_from("".join(gap.join(row) + end for row in rows))
    assert_array_equal(found, [0.7, np.nan, np.nan, np.nan, 0.9])


def test_a_disputed_or_absent_score_is_none_and_is_counted(scores_from, caplog):
    found = scores_from("ID INFO\nrs1 0.5\nrs1 0.5\nrs2 0.2\nrs2 0.9\nrs3 NA\n")
    assert_array_equal(found, [0.5, *[np.nan] * 4])
    assert "4 of 5 variants have no imputation score in --info-file" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rs7 0.5\n", "none of its scores matches"),
        ("ID INFO\n", "holds no scores"),
        ("rs1 0.5\nrs2 0,5\n", "line 2: expected an imputation score"),
        ("rs1 0.5\nrs2\n", "line 2: expected 2 fields but found 1"),
        ("rs1 100\nrs2 200\n", "line 1: 100 is no imputation score"),
        ("a b c\n1 2 3\n", "cannot tell which column"),
    ],
)
def test_a_wrong_info_file_is_refused(scores_from, text, message):
    with pytest.raises(InputError, match=f"a.info.*{message}"):
        scores_from(text)


def test_the_side_file_comes_first_then_the_stated_then_the_computed_score(tmp_path, caplog):
    cells = "GP 0.64,0.32,0.04 0.64,0.32,0.04"
    rows = [f"1 {n} rs{n} A G . . {info} {cells}" for n, info in enumerate(["R2=.4", "R2=.6", "."])]
    (tmp_path / "a.info").write_text("rs0 0.9\n")
    caplog.set_level("INFO")
    found = read_all(vcf=write_vcf(tmp_path / "a.vcf", rows), info_file=tmp_path / "a.info")
    assert_allclose(found.variants.INFO, [0.9, 0.6, 0], atol=1e-6)
    assert "INFO is read from a.info" in caplog.text


def test_minimacs_own_side_files(data):
    sites = data / "imputed/minimac4.sites.vcf.gz"
    found = read_all(bfile=data / "imputed/hardcalls", info_file=sites).variants.INFO
    expected = read_all(vcf=data / "imputed/minimac4.dose.vcf.gz").variants.INFO
    assert_allclose(found, expected, atol=1e-7)
    info = data / "formats/minimac3/set1a.info"
    found = read_all(vcf=info.with_suffix(".vcf.gz"), info_file=info).variants.INFO
    assert_array_equal(found, np.loadtxt(info, skiprows=1, usecols=6))
