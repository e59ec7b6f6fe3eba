"""One family-wise error rate over every test of a run, by a weighted Bonferroni correction."""

import logging
import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from mrfgwas.association.single import Associations
from mrfgwas.compute.arrays import Floats
from mrfgwas.errors import InputError

log = logging.getLogger(__name__)

# Shares of the error rate. Most effects are additive, so that test gets the most.
EXACT_SHARES = {"additive": 0.62, "nonadditive": 0.26, "hub": 0.10, "pair": 0.02}
PVIM_SHARE = 0.2


class Multipliers(NamedTuple):
    """What turns each kind of p-value into a family-wise one."""

    additive: float
    nonadditive: float
    hub: float
    pair: float

    @classmethod
    def of(cls, n_tests: Mapping[str, int], n_groups: int = 1, permuted: bool = False) -> Self:
        """A kind that was never tested leaves its share to the others. Groups get equal shares."""
        made = sum(share for kind, share in EXACT_SHARES.items() if n_tests[kind]) or 1.0
        scale = n_groups * made / (1 - PVIM_SHARE * permuted)
        return cls(**{k: scale * max(n_tests[k], 1) / share for k, share in EXACT_SHARES.items()})

    @property
    def even(self) -> Self:
        """As if every variant had three genotype classes."""
        ratio = EXACT_SHARES["additive"] / EXACT_SHARES["nonadditive"]
        return self._replace(nonadditive=self.additive * ratio)


def count_tests(tests: Associations, n_hub: int) -> dict[str, int]:
    """Each variant's non-additive and hub p-values are already corrected for their own tests."""
    n_variants = len(tests.r2)
    return {
        "additive": int(np.count_nonzero(~np.isnan(tests.p_additive))),
        "nonadditive": int(np.count_nonzero(~np.isnan(tests.p_nonadditive))),
        "hub": int(n_hub),
        "pair": n_variants * (n_variants - 1) // 2,
    }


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
