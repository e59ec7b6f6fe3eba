"""Every public genotype file, beside PLINK 2, bcftools, other libraries or stored values."""

import gzip

import numpy as np
import pytest
from bgen import BgenReader
from numpy.testing import assert_allclose, assert_array_equal

from tests.formats.genotypes.support import (
    MISSING,
    call_slowly,
    plink2,
    query,
    read_all,
    read_bed,
    run,
    to_bcf,
)

IMPUTED_VCFS = [
    "imputed/minimac4.dose.vcf.gz",
    "imputed/beagle5.vcf.gz",
    "formats/beagle4/chr21.imputed.head.vcf.gz",
    "formats/minimac3/set1a.vcf.gz",
    "formats/sanger/sanger.pbwt_reference_impute.vcf.gz",
]


@pytest.fixture
def plink_calls(tool, tmp_path):
    def convert(*arguments, by_posterior=False):
        out = ["--out", tmp_path / "plink"]
        if by_posterior:  # blank the uncertain, then call all the rest: PLINK needs two steps
            plink2(tool, *arguments, "--import-dosage-certainty", 0.8995, "--make-pgen", *out)
            arguments = "--pfile", tmp_path / "plink", "--hard-call-threshold", 0.4
        plink2(tool, *arguments, "--make-bed", *out)
        return read_bed(tmp_path / "plink")

    return convert


@pytest.fixture
def minimac_without(data, tool, tmp_path):
    def strip(fields):
        path = tmp_path / "stripped.vcf"
        run(tool("bcftools"), "annotate", "-x", fields, "-o", path, data / IMPUTED_VCFS[0])
        return path

    return strip


def test_every_bed_file_agrees_with_bed_reader(data):
    paths = [*(data / "formats").rglob("*.bed"), data / "imputed/hardcalls.bed"]
    assert len(paths) == 7
    for path in paths:
        assert_array_equal(read_all(bfile=path).calls, read_bed(path.with_suffix("")))


def test_bed_agrees_with_the_stored_values(data):
    stored = np.load(data / "formats/bed_reader/some_missing.val.npy").T
    calls = read_all(bfile=data / "formats/bed_reader/some_missing").calls
    assert_array_equal(calls, np.nan_to_num(stored, nan=MISSING))


@pytest.mark.parametrize("name", IMPUTED_VCFS)
def test_vcf_calls_follow_the_probabilities_that_bcftools_reads(data, tool, name):
    expected = call_slowly(query(tool, data / name, "GP"))
    found = read_all(vcf=data / name)
    assert_array_equal(found.calls, expected)
    assert_array_equal(found.variants.UNCERTAIN, (expected == MISSING).sum(axis=1))
    sites = run(tool("bcftools"), "query", "-f", "%CHROM %POS %ID %REF %ALT\n", data / name)
    ours = found.variants[["CHROM", "POS", "ID", "REF", "A1"]].astype(str).agg(" ".join, axis=1)
    assert ours.tolist() == sites.splitlines()


def test_vcf_probabilities_agree_with_plink2(data, plink_calls):
    path = data / IMPUTED_VCFS[0]
    expected = plink_calls("--vcf", path, "dosage=GP-force", by_posterior=True)
    assert_array_equal(read_all(vcf=path).calls, expected)


def test_vcf_hard_calls_agree_with_plink2(data, plink_calls):
    found = read_all(vcf=data / "imputed/truth.vcf.gz")
    assert_array_equal(found.calls, plink_calls("--vcf", data / "imputed/truth.vcf.gz"))
    assert found.variants.INFO.isna().all()


@pytest.mark.parametrize("posterior", [0.9, 0.75])
def test_vcf_dosages_agree_with_plink2(minimac_without, plink_calls, posterior):
    path = minimac_without("FORMAT/GP,FORMAT/HDS")
    expected = plink_calls("--vcf", path, "dosage=DS", "--hard-call-threshold", 1 - posterior)
    assert_array_equal(read_all(vcf=path, min_posterior=posterior).calls, expected)


def test_haplotype_dosages_alone_give_minimacs_own_calls_and_r2(data, tool, minimac_without):
    found = read_all(vcf=minimac_without("INFO,FORMAT/GT,FORMAT/GP,FORMAT/DS"))
    whole = read_all(vcf=data / IMPUTED_VCFS[0])
    # Minimac rounds GP to three decimals, which can carry it across the threshold.
    clear = abs(query(tool, data / IMPUTED_VCFS[0], "GP").max(axis=2) - 0.9) > 0.0015
    assert clear.mean() > 0.999
    assert_array_equal(found.calls[clear], whole.calls[clear])
    dosage = query(tool, data / IMPUTED_VCFS[0], "HDS").sum(axis=2)
    varies = dosage.any(axis=1) & (dosage % 1).any(axis=1)
    frequency = dosage[varies].mean(axis=1) / 2
    r2 = dosage[varies].var(axis=1) / (2 * frequency * (1 - frequency))
    assert_allclose(found.variants.INFO[varies], r2, atol=1e-4)


@pytest.mark.parametrize(("index", "key"), [(0, "R2"), (1, "DR2"), (2, "DR2"), (4, "INFO")])
def test_stated_scores_are_those_that_bcftools_reads(data, tool, index, key):
    text = run(tool("bcftools"), "query", "-f", f"%INFO/{key}\n", data / IMPUTED_VCFS[index])
    expected = np.array(text.split(), dtype=float)
    assert_allclose(read_all(vcf=data / IMPUTED_VCFS[index]).variants.INFO, expected, atol=1e-6)


def test_computed_info_is_that_of_bcftools(tool, tmp_path, minimac_without):
    path, chosen = minimac_without("INFO"), range(0, 203, 2)
    names = ",".join(read_all(vcf=path).samples.IID[chosen])
    run(tool("bcftools"), "view", "-s", names, "-o", tmp_path / "half.vcf", path)
    for rows, source in (None, path), (chosen, tmp_path / "half.vcf"):
        run(tool("bcftools"), "+impute-info", "-o", tmp_path / "scored.vcf", source)
        text = run(tool("bcftools"), "query", "-f", "%INFO/INFO\n", tmp_path / "scored.vcf")
        expected = np.array(text.split(), dtype=float)
        assert_allclose(read_all(rows, vcf=path).variants.INFO, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["b", "u"])
def test_bcf_gives_what_its_vcf_gives(tool, minimac_without, kind):
    path = minimac_without("INFO/AF")
    text, binary = read_all(vcf=path), read_all(vcf=to_bcf(tool, path, kind))
    assert_array_equal(binary.calls, text.calls)
    assert binary.variants.drop(columns="INFO").equals(text.variants.drop(columns="INFO"))
    assert_allclose(binary.variants.INFO, text.variants.INFO, atol=1e-7)


@pytest.mark.parametrize("name", ["plink2_dosage", "plink2_phased_dosage"])
def test_pgen_dosages_give_plinks_hard_calls_and_keep_r2(data, name):
    found, vcf = read_all(pfile=data / "imputed" / name), read_all(vcf=data / IMPUTED_VCFS[0])
    assert_array_equal(found.calls, read_bed(data / "imputed/hardcalls"))
    same = ["CHROM", "POS", "ID", "A1", "A2", "REF", "INFO"]
    assert found.variants[same].equals(vcf.variants[same])


def test_r2_computed_from_pgen_dosages_is_plinks(data, tool, tmp_path):
    columns = ["--make-pgen", "pvar-cols=", "--freq", "cols=machr2"]
    plink2(tool, "--pfile", data / "imputed/plink2_dosage", *columns, "--out", tmp_path / "p")
    expected = np.genfromtxt(tmp_path / "p.afreq", usecols=1)
    found = read_all(pfile=tmp_path / "p").variants
    imputed = found.INFO != 1
    assert imputed.sum() > 1500
    assert_allclose(found.INFO[imputed], expected[imputed], atol=1e-4)


def test_regenies_cohort_is_the_same_in_three_formats(data):
    folder = data / "formats/regenie"
    expected, pgen = read_bed(folder / "example"), read_all(pfile=folder / "example")
    assert_array_equal(pgen.calls, expected)
    assert (pgen.variants.REF == "").all()  # PLINK 2 made it from a bed file, and guessed REF
    assert_array_equal(read_all(bgen=folder / "example.bgen", ref_allele="last").calls, expected)
    for name in "example_3chr.bgen", "example_3chr_zstd.bgen":
        options = {"sample": folder / "example_3chr.sample", "ref_allele": "last"}
        found = read_all(bgen=folder / name, **options)
        assert_array_equal(found.calls, read_bed(folder / "example_3chr"))


@pytest.mark.parametrize("name", ["bgen_v11", "oxford"])
def test_oxford_formats_agree_with_plink2(data, plink_calls, name):
    option, end = ("gen", "gen.gz") if name == "oxford" else ("bgen", "bgen")
    path, sample = (data / "imputed" / f"{name}.{suffix}" for suffix in (end, "sample"))
    expected = plink_calls(f"--{option}", path, "ref-first", "--sample", sample, by_posterior=True)
    found = read_all(**{option: path}, sample=sample, ref_allele="first")
    assert_array_equal(found.calls, expected)
    same = ["CHROM", "POS", "ID", "A1", "A2", "REF"]
    assert found.variants[same].equals(read_all(vcf=data / IMPUTED_VCFS[0]).variants[same])


@pytest.mark.parametrize("name", ["bgen_v12", "bgen_v13"])
def test_phased_bgen_agrees_with_its_library_and_with_plink2(data, plink_calls, name):
    path, sample = (data / "imputed" / f"{name}.{suffix}" for suffix in ("bgen", "sample"))
    calls = read_all(bgen=path, sample=sample).calls
    for row, variant in zip(calls, BgenReader(path), strict=True):
        values = variant.probabilities
        if variant.is_phased:
            a0, a1, b0, b1 = values.T
            values = np.transpose([a0 * b0, a0 * b1 + a1 * b0, a1 * b1])
        assert_array_equal(row, call_slowly(values))
    # PLINK 2 judges the certainty of phased input otherwise, so it only names the calls.
    theirs = plink_calls(
        "--bgen", path, "ref-first", "--sample", sample, "--hard-call-threshold", 0.4
    )
    assert_array_equal(calls[calls != MISSING], theirs[calls != MISSING])


@pytest.mark.parametrize("name", ["8bits", "16bits", "16bits.zstd", "v11"])
def test_bgens_reference_files_agree_with_the_bgen_library_and_their_gen(data, name):
    folder = data / "formats/bgen_reference"
    path, sample = folder / f"example.{name}.bgen", folder / "example.sample"
    found = read_all(bgen=path, sample=sample)
    assert_array_equal(
        found.calls, call_slowly(np.array([v.probabilities for v in BgenReader(path)]))
    )
    gen = read_all(gen=folder / "example.gen.gz", sample=sample).variants.set_index("ID")
    tolerance = 0.01 if name == "8bits" else 1e-4
    assert_allclose(found.variants.INFO, gen.INFO[found.variants.ID], atol=tolerance)


@pytest.mark.parametrize(
    ("name", "sample", "n_leading"),
    [
        ("bgen_reference/example.gen.gz", "bgen_reference/example.sample", 6),
        ("sanger/impute_example.impute2.gz", "sanger/impute_example.impute2_sample", 5),
    ],
)
def test_gen_calls_follow_its_numbers(data, name, sample, n_leading):
    with gzip.open(data / "formats" / name, "rt") as file:
        rows = [line.split() for line in file]
    values = np.array([row[n_leading:] for row in rows], dtype=float).reshape(len(rows), -1, 3)
    found = read_all(gen=data / "formats" / name, sample=data / "formats" / sample)
    assert_array_equal(found.calls, call_slowly(values))
    assert found.variants.ID.tolist() == [row[n_leading - 4] for row in rows]


def test_mixed_ploidy_and_many_alleles_are_read_alike_from_bgen_and_vcf(data):
    folder = data / "formats/bgen_reference"
    bgen = read_all(bgen=folder / "complex.bgen", sample=folder / "complex.sample")
    vcf = read_all(vcf=folder / "complex.vcf")
    assert_array_equal(bgen.calls, vcf.calls)
    assert bgen.variants.SKIP.equals(vcf.variants.SKIP)
    counts = {"multiallelic": 5, "": 3, "polyploid": 2}
    assert vcf.variants.SKIP.value_counts().to_dict() == counts
    assert_array_equal(vcf.calls[:3], [[0, 0, 0, 1], [0, 0, 0, 2], [0, 2, 0, 1]])


def test_phased_bgen_agrees_with_its_haplotypes(data):
    folder = data / "formats/bgen_reference"
    haplotypes = np.loadtxt(folder / "haplotypes.haps", usecols=range(6, 14))
    found = read_all(bgen=folder / "haplotypes.bgen")
    assert_array_equal(found.calls, haplotypes.reshape(4, 4, 2).sum(axis=2))
