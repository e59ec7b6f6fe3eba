"""The exact test of Hardy-Weinberg equilibrium (Wigginton, Cutler and Abecasis 2005)."""

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel

_TIE = 1 + 1e-9  # tables that are equally likely differ by rounding
_NEGLIGIBLE = 1e-18


def hardy_weinberg_p(counts: Ints) -> Floats:
    """Two-sided p-values from class counts. One below about 1e-308 is returned as 0."""
    p_values = np.empty(len(counts))
    _test_each(np.ascontiguousarray(counts[:, :3], dtype=np.float64), p_values)
    return p_values


@kernel
def _test_each(counts: Floats, out: Floats) -> None:
    for variant in range(len(counts)):
        none, one, two = counts[variant, 0], counts[variant, 1], counts[variant, 2]
        above, tail_above = _walk(none, one, two, True)
        below, tail_below = _walk(none, one, two, False)
        out[variant] = (1 + (tail_above + tail_below)) / (1 + (above + below))


@inline_kernel
def _walk(none: float, one: float, two: float, upwards: bool) -> tuple[float, float]:
    """Sum the tables with more, or fewer, heterozygotes: all, and those no likelier than this one.

    Weights are relative to this table. They have one peak, so the walk can stop once they are
    negligible, which takes about the square root of the sample count in steps.
    """
    weight, total, tail = 1.0, 0.0, 0.0
    while _NEGLIGIBLE < weight < np.inf:
        if upwards:
            weight *= 4 * none * two / ((one + 1) * (one + 2))
            none, one, two = none - 1, one + 2, two - 1
        else:
            weight *= one * (one - 1) / (4 * (none + 1) * (two + 1))
            none, one, two = none + 1, one - 2, two + 1
        total += weight
        if weight <= _TIE:
            tail += weight
    return total, tail
