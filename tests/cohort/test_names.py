import pytest

from mrfgwas.cohort.names import select_names
from mrfgwas.errors import InputError

NAMES = ["PC1", "PC10", "PC2", "PC3", "HDL-C", "Seed length", "a, b", "bmi"]


@pytest.mark.parametrize(
    ("asked", "found"),
    [
        (["PC1-PC3"], ["PC1", "PC2", "PC3"]),
        (["PC1-3"], ["PC1", "PC2", "PC3"]),
        (["pc2,BMI", "PC2"], ["PC2", "bmi"]),
        (["PC1 bmi"], ["PC1", "bmi"]),
        (["HDL-C,seed_length"], ["HDL-C", "Seed length"]),
        (["PC3-HDL-C"], ["PC3", "HDL-C"]),
        (["a, b"], ["a, b"]),
    ],
)
def test_lists_and_ranges(asked, found):
    assert select_names(asked, NAMES, "--flag", "file") == found


@pytest.mark.parametrize(
    ("asked", "message"), [("bim", "Did you mean 'bmi'"), ("PC1-PC50", "asks for 'PC50'")]
)
def test_unknown_names(asked, message):
    with pytest.raises(InputError, match=message):
        select_names([asked], NAMES, "--flag", "file")
