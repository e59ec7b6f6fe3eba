"""One family-wise error rate over every test of a run, by a weighted Bonferroni correction."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from mrfgwas.compute.arrays import Floats
from mrfgwas.errors import InputError

log = logging.getLogger(__name__)

# Shares of the error rate. Most effects are additive, so that test gets the most.
EXACT_SHARES = {"additive": 0.62, "nonadditive": 0.26, "hub": 0.10, "pair": 0.02}
PVIM_SHARE = 0.2


def multipliers(n_tests: Mapping[str, int], n_groups: int, permuted: bool) -> dict[str, float]:
    """What turns each kind of p-value into a family-wise one.

    A kind of which no test was made leaves its share to the others. Groups get equal shares.
    """
    made = sum(share for kind, share in EXACT_SHARES.items() if n_tests[kind]) or 1.0
    scale = n_groups * made / (1 - PVIM_SHARE * permuted)
    return {kind: scale * max(n_tests[kind], 1) / share for kind, share in EXACT_SHARES.items()}


def join(*corrected: Floats) -> Floats:
    """The least of several corrected p-values; 1 where there is none."""
    return np.fmin.reduce(corrected, initial=1.0)


def check_permutations(permutations: int, alpha: float, n_groups: int = 1) -> None:
    """Refuse a number of permutations with which no PVIM could reach `alpha`."""
    if not permutations:
        return
    fewest, enough = (
        math.ceil(n_groups / (alpha * share) - 1e-9) - 1 for share in (1.0, PVIM_SHARE)
    )
    if permutations < fewest:
        groups = f" over {n_groups} groups" if n_groups > 1 else ""
        raise InputError(
            f"--permutations {permutations} gives no p-value{groups} below "
            f"{min(1, n_groups / (permutations + 1)):.3g}, so none can reach --alpha {alpha:g}. "
            f"Use at least {fewest}, or {enough} for PVIM to count towards SIGNIFICANT."
        )
    if permutations < enough:
        log.warning(
            "With %d permutations P_PVIM can reach --alpha, but it takes %d for PVIM alone to "
            "make a variant SIGNIFICANT",
            *(permutations, enough),
        )
