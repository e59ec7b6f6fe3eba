"""The paper's cut, where one score drops furthest to the next. It controls no error rate."""

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints


def n_top_ranks(n_scores: int, top_fraction: float) -> int:
    return max(1, int(top_fraction * n_scores + 1e-9))  # 0.29 * 100 falls just short of 29


def noise_floor(pvim: Floats, preset: str) -> float:
    """How high chance takes a PVIM: as high as it takes another below zero.

    Scores that near zero have the largest ratios of all, and would draw the cut down to them. The
    paper lets every positive score take part.
    """
    return 0.0 if preset == "paper" else abs(float(pvim.min(initial=0)))


def max_ratio_cuts(
    scores: Floats, top_fraction: float = 0.05, ratios: int = 5, floor: float = 0
) -> Ints:
    """The ranks, rising, after which the `ratios` largest ratios to the next score fall.

    Only scores above `floor` in the top fraction count. A drop to 0 or below is an infinite ratio.
    """
    ranked = np.append(np.sort(scores)[::-1], 0.0)
    n_top = min(n_top_ranks(len(scores), top_fraction), int(np.count_nonzero(ranked > floor)))
    inverse_ratios = ranked[1 : n_top + 1] / ranked[:n_top]
    return np.sort(np.argsort(inverse_ratios, kind="stable")[:ratios]) + 1


def select(
    scores: Floats,
    top_fraction: float = 0.05,
    ratios: int = 5,
    threshold: float | None = None,
    floor: float = 0,
) -> Flags:
    """Flag the scores down to the deepest cut, or those above `threshold` if one is given."""
    if threshold is not None:
        return scores > threshold
    cuts = max_ratio_cuts(scores, top_fraction, ratios, floor)
    if not len(cuts):
        return np.zeros(len(scores), dtype=bool)
    return scores >= np.sort(scores)[-cuts[-1]]


def cut_height(selected_scores: Floats, threshold: float | None) -> float | None:
    """The threshold if one was given, or else the lowest score selected, if any."""
    if threshold is None and len(selected_scores):
        return float(selected_scores.min())
    return threshold
