import gzip
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.errors import InputError
from mrfgwas.formats.gene_files import read_genes

GENES = [("chr1", 101, 200, "A;1"), ("chr1", 1001, 100000, "B"), ("chr2", 1, 50, "C")]
LAYOUTS = {
    "g.gtf": ("", '{c}\tx\tgene\t{s}\t{e}\t.\t+\t.\tgene_id "i{n}"; gene_name "{n}";'),
    "exons.gtf": (
        "",
        '{c}\tx\texon\t{s}\t{s}\t.\t+\t.\tgene_id "{n}"; transcript_id "t";\n'
        '{c}\tx\texon\t{e}\t{e}\t.\t+\t.\tgene_id "{n}"; transcript_id "t";',
    ),
    "g.gff3": ("##gff-version 3\n", "{c}\tx\tgene\t{s}\t{e}\t.\t+\t.\tID=g{s};Name={coded}"),
    "g.bed": ('track name="my genes"\n', "{c}\t{z}\t{e}\t{n}"),
    "named.bed": ("#chrom\tstart\tend\tname\n", "{c}\t{z}\t{e}\t{n}"),
    "bed6.txt": ("", "{c}\t{z}\t{e}\t{n}\t0\t+"),
    "refFlat.txt": ("", "{n}\tNM_1\t{c}\t+\t{z}\t{e}\t{z}\t{e}\t1\t{z},\t{e},"),
    "refGene.txt": (
        "",
        "5\tNM_1\t{c}\t-\t{z}\t{e}\t{z}\t{e}\t1\t{z},\t{e},\t0\t{n}\tcmpl\tcmpl\t0,",
    ),
    "ucsc.txt": ("#name\tchrom\ttxStart\ttxEnd\tname2\n", "NM_1\t{c}\t{z}\t{e}\t{n}"),
    "glist": ("", "{c} {s} {e} {n}"),
    "biomart.csv": (
        "Gene name,Chromosome/scaffold name,Gene start (bp),Gene end (bp)\n",
        '{n},{c},"{s:,}","{e:,}"',
    ),
    "r.txt": ('My genes\n\n"CHR" "START" "END" "SYMBOL"\n', '"{s}" "{c}" {s} {e:g} "{n}"'),
}


def saved(name):
    header, row = LAYOUTS[name]
    rows = (
        row.format(c=c, s=s, z=s - 1, e=e, n=n, coded=n.replace(";", "%3B")) for c, s, e, n in GENES
    )
    return header + "\n".join(rows) + "\n"


def spans(path):
    return sorted(read_genes(path)[["CHROM", "START", "END", "GENE"]].itertuples(index=False))


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_format_gives_the_same_genes(tmp_path, name):
    (tmp_path / name).write_text(saved(name))
    assert spans(tmp_path / name) == GENES


def test_gff3_ends_at_its_sequences_and_names_refseq_contigs(tmp_path):
    (tmp_path / "g").write_text(
        "NC_037328.1\tx\tregion\t1\t900\t.\t+\t.\tID=r;chromosome=1;genome=chromosome\n"
        "NC_037328.1\tx\tgene\t5\t9\t.\t+\t.\tID=gene-A;Name=A\n##FASTA\n>1\n" + "ACGT\n" * 300
    )
    assert spans(tmp_path / "g") == [("1", 5, 9, "A")]


def test_a_totals_row_is_no_gene(tmp_path):
    (tmp_path / "g.csv").write_text("chrom,start,end,gene\n1,5,9,A\nTotal,5,9,\n")
    assert spans(tmp_path / "g.csv") == [("1", 5, 9, "A")]


def test_transcripts_join_but_distant_copies_do_not(tmp_path):
    (tmp_path / "glist").write_text("1 10 90 A\n1 20 30 A\n1 80 99 A\n1 500 600 A\n")
    assert spans(tmp_path / "glist") == [("1", 10, 99, "A"), ("1", 500, 600, "A")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cannot tell where the genes are"),
        ("chrom,start,end,gene\n", "found no genes"),
        ("chrom,start,end,what\n1,5,9,A\n", "no column names the genes"),
        ("chrom,start,end,gene\n1,9,5,A\n", "line 2: column 'end' has '5'"),
        ("chrom,start,end,gene\n1,NA,5,A\n", "line 2: column 'start' has 'NA'"),
        ("79501 1 69091 70008 + OR4F5\n", "cannot tell where the genes are"),
        (saved("g.gtf")[:-4], "line 3: a quote is not closed"),
        (saved("g.gtf")[:-40], "line 3: expected 9 fields"),
        (saved("refFlat.txt")[:-12], "line 3: expected 11 fields"),
    ],
)
def test_damage_is_named(tmp_path, text, message):
    (tmp_path / "genes").write_text(text)
    with pytest.raises(InputError, match=message):
        read_genes(tmp_path / "genes")


@given(
    st.sampled_from(list(LAYOUTS)), st.integers(0, 250), st.integers(0, 30), st.binary(max_size=3)
)
def test_any_damage_gives_valid_genes_or_a_message(tmp_path, name, at, lost, junk):
    content = saved(name).encode()
    (tmp_path / name).write_bytes(content[:at] + junk + content[at + lost :])
    with suppress(InputError):
        assert all(0 <= start <= end for _, start, end, _ in spans(tmp_path / name))


@pytest.mark.parametrize(
    ("name", "gene"),
    [
        ("ensembl_test.GRCh38.111.gtf", ("1", 65419, 71585, "OR4F5")),
        ("gencode-v19.gtf", ("chr1", 11869, 14412, "DDX11L1")),
        ("pyranges_gencode_v28.gff3", ("chr1", 11869, 14409, "DDX11L1")),
        ("refflat-mini.txt", ("chr1", 11874, 14409, "DDX11L1")),
        ("hg19_chrY_300kb_genes.gtf", ("chrY", 244668, 297690, "PPP2R3B")),
        (
            "refseq_test.GRCh38.p14_genomic.RS_2023_03.gff",
            ("NC_000002.12", 73385758, 73609919, "ALMS1"),
        ),
    ],
)
def test_public_excerpts(data, name, gene):
    assert gene in spans(data / "genes" / name)


def test_yeast_gtf_and_gff3_agree(data):
    gtf, gff = (
        read_genes(data / "genes" / f"Saccharomyces_cerevisiae.R64-1-1.81.{suffix}.gz")
        for suffix in ("gtf", "gff3")
    )
    assert len(gtf) == 7126
    assert gtf.equals(gff)


def test_plink_glist(data):
    rows = map(str.split, (data / "genes" / "glist-hg19").read_text().splitlines())
    assert spans(data / "genes" / "glist-hg19") == sorted(
        (chrom, int(start), int(end), name) for chrom, start, end, name in rows
    )


@pytest.mark.parametrize("name", ["human_GRCh37", "mouse_GRCm38", "rice_IRGSP1_MSU7"])
def test_public_tables(data, name):
    path = data / "genes" / f"{name}.genes.tsv.gz"
    rows = [line.split("\t") for line in gzip.decompress(path.read_bytes()).decode().splitlines()]
    genes = read_genes(path)[["CHROM", "START", "END", "GENE_ID", "BIOTYPE"]]
    assert set(genes.itertuples(index=False)) == {
        (row[0], int(row[1]), int(row[2]), row[4], row[6]) for row in rows[1:]
    }
