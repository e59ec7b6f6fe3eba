import csv
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mrfgwas.errors import InputError
from mrfgwas.formats.text.tsv import original_text, read_tsv, spreadsheet_safe, write_tsv

PIECES = [*"=+-@'\"\\\t\n\r\0\x1b ,#tnx1é\u2028\ufeff", "NA", "x1b", "<script>"]
HOSTILE = st.lists(st.sampled_from(PIECES), min_size=1, max_size=6).map("".join)


def written(frame):
    write_tsv(frame, stream := io.StringIO())
    return stream.getvalue()


@given(st.lists(HOSTILE, min_size=20, max_size=20))
def test_guards_can_be_undone(texts):
    assert [original_text(spreadsheet_safe(text)) for text in texts] == texts


@given(st.lists(HOSTILE, min_size=1))
@example(["=1+1", "'=1+1", "NA", '"=1+1"', "\t=1", " =1", "-1+1", "@SUM(1)", "$(x)", "[red]"])
def test_text_comes_back_and_is_never_a_formula(tmp_path, texts):
    frame = pd.DataFrame({"ID": texts, "=name": texts})
    write_tsv(frame, tmp_path / "t.tsv")
    pd.testing.assert_frame_equal(read_tsv(tmp_path / "t.tsv"), frame)
    text = written(frame)
    assert [line.count("\t") for line in text.split("\n")[:-1]] == [1] * (len(texts) + 1)
    for row in csv.reader(io.StringIO(text), "excel-tab"):
        for cell in map(str.strip, row):
            if len(cell) > 1 and cell[0] in "=+-@":
                assert np.isfinite(float(cell.replace(",", ".")))


def test_ordinary_text_is_written_as_it_is():
    for text in ["rs1", "1:5:A:-", "-", "+", "-0.5", "5'UTR", "'quoted'", r"C:\data", "HLA-A"]:
        assert spreadsheet_safe(text) == text


def test_numbers_flags_and_missing_values():
    frame = pd.DataFrame(
        {
            "POS": pd.array([123456789012, None, 1], dtype="Int64"),
            "FLAG": [True, False, True],
            "PVIM": [-0.0, 1 / 3, np.nan],
            "P_CCA": [0.0, 1e-300, 1.0],
            "REF": ["", None, "A"],
        }
    )
    assert written(frame).splitlines()[1:] == [
        "123456789012\t1\t0\t2.22507e-308\tNA",
        "NA\t0\t0.333333\t1e-300\tNA",
        "1\t1\tNA\t1\tA",
    ]
    assert written(frame[:0]) == "POS\tFLAG\tPVIM\tP_CCA\tREF\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the line has no end"),
        ("A\tB\n1\t0.12", "line 2: the line has no end"),
        ("A\tB\n1\n1\t2\n", "line 2: expected 2 fields, found 1"),
        ('A\tB\n1\t"2\n', "damaged"),
    ],
)
def test_damage_is_refused(tmp_path, text, message):
    (tmp_path / "t.tsv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_tsv(tmp_path / "t.tsv")
