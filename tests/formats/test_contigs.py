import pytest

from mrfgwas.errors import InputError
from mrfgwas.formats.contigs import chromosome_filter, contig_sort_key, normalise_contig


@pytest.mark.parametrize(
    ("normal", "spellings"),
    [
        ("1", ["1", "chr1", "Chr01", "NC_000001.11", "NC_000067.6"]),
        ("X", ["x", "chrX", "23", "NC_000023.10", "NC_000086.7"]),
        ("MT", ["chrM", "26", "NC_012920.1"]),
        ("0", ["0", ".", "chr0"]),
        ("29", ["29"]),
        ("SCAFFOLD_3", ["scaffold_3"]),
    ],
)
def test_spellings(normal, spellings):
    assert {normalise_contig(name) for name in spellings} == {normal}


def test_order():
    names = ["chr2", "10", "23", "29", "X", "chrY", "MT", "scaffold_3", "scaffold_10", "0"]
    assert sorted(names[5:] + names[:5], key=contig_sort_key) == names


@pytest.mark.parametrize(
    ("asked", "contigs", "passed"),
    [
        ([], ["1", "un"], ["1", "un"]),
        (["1-3,X"], ["chr2", "4", "23"], ["chr2", "23"]),
        (["chr1-chr2", "scaffold-7"], ["2", "7", "Scaffold-7"], ["2", "Scaffold-7"]),
        (["1-29"], ["23", "X"], ["23"]),
        (["X"], ["23", "29", "X"], ["X"]),
    ],
)
def test_filter(asked, contigs, passed):
    assert list(filter(chromosome_filter(asked, contigs), contigs)) == passed


def test_backward_range():
    with pytest.raises(InputError, match="Write it as 1-22"):
        chromosome_filter(["22-1"])
