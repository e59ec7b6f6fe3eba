"""The paper's four criteria: S, Ps, Pa and T."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints


class Ranking(NamedTuple):
    """What a method makes of one data set."""

    scores: Floats  # higher is better
    selected: Flags  # by the method's own rule
    n_candidates: int  # the features that it was given, after any pre-screen


@dataclass(frozen=True)
class Outcome:
    size: float  # S
    found: Flags  # for each true feature, whether it was selected; Ps and Pa are means of these
    false_rate: float  # T
    n_candidates: int


def judge(ranking: Ranking, true_features: Ints) -> Outcome:
    return Outcome(
        size=minimum_selection_size(ranking.scores, true_features),
        found=ranking.selected[true_features],
        false_rate=float(np.delete(ranking.selected, true_features).mean()),
        n_candidates=ranking.n_candidates,
    )


def minimum_selection_size(scores: Floats, true_features: Ints) -> float:
    """The rank of the last true feature, averaged over all ways to break a tie.

    The true features come early in the list, so a sort that kept ties in order would flatter.
    """
    lowest = scores[true_features].min()
    tied, true_tied = np.sum(scores == lowest), np.sum(scores[true_features] == lowest)
    return float(np.sum(scores > lowest) + true_tied * (tied + 1) / (true_tied + 1))
