"""Signs that a run's p-values or ranks should not be taken at face value."""

import logging
import math

import numpy as np
from scipy import special

from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.inference.max_ratio import n_top_ranks

log = logging.getLogger(__name__)

_HIGH_INFLATION = 1.1
_FEWEST_TESTS = 100  # fewer are usually chosen candidates, most of which have an effect
_INFLATION_ERROR = 2.33  # the standard error of the factor, times the root of the number of tests
_TOP_RANKS = 10
_LONG_SELECTION = 100
_LARGEST_RELATIVE_ERROR = 0.2


def check_inflation(p: Floats) -> float | None:
    """The genomic inflation factor, with a warning if it is high. None if nothing was tested."""
    tested = p[~np.isnan(p)]
    if not len(tested):
        return None
    inflation = float(special.chdtri(1, np.median(tested)) / special.chdtri(1, 0.5))
    if is_inflated(inflation, len(tested)):
        log.warning(
            "The genomic inflation factor is %.2f, so the p-values may be too small. They assume "
            "unrelated samples: adjust for ancestry with --pcs, and leave out close relatives. "
            "Many true effects, or long LD around a few, also raise the factor",
            inflation,
        )
    return inflation


def is_inflated(inflation: float, n_tests: int) -> bool:
    if n_tests < _FEWEST_TESTS:
        return False
    return inflation > max(_HIGH_INFLATION, 1 + 3 * _INFLATION_ERROR / math.sqrt(n_tests))


def check_stability(pvim: Floats, standard_error: Floats, n_trees: int) -> None:
    """Warn if other trees would reorder the top ranks, and say how many would do."""
    top = np.argsort(-pvim, kind="stable")[:_TOP_RANKS]
    top = top[pvim[top] > 0]
    if not len(top):
        return
    # Weighting by PVIM keeps noise at the foot of the list from outvoting clear leaders.
    error = standard_error[top].sum() / pvim[top].sum() if n_trees > 1 else 1.0
    if error <= _LARGEST_RELATIVE_ERROR:
        return
    enough = 100 * math.ceil(2 * n_trees * (error / _LARGEST_RELATIVE_ERROR) ** 2 / 100)
    log.warning(
        "The top ranks are unstable: their PVIM varies by %.0f%% with the seed. Try --trees %d",
        *(100 * error, enough),
    )


def check_room_for_cut(n_screened: int, n_variants: int, top_fraction: float, ratios: int) -> None:
    """Warn if the pre-screen left so few variants that the top fraction alone sets the cut."""
    room = n_top_ranks(n_screened, top_fraction)
    if room <= ratios < n_top_ranks(n_variants, top_fraction):
        log.warning(
            "The pre-screen kept only %d variants, so the max-ratio cut can select at most %d. "
            "Raise --top-fraction or --prescreen-min to let it choose",
            *(n_screened, room),
        )


def check_depth_of_cut(pvim: Floats, selected: Flags) -> None:
    """Scores near zero have the largest ratios, so a top fraction that reaches them cuts there."""
    n_selected = np.count_nonzero(selected)
    if n_selected > _LONG_SELECTION and n_selected == np.count_nonzero(pvim > 0):
        log.warning(
            "The max-ratio cut took all %d variants with a positive PVIM, so it means little. "
            "Cut again with `mrfgwas select`, and a lower --top-fraction or a --threshold",
            n_selected,
        )
