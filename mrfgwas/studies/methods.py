"""Each method of the studies, with the selection rule that the paper gives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrfgwas.arrays import Floats
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.inference.f_test import p_value
from mrfgwas.inference.max_ratio import select
from mrfgwas.parallel import spans
from mrfgwas.seeds import random_stream
from mrfgwas.studies import dependence
from mrfgwas.studies.metrics import Ranking
from mrfgwas.traits.adjust import AdjustedTraits, adjust_traits

_CCA_ERROR_RATE = 0.05
_FEATURES_PER_BLOCK = 4096


@dataclass(frozen=True)
class Trial:
    """One data set, as every method sees it, and the work that several of them share."""

    features: PackedGenotypes | Floats  # floats are (n_features, n_samples)
    traits: Floats
    seed: int

    @cached_property
    def adjusted(self) -> AdjustedTraits:
        return adjust_traits(self.traits)

    @cached_property
    def canonical_r2(self) -> Floats:
        return canonical_r2(self.features, self.adjusted.axes)


def canonical_r2(features: PackedGenotypes | Floats, axes: Floats) -> Floats:
    """Each feature's squared canonical correlation with the centred, orthonormal `axes`.

    A missing call counts as the variant's mean.
    """
    if isinstance(features, PackedGenotypes):
        blocks = spans(features.n_variants, _FEATURES_PER_BLOCK)
        dosages = (_dosages(features.take_variants(rows)) for rows in blocks)
        return np.concatenate([canonical_r2(block, axes) for block in dosages])
    centred = features - features.mean(axis=1, keepdims=True)
    squares = np.sum(centred**2, axis=1)
    return np.sum((centred @ axes) ** 2, axis=1) / np.where(squares > 0, squares, np.inf)


def _dosages(genotypes: PackedGenotypes) -> Floats:
    counts, calls = genotypes.class_counts()[:, :MISSING], genotypes.calls()
    means = counts @ np.arange(MISSING) / np.maximum(counts.sum(axis=1), 1)
    return np.where(calls == MISSING, means[:, None], calls)


def _cca(trial: Trial) -> Ranking:
    r2 = trial.canonical_r2
    p_values = p_value(r2, trial.adjusted.axes.shape[1], trial.adjusted.dof)
    return Ranking(r2, p_values < _CCA_ERROR_RATE / len(r2), len(r2))


def _screener(measure: Callable[[Floats, Floats], Floats]) -> Callable[[Trial], Ranking]:
    def rank(trial: Trial) -> Ranking:
        assert not isinstance(trial.features, PackedGenotypes), "no study screens SNPs this way"
        scores = measure(trial.features, trial.traits)
        return Ranking(scores, select(scores), len(scores))

    return rank


def _mrdc_sis(trial: Trial) -> Ranking:
    rng = random_stream(trial.seed, "ranks")
    return _screener(lambda *data: dependence.rank_distance_correlation(*data, rng))(trial)


METHODS: dict[str, Callable[[Trial], Ranking]] = {
    "dc-sis": _screener(dependence.distance_correlation),
    "bcor-sis": _screener(dependence.ball_correlation),
    "pc-screen": _screener(dependence.projection_correlation),
    "sc-sis": _screener(dependence.stable_correlation),
    "mrdc-sis": _mrdc_sis,
    "cca": _cca,
}


def settings_of(method: str) -> dict:
    return {}
