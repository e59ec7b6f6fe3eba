import pandas as pd
import pytest

from mrfgwas.qc.harmonise import Alleles, match_alleles, share_strand

SAME, SWAPPED, UNSURE, OTHER = False, True, None, "another variant"


@pytest.mark.parametrize(
    ("ours", "theirs", "on_one_strand", "expected"),
    [
        ("A G 0.2", "a g 0.9", False, SAME),
        ("A G 0.2", "G A 0.2", False, SWAPPED),
        ("A G 0.2", "T C 0.5", False, SAME),
        ("A G 0.2", "C T 0.5", False, SWAPPED),
        ("A G 0.2", "A C 0.2", True, OTHER),
        ("A T 0.2", "C G 0.2", True, OTHER),
        ("AT A 0.2", "A AT 0.2", False, SWAPPED),
        ("AT A 0.2", "TA T 0.2", False, OTHER),
        ("A T 0.2", "T A 0.3", False, SAME),
        ("C G 0.2", "C G 0.7", False, SWAPPED),
        ("A T 0.45", "A T 0.3", False, UNSURE),
        ("A T 0.3", "A T 0.55", False, UNSURE),
        ("A T 0.45", "T A 0.45", True, SWAPPED),
        ("A T 0.2", "A T 0.8", True, UNSURE),
        ("1 2 0.5", "2 1 0.5", False, SWAPPED),
        ("B A 0.48", "B A 0.55", False, SAME),
        ("1 2 0.1", "1 2 0.9", False, UNSURE),
        ("1 2 0.1", "A G 0.9", False, SWAPPED),
        ("1 2 0.45", "A G 0.45", True, UNSURE),
        ("A A 0.1", "A A 0.9", True, SWAPPED),
        ("A A 0.45", "A A 0.45", True, UNSURE),
        ("1 2 0.1", "A AT 0.1", True, OTHER),
    ],
)
def test_alleles_are_matched(ours, theirs, on_one_strand, expected):
    first, second = (Alleles(a1, a2, float(f)) for a1, a2, f in map(str.split, (ours, theirs)))
    match = match_alleles(first, second, on_one_strand)
    assert (OTHER if match is None else match.is_swapped) == expected


@pytest.mark.parametrize(
    ("counts", "expected"),
    [({"AGGA": 30}, True), ({"AGAG": 5, "ATAT": 50}, False), ({"AGAG": 90, "AGTC": 10}, False)],
)
def test_cohorts_share_a_strand_if_many_snps_show_it(counts, expected):
    pairs = pd.DataFrame([list(row) for row, count in counts.items() for _ in range(count)])
    assert share_strand(pairs) == expected
