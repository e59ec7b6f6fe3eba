import io
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.errors import InputError
from mrfgwas.genes.builds import CONTIG_LENGTHS, built_in_path
from mrfgwas.genes.catalogue import load_genes
from mrfgwas.genes.nearest import check_fit, nearest_genes


@pytest.fixture(scope="module")
def human():
    return load_genes("hg19")


def genes_of(tmp_path, rows):
    frame = pd.DataFrame(rows, columns=["chrom", "start", "end", "gene", "biotype"])
    frame.to_csv(tmp_path / "genes.csv", index=False)
    return load_genes(tmp_path / "genes.csv")


def test_five_snps_of_the_paper(human):
    found = nearest_genes(
        human, ["1", "1", "5", "12", "21"], [171040083, 165376685, 35677385, 125033338, 42030007]
    )
    assert found["GENE"].tolist() == ["MROH9", "RXRG", "SPEF2", "NCOR2", "DSCAM"]
    assert found["GENE_DIST"].tolist() == [6177, 0, 0, 0, 0]


def test_agrees_with_bedtools(human, tool, tmp_path):
    table = pd.read_csv(built_in_path("GRCh37"), sep="\t", comment="#", dtype={"chrom": str})
    table = table.assign(before=table["start"] - 1).sort_values(["chrom", "start"])
    some = table.sample(1000, random_state=1)
    far = np.random.default_rng(1).integers(1, some["chrom"].map(human.lengths))
    edges = [some["before"], some["start"], some["end"], some["end"] + 1, far]
    snps = pd.concat(pd.DataFrame({"chrom": some["chrom"], "pos": pos}) for pos in edges)
    snps = snps.drop_duplicates().sort_values(["chrom", "pos"], ignore_index=True)
    bed = snps.assign(before=snps["pos"] - 1).reset_index()[["chrom", "before", "pos", "index"]]
    bed.to_csv(tmp_path / "snps.bed", sep="\t", header=False, index=False)

    def closest(genes):
        text = genes[["chrom", "before", "end", "gene_id"]].to_csv(
            sep="\t", header=False, index=False
        )
        command = [tool("bedtools"), "closest", "-d", "-a", tmp_path / "snps.bed", "-b", "stdin"]
        output = subprocess.run(command, input=text, text=True, capture_output=True, check=True)
        rows = pd.read_csv(io.StringIO(output.stdout), sep="\t", header=None, usecols=[3, 7, 8])
        return rows.groupby(3).agg(ids=(7, set), distance=(8, "min"))

    coding, any_gene = closest(table[table["biotype"] == "protein_coding"]), closest(table)
    expected = coding.where((coding["distance"] == 0) | (any_gene["distance"] > 0), any_gene)
    found = nearest_genes(human, snps["chrom"], snps["pos"])
    assert found["GENE_DIST"].tolist() == expected["distance"].tolist()
    assert all(name in ids for name, ids in zip(found["GENE_ID"], expected["ids"], strict=True))


@given(st.lists(st.tuples(st.integers(1, 30), st.integers(0, 8), st.booleans()), min_size=1))
def test_agrees_with_a_plain_search(tmp_path, shapes):
    rows = [
        ("1", start, start + length, f"g{n:03}", "protein_coding" if coding else "lncRNA")
        for n, (start, length, coding) in enumerate(shapes)
    ]
    positions = range(40, 0, -1)
    found = nearest_genes(genes_of(tmp_path, rows[::-1]), ["chr1"] * 40, positions)
    for pos, name, distance in zip(positions, found["GENE"], found["GENE_DIST"], strict=True):
        ranked = [
            (max(start - pos, pos - end, 0), kind != "protein_coding", end > pos, end - start, gene)
            for _, start, end, gene, kind in rows
        ]
        inside = [(0, noncoding, 0, *rest) for gap, noncoding, _, *rest in ranked if gap == 0]
        best = min(inside or [gene for gene in ranked if not gene[1]] or ranked)
        assert (name, distance) == (best[-1], best[0])


def test_built_in_tables_agree_with_another_copy_of_ensembl(data):
    ours = pd.read_csv(built_in_path("GRCh37"), sep="\t", comment="#", dtype=str)
    theirs = pd.read_csv(data / "genes" / "human_GRCh37.genes.tsv.gz", sep="\t", dtype=str)
    columns = ["chrom", "start", "end", "gene_id", "gene_name"]
    assert len(ours) == len(theirs) == len(ours.merge(theirs, on=columns))


@pytest.mark.parametrize(
    ("name", "chrom", "pos", "gene"),
    [("GRCh38", "chr17", 43_100_000, "BRCA1"), ("mm10", "1", 171_225_500, "Apoa2")],
)
def test_other_builds(name, chrom, pos, gene):
    genes = load_genes(name)
    assert nearest_genes(genes, [chrom], [pos])["GENE"].tolist() == [gene]
    for contig, length in CONTIG_LENGTHS[genes.source].items():
        assert 0.9 * length < genes.by_contig[contig]["END"].max() <= length


@pytest.mark.parametrize(
    ("n_autosomes", "asked", "found"),
    [
        (22, ["23", "25", "chrM", "27"], ["X", "X", "MT", None]),
        (19, ["20", "23", "19"], ["X", "MT", "19"]),
        (19, ["23", "19"], ["X", "19"]),
        (29, ["23", "30", "X"], ["23", "X", "X"]),
        (1, ["2", "23"], [None, "X"]),
    ],
)
def test_plink_codes_follow_the_species(tmp_path, n_autosomes, asked, found):
    contigs = [*range(1, n_autosomes + 1), "X", "MT"]
    genes = genes_of(tmp_path, [(f"chr{name}", 1, 9, name, "") for name in contigs])
    assert list(genes.contigs_for(asked).values()) == found


def test_variants_without_a_place_get_no_gene(human):
    assert nearest_genes(human, ["0", "1", "un", None], [5, 0, 5, 5]).isna().all(axis=None)
    assert nearest_genes(human, [], []).shape == (0, 3)


def test_fit(human, caplog):
    check_fit(human, ["chr17", "0"], [81_195_210, 10**9])
    assert not caplog.text
    check_fit(human, ["chr17", "un"], [83_000_000, 1])
    assert "do not fit GRCh37" in caplog.text
    assert "They do fit GRCh38" in caplog.text
    assert "no genes on un" in caplog.text
    with pytest.raises(InputError, match=r"no contig in common.*on 1, 2, 3.*on IV"):
        check_fit(human, ["IV"], [1])


def test_unknown_build():
    with pytest.raises(InputError, match="Did you mean 'GRCm38'"):
        load_genes("GRCm39")
