"""P-values for PVIM, from whole analyses of permuted traits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints

_MOST_KEPT = 5000
_ENVELOPE_RANKS = 500


@dataclass(frozen=True)
class NullImportance:
    """What is kept of one permutation."""

    largest: Floats  # the largest positive PVIMs, falling
    floor: float  # the largest PVIM that was not kept, or 0

    @classmethod
    def from_pvim(cls, pvim: Floats) -> Self:
        positive = np.sort(pvim[pvim > 0])[::-1]
        return cls(positive[:_MOST_KEPT].copy(), float(positive[_MOST_KEPT:].max(initial=0)))


def family_wise_p(pvim: Floats, nulls: Sequence[NullImportance]) -> Floats:
    """The share of analyses, the real one included, whose largest PVIM reaches each score."""
    maxima = np.array([null.largest.max(initial=0) for null in nulls])
    return (1 + _count_at_least(maxima, pvim)) / (1 + len(nulls))


def false_discovery_q(pvim: Floats, nulls: Sequence[NullImportance]) -> Floats:
    """The lowest false discovery rate of any cut that keeps each score."""
    pooled = np.concatenate([null.largest for null in nulls])
    expected = (1 + _count_at_least(pooled, pvim)) / len(nulls)
    counted = pvim > max(null.floor for null in nulls)
    rates = np.where(counted, np.minimum(expected / _count_at_least(pvim, pvim), 1), 1)
    rising = np.argsort(pvim, kind="stable")
    q = np.empty(len(pvim))
    q[rising] = np.minimum.accumulate(rates[rising])
    return q


def null_envelope(nulls: Sequence[NullImportance]) -> Floats:
    """The 5%, 50% and 95% points of the null PVIM at each of the top ranks: (3, n_ranks)."""
    n_ranks = min(max((len(null.largest) for null in nulls), default=0), _ENVELOPE_RANKS)
    if not n_ranks:
        return np.empty((3, 0))
    ranked = [np.pad(null.largest, (0, n_ranks))[:n_ranks] for null in nulls]
    return np.quantile(ranked, [0.05, 0.5, 0.95], axis=0)


def _count_at_least(values: Floats, limits: Floats) -> Ints:
    return len(values) - np.searchsorted(np.sort(values), limits, side="left")
