import pytest

from mrfgwas.formats.id_lists import read_variant_ids

VARIANTS = {"rs1", "rs2", "rs3", "1", "2", "100"}  # some files number their variants


@pytest.mark.parametrize(
    "text",
    [
        "rs1\nrs2\n",
        "\ufeffrs1 \r\n\r\nRS2",
        "rs1 rs2\n",
        "rs1, rs2\n",
        "rs1;\nrs2;\n;\n",
        "# from rs3\nrs1\nrs2\n",
        "Variants to keep\n\nrs1\nrs2\n",
        'SNP\n"rs1"\n"rs2"\n',
        '"","x"\n"1","rs1"\n"2","rs2"\n',
        '"x"\n"1" "rs1"\n"2" "rs2"\n',
        "CHROM\tPOS\tID\tPROXY\n1\t100\trs1\trs3\n2\t100\trs2\tNA\n",
    ],
)
def test_saved_forms(tmp_path, text):
    (tmp_path / "ids").write_text(text, "utf-8")
    assert read_variant_ids(tmp_path / "ids") & VARIANTS == {"rs1", "rs2"}


@pytest.mark.parametrize("name", ["rs1;rs2", "1:5:A:C,T", "v1"])
def test_an_id_may_look_like_a_row_or_a_header(tmp_path, name):
    (tmp_path / "ids").write_text(f"{name}\n")
    assert name in read_variant_ids(tmp_path / "ids")
    (tmp_path / "ids").write_text(f"{name}\nrs8\nrs9\n")
    assert read_variant_ids(tmp_path / "ids") == {name, "rs8", "rs9"}


def test_an_empty_list(tmp_path):
    (tmp_path / "ids").touch()
    assert read_variant_ids(tmp_path / "ids") == set()
