"""Importance summed over trees, in a form that can be stored and added up later."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints


class PairScores(NamedTuple):
    """The pairs that share a path in some tree, strongest first. Any other pair scores 0."""

    first: Ints
    second: Ints  # above `first`
    joint: Floats  # PVIM of the two features permuted together
    interactive: Floats  # the distance of `joint` from the sum of their own PVIMs
    trees: Ints  # in how many they share a path


class Rises(NamedTuple):
    """What one round of a batch of trees adds. A key may be listed more than once."""

    uses: Ints  # tree * n_features + feature
    rises: Floats
    trait_rises: Floats
    pair_uses: Ints  # (first * n_features + second) * n_trees + tree
    pair_rises: Floats
    set_rises: Floats  # (1, sets)


@dataclass(frozen=True)
class ImportanceSums:
    """Only features and pairs that the trees use are listed, so the size follows the trees."""

    n_features: int
    n_trees: int
    set_totals: Floats  # for each set of features permuted together
    features: Ints  # rising
    totals: Floats  # of the rise in out-of-bag error, a value for each of `features`
    squares: Floats
    trait_totals: Floats  # (features, traits), with no columns unless asked for
    pairs: Ints  # first * n_features + second, rising; empty unless asked for
    pair_totals: Floats  # of the joint rise less both single ones
    pair_trees: Ints

    @classmethod
    def of_rounds(cls, rounds: Iterable[Rises], n_features: int, n_trees: int) -> Self:
        """A tree's rounds are added up first: they share a bag, so only trees are independent."""
        joined = Rises(*map(np.concatenate, zip(*rounds, strict=True)))
        uses, rises, trait_rises = sum_by_key(joined.uses, joined.rises, joined.trait_rises)
        pair_uses, excess = sum_by_key(joined.pair_uses, joined.pair_rises)
        return cls(
            n_features,
            n_trees,
            joined.set_rises.sum(axis=0),
            *sum_by_key(uses % n_features, rises, rises**2, trait_rises),
            *sum_by_key(pair_uses // n_trees, excess, np.ones(len(excess), np.int32)),
        )

    @classmethod
    def combine(cls, parts: Iterable["ImportanceSums"]) -> Self:
        """Add up sums over different trees of one forest, in the order given."""
        parts = list(parts)

        def joined(*names: str) -> Iterable[np.ndarray]:
            return (np.concatenate([getattr(part, name) for part in parts]) for name in names)

        return cls(
            parts[0].n_features,
            sum(part.n_trees for part in parts),
            np.sum([part.set_totals for part in parts], axis=0),
            *sum_by_key(*joined("features", "totals", "squares", "trait_totals")),
            *sum_by_key(*joined("pairs", "pair_totals", "pair_trees")),
        )

    @property
    def pvim(self) -> Floats:
        return self._for_every_feature(self.totals / self.n_trees)

    @property
    def set_pvim(self) -> Floats:
        return self.set_totals / self.n_trees

    @property
    def standard_error(self) -> Floats:
        """The Monte Carlo error of `pvim` over trees. One tree gives NaN."""
        if self.n_trees < 2:
            return np.full(self.n_features, np.nan)
        deviations = np.maximum(self.squares - self.totals**2 / self.n_trees, 0)
        return self._for_every_feature(np.sqrt(deviations / (self.n_trees - 1) / self.n_trees))

    def trait_pvim(self, features: Ints) -> Floats:
        """PVIM of the given features for each trait alone: (features, traits)."""
        used = np.isin(features, self.features)
        result = np.zeros((len(used), self.trait_totals.shape[1]))
        result[used] = self.trait_totals[np.searchsorted(self.features, features)[used]]
        return result / self.n_trees

    @property
    def pair_scores(self) -> PairScores:
        order = np.argsort(-np.abs(self.pair_totals), kind="stable")
        first, second = np.divmod(self.pairs[order], self.n_features)
        excess, pvim = self.pair_totals[order] / self.n_trees, self.pvim
        joint = pvim[first] + pvim[second] + excess
        return PairScores(first, second, joint, np.abs(excess), self.pair_trees[order])

    def _for_every_feature(self, values: Floats) -> Floats:
        result = np.zeros(self.n_features)
        result[self.features] = values
        return result


def sum_by_key(keys: Ints, *columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct keys, rising, then each column's sums over equal keys."""
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    return keys[starts], *(np.add.reduceat(column[order], starts) for column in columns)
