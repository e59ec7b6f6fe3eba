import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.errors import InputError
from mrfgwas.formats.text.numbers import find_notation, parse_numbers, parse_positions
from mrfgwas.formats.text.table import Column


def column(*cells):
    return Column("y", np.array(cells, dtype="T"), np.arange(len(cells)) + 2, "file")


def parsed(*cells, separator="\t", decimal="auto"):
    notation = find_notation([column(*cells)], separator, decimal)
    values, is_text = parse_numbers(column(*cells), notation)
    return np.where(is_text, "text", values.astype(object)).tolist()


@given(
    st.lists(st.integers(-(10**12), 10**12), min_size=1),
    st.integers(0, 4),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0")]),
)
def test_every_locale_gives_the_value_or_asks(integers, digits, marks):
    values = [round(number / 10**digits, digits) for number in integers]
    cells = [f"{v:_.{digits}f}".replace(".", marks[0]).replace("_", marks[1]) for v in values]
    name = "point" if marks[0] == "." else "comma"
    assert parsed(*cells, separator=";", decimal=name) == values
    try:
        assert parsed(*cells, separator=";") == values
    except InputError as error:
        assert "--decimal" in str(error)


@pytest.mark.parametrize("cell", ["1_000", "inf", "1e999", "0x10", "1.2.3", "12%", "<0.1", "1 2"])
def test_what_is_no_number(cell):
    assert parsed("0.5", cell) == [0.5, "text"]


def test_other_spellings():
    cells = "\u22121.5", "\uff11\uff12", "1E+3", "TRUE", "+.5"
    assert parsed(*cells) == [-1.5, 12, 1000, 1, 0.5]
    assert np.isnan(parsed("NA", "nan", ".", "", "#N/A", "None")).all()


def test_a_stray_comma_never_multiplies_a_value():
    assert parsed("1.84", "2.5", "1,23") == [1.84, 2.5, "text"]
    with pytest.raises(InputError, match=r"line 4: column 'y' has '1,234'.*--decimal"):
        parsed("1.84", "2.5", "1,234")


def test_the_option_settles_only_what_the_cells_leave_open():
    assert parsed("0.125", "1.234", decimal="comma") == [0.125, 1.234]


def test_positions():
    cells = "123456789", "1e+05", "1,234,567", "1.234.567", "12.0", "NA", "-1"
    assert parse_positions(column(*cells)).tolist() == [
        123456789,
        10**5,
        1234567,
        1234567,
        12,
        0,
        0,
    ]
    for cell in "1.5", "rs1", "1.23E+08", "9" * 30:
        with pytest.raises(InputError, match="line 3"):
            parse_positions(column("1", cell))
