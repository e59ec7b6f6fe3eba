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
