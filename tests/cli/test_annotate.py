import subprocess

import pytest


@pytest.fixture
def genes(tmp_path):
    (tmp_path / "genes.bed").write_text("chr1\t99\t200\tA\nchr1\t999\t2000\t=B\n")
    return tmp_path / "genes.bed"


def test_cells_pass_through_and_gene_columns_are_replaced(cli, genes, tmp_path):
    (tmp_path / "t").write_text(
        " CHR  SNP   BP GENE  P\n 1  007  1e+02 old 1.50E-400\n 1 b 900 old -2\n"
    )
    assert cli("annotate", tmp_path / "t", "--genes", genes).stdout.splitlines() == [
        "CHR\tSNP\tBP\tGENE\tP\tGENE_ID\tGENE_DIST",
        "1\t007\t1e+02\tA\t1.50E-400\tNA\t0",
        "1\tb\t900\t'=B\t-2\tNA\t100",
    ]


def test_a_pipe_with_a_vcf_header_and_a_built_in_table(program):
    text = '##INFO=<ID=X,Description="a, b">\n#CHROM\tPOS\nchr1\t171040083\n0\t0\n'
    command = [*program, "annotate", "-", "--genes", "hg19"]
    done = subprocess.run(command, input=text, text=True, capture_output=True, check=True)
    assert done.stdout.splitlines()[1:] == [
        "chr1\t171040083\tMROH9\tENSG00000117501\t6177",
        "0\t0\tNA\tNA\tNA",
    ]


@pytest.mark.parametrize(("ours", "theirs"), [("1.0", "chr1"), ("1", "1.0"), ("23.0", "X")])
def test_a_chromosome_written_as_a_decimal(cli, tmp_path, ours, theirs):
    (tmp_path / "genes.csv").write_text(f"chrom,start,end,gene\n{theirs},5,50,A\n")
    (tmp_path / "t").write_text(f"CHROM\tPOS\n{ours}\t10.0\n")
    output = cli("annotate", tmp_path / "t", "--genes", tmp_path / "genes.csv").stdout
    assert output.splitlines()[1] == f"{ours}\t10.0\tA\tNA\t0"


def gff(path, *rows):
    lines = (f"{c}\t.\t{kind}\t{a}\t{b}\t.\t+\t.\t{tags}\n" for c, kind, a, b, tags in rows)
    path.write_text("##gff-version 3\n" + "".join(lines))
    return path


@pytest.mark.parametrize(
    ("contig", "kind", "tags"),
    [
        ("NC_056054.1", "region", "ID=r;chromosome=7;genome=chromosome"),
        ("7", "chromosome", "ID=chromosome:7;Alias=CM028704.1,NC_056054.1"),
    ],
)
def test_a_chromosome_matches_by_its_name_and_by_its_accession(cli, tmp_path, contig, kind, tags):
    rows = (contig, kind, 1, 9000, tags), (contig, "gene", 5, 50, "ID=g;Name=AAA")
    (tmp_path / "t").write_text("CHROM\tPOS\nNC_056054.1\t10\nchr7\t10\n")
    output = cli("annotate", tmp_path / "t", "--genes", gff(tmp_path / "g.gff3", *rows)).stdout
    assert output.count("\tAAA\tg\t0\n") == 2


@pytest.mark.parametrize("kind", ["gene", "ncRNA_gene"])
def test_a_gene_may_be_part_of_an_operon(cli, tmp_path, kind):
    genes = gff(
        tmp_path / "g.gff3",
        ("c", "operon", 1, 900, "ID=op"),
        ("c", kind, 1, 500, "ID=g1;Name=inner;Parent=op"),
        ("c", "pseudogene", 5, 50, "ID=t1;Name=its_transcript;Parent=g1"),
        ("c", "gene", 5000, 6000, "ID=g2;Name=far"),
    )
    (tmp_path / "t").write_text("CHROM\tPOS\nc\t10\n")
    assert "\tinner\tg1\t0" in cli("annotate", tmp_path / "t", "--genes", genes).stdout


def test_no_rows(cli, genes, tmp_path):
    (tmp_path / "t").write_text("CHROM\tPOS\n")
    output = cli("annotate", tmp_path / "t", "--genes", genes).stdout
    assert output == "CHROM\tPOS\tGENE\tGENE_ID\tGENE_DIST\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the input is empty"),
        ("CHROM,where\n1,5\n", "found no column POS: the header has CHROM, where"),
        ("CHROM,POS\n1,5\n1,five\n", "line 3: column 'POS' has 'five'"),
        ("CHROM,POS\nIV,5\n", "no contig in common"),
    ],
)
def test_bad_tables(cli, genes, tmp_path, text, message):
    (tmp_path / "t").write_text(text)
    assert message in cli("annotate", tmp_path / "t", "--genes", genes, code=2).stderr
