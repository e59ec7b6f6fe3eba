from fractions import Fraction
from math import factorial

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.stats import chi2

from mrfgwas.qc.hwe import hardy_weinberg_p


def exact_p(none, one, two):
    def weight(shift):
        classes = none - shift, one + 2 * shift, two - shift
        return Fraction(2 ** classes[1], np.prod([*map(factorial, classes)], dtype=object))

    weights = [weight(shift) for shift in range(-(one // 2), min(none, two) + 1)]
    return float(sum(w for w in weights if w <= weight(0)) / sum(weights))


@given(st.integers(0, 150), st.integers(0, 150), st.integers(0, 150))
@example(0, 0, 0)
@example(2, 4, 0)  # two tables are equally likely
def test_p_matches_exact_arithmetic_whichever_allele_is_counted(none, one, two):
    p, swapped = hardy_weinberg_p(np.array([[none, one, two], [two, one, none]]))
    assert p == swapped == pytest.approx(exact_p(none, one, two), rel=1e-11, abs=0)


def test_a_biobank_neither_overflows_nor_gives_nan():
    counts = np.array([[125_500, 249_000, 125_500], [250_000, 0, 250_000], [0, 500_000, 0]])
    assert hardy_weinberg_p(counts) == pytest.approx([chi2.sf(8, 1), 0, 0], rel=0.02)
