"""The forest: features and traits in, importance and predictions out."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Floats, Ints
from mrfgwas.forest.features import ContinuousFeatures, GenotypeFeatures, as_matrix
from mrfgwas.forest.leaves import add_predictions, leaf_means
from mrfgwas.forest.node import LANES, allocate_node
from mrfgwas.forest.permutation import OutOfBag
from mrfgwas.forest.sums import ImportanceSums, sum_by_key
from mrfgwas.forest.trees import Trees, allocate_trees, draw_bags, grow_trees
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.parallel import spans, thread_map
from mrfgwas.progress import track
from mrfgwas.seeds import derive_seed

Result = TypeVar("Result")

# A batch's size follows its work, never the threads: samples x candidates x traits at its roots.
_BATCH_WORK = 500_000_000  # some 30 ms, against 1 ms of Python
_LEAST_CANDIDATES, _LEAST_TRAITS = 100, 50  # stand for the costs that do not shrink with these
_MOST_TREES = 64
_BATCHES_HELD = 32


@dataclass(frozen=True)
class ForestParams:
    """The defaults are the textbook regression forest. Those of a run are in `Settings`."""

    mtry: float = 1 / 3  # candidates at each node: a count, or a fraction below 1
    sample_fraction: float = 0.632  # drawn without replacement
    min_leaf: int = 5
    max_depth: int = 0  # 0 for no limit
    per_node_whitening: bool = False  # the paper's split rule, in place of squared error
    exact_permutation: bool = True  # the mean over all permutations, in place of one draw

    def __post_init__(self) -> None:
        sizes_valid = self.mtry > 0 and self.min_leaf >= 1 and self.max_depth >= 0
        if not (sizes_valid and 0 < self.sample_fraction < 1):
            raise ValueError(f"a value is out of range in {self}")

    def n_candidates(self, n_features: int) -> int:
        count = self.mtry if self.mtry >= 1 else max(1, round(self.mtry * n_features))
        return min(int(count), n_features)

    def n_in_bag(self, n_samples: int) -> int:
        return min(max(1, round(self.sample_fraction * n_samples)), n_samples - 1)


class Predictor(NamedTuple):
    """Grown trees, with the means of the targets in their leaves."""

    batches: list[tuple[np.ndarray, Floats]]
    n_trees: int

    def predict(self, features: PackedGenotypes | Floats) -> Floats:
        """The mean over trees for new samples, whose features are laid out as the forest's were."""
        total = np.zeros((_shape(features)[1], self.batches[0][1].shape[1]))
        matrix = as_matrix(features)
        for nodes, means in self.batches:
            add_predictions(nodes, means, matrix, total)
        return total / self.n_trees


class Forest:
    """Every tree that a seed defines. Tree number t is the same whenever and wherever it is grown.

    `features` are genotypes, where a missing call is a fourth class, or floats of shape
    (n_features, n_samples). Splits look at `split_traits`, and errors are measured on
    `loss_traits`; both have a row for each sample.
    """

    def __init__(
        self,
        features: PackedGenotypes | Floats,
        split_traits: Floats,
        loss_traits: Floats,
        params: ForestParams,
        seed: int,
    ) -> None:
        self.n_features, self.n_samples = _shape(features)
        if self.n_samples < 2:
            raise ValueError("a forest needs two samples, one of them out of bag")
        self.params, self.seed = params, seed
        self._mtry = params.n_candidates(self.n_features)
        self._n_split_traits, self._n_loss_traits = split_traits.shape[1], loss_traits.shape[1]
        self._loss_traits = self._padded(loss_traits)
        self._split_traits = self._padded(split_traits)
        # No rule depends on the scale, and at this one no square overflows float32.
        self._split_traits /= np.abs(self._split_traits).max() or 1
        self._features = (
            GenotypeFeatures(features, self._mtry)
            if isinstance(features, PackedGenotypes)
            else ContinuousFeatures(features)
        )

    def importance(
        self, trees: range, pairs: bool = False, by_trait: bool | Floats = False
    ) -> ImportanceSums:
        """Grow these trees and sum their PVIM.

        `by_trait` adds the PVIM of each loss trait alone, or of each column of other traits.
        `pairs` adds interactive PVIM, always as the mean over all permutations.
        """
        if isinstance(by_trait, bool):
            by_trait = self._loss_traits[:, : self._n_loss_traits if by_trait else 0]
        n_traits, traits = by_trait.shape[1], self._padded(by_trait)
        parts = self._map(lambda batch: self._score(batch, pairs, traits, n_traits), trees)
        return _combine_in_groups(parts)

    def fit(self, trees: range, targets: Floats) -> tuple[ImportanceSums, Predictor]:
        """Sum the trees' PVIM, and keep them to predict `targets` (n_samples, n_targets)."""
        padded = self._padded(targets)

        def keep(batch: Trees) -> tuple[ImportanceSums, tuple[np.ndarray, Floats]]:
            means = leaf_means(batch, padded)[:, : targets.shape[1]]
            return self._score(batch, False, padded, 0), (batch.nodes.copy(), means.copy())

        parts, batches = zip(*self._map(keep, trees), strict=True)
        return _combine_in_groups(iter(parts)), Predictor(list(batches), len(trees))

    def grow(self, trees: range) -> Trees:
        params, mtry, n_traits = self.params, self._mtry, self._n_split_traits
        n_in_bag = params.n_in_bag(self.n_samples)
        max_depth = min(params.max_depth or n_in_bag, n_in_bag)
        max_leaves = min(max(1, n_in_bag // params.min_leaf), 2 ** min(max_depth, 62))
        keys = np.array([derive_seed(self.seed, "tree", tree) for tree in trees], dtype=np.int64)
        batch = allocate_trees(keys, self.n_samples, n_in_bag, 2 * max_leaves)
        draw_bags(batch, _bit_set(self.n_samples))
        n_nodes = grow_trees(
            batch,
            self._features.matrix,
            self._split_traits,
            n_traits,
            max_depth,
            allocate_node(n_in_bag, n_traits, params.per_node_whitening, params.min_leaf),
            self._features.allocate_search(n_in_bag, n_traits, mtry),
            np.empty(mtry, np.uint32),
            _bit_set(self.n_features),
            np.empty(n_in_bag, np.uint32),
        )
        return batch._replace(nodes=batch.nodes[:n_nodes])

    def _map(self, function: Callable[[Trees], Result], trees: range) -> Iterator[Result]:
        if not trees:
            raise ValueError("there are no trees to grow")
        n_traits = max(self._n_split_traits, self._n_loss_traits, _LEAST_TRAITS)
        work = self.n_samples * (self._mtry + _LEAST_CANDIDATES) * n_traits
        size = min(max(1, _BATCH_WORK // work), _MOST_TREES)
        batches = [trees[span] for span in spans(len(trees), size)]
        with track("Growing trees", len(trees)) as advance:
            results = thread_map(lambda batch: function(self.grow(batch)), batches)
            for batch, result in zip(batches, results, strict=True):
                advance(len(batch))
                yield result

    def _score(self, batch: Trees, pairs: bool, traits: Floats, n_traits: int) -> ImportanceSums:
        routed, exact = OutOfBag(batch, self._features.matrix), self.params.exact_permutation
        rises = routed.rises(self._loss_traits, exact, by_trait=False)[:, 0]
        trait_rises: Floats = np.empty((len(rises), 0))
        if n_traits:
            trait_rises = routed.rises(traits, exact, by_trait=True)[:, :n_traits]
        keys: Ints = np.empty(0, np.int64)
        excess: Floats = np.empty(0)
        if pairs:
            tree, one, other, excess = routed.pair_rises(self._loss_traits)
            keys = np.minimum(one, other) * self.n_features + np.maximum(one, other)
            keys, excess = sum_by_key(keys * len(batch.keys) + tree, excess)
            keys //= len(batch.keys)
        return ImportanceSums(
            self.n_features,
            len(batch.keys),
            *sum_by_key(routed.features, rises, rises**2, trait_rises),
            *sum_by_key(keys, excess, np.ones(len(keys), np.int32)),
        )

    def _padded(self, traits: Floats) -> Floats:
        if len(traits) != self.n_samples or not np.isfinite(traits).all():
            raise ValueError(
                f"traits must be finite, with a row for each of {self.n_samples} samples"
            )
        padded = simd.aligned_zeros((len(traits), simd.padded(traits.shape[1], LANES)), np.float64)
        padded[:, : traits.shape[1]] = traits
        return padded


def _shape(features: PackedGenotypes | Floats) -> tuple[int, ...]:
    if isinstance(features, PackedGenotypes):
        return features.n_variants, features.n_samples
    return features.shape


def _bit_set(size: int) -> np.ndarray:
    return np.zeros(-(-size // 64), np.uint64)


def _combine_in_groups(parts: Iterator[ImportanceSums]) -> ImportanceSums:
    """Merging as batches arrive keeps the memory from growing with the trees."""
    groups: Iterable[list[ImportanceSums]] = iter(lambda: list(islice(parts, _BATCHES_HELD)), [])
    held: list[ImportanceSums] = []
    for group in groups:
        held = [ImportanceSums.combine(held + group)]
    return held[0]
