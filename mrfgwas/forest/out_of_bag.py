"""How much a tree's out-of-bag error rises when features are permuted (PVIM).

A leaf sets a condition on each feature of its path. With feature j permuted, a sample reaches the
leaf if it meets the conditions on the other features itself, and the sample that lends it j meets
the one on j. Over all permutations every lender is equally likely, so the chance of that is the
share of samples that meet the condition on j. Only samples that fail on j alone change leaf, and
bit sets find them. A pair permuted together works alike, and adds nothing to the two features'
own rises except at leaves that have both on their path. A set permuted together is like one
feature, whose condition is all those of its members.

Samples are numbered here by their place in the tree's out-of-bag list.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.inner import inner_inline, inner_kernel
from mrfgwas.compute.jit import kernel
from mrfgwas.forest.draws import ONE, bit, draw_permutation, first_bits, signed
from mrfgwas.forest.features import Matrix
from mrfgwas.forest.leaves import leaf_means, mark_in_bag_leaves, mark_left_turns
from mrfgwas.forest.node import LANES
from mrfgwas.forest.split import LEAF
from mrfgwas.forest.trees import PERMUTATIONS, ROOT, Trees, node_key

NO_SET = -1
_EVERYONE = np.uint64(2**64 - 1)


class _Errors(NamedTuple):
    """What it takes to measure a sample's error in its own leaf and in another."""

    traits: Floats  # (trees or 1, samples, lanes)
    means: Floats  # (nodes, lanes)
    out_of_bag: Ints  # (trees, samples)
    own_leaf: Ints  # the same shape


class _Path(NamedTuple):
    """The conditions of one leaf, with a row for each feature on its path."""

    nodes: Ints  # the highest node that splits on the feature
    fails: Ints  # (features, words): the samples that do not meet its condition
    fail_once: Ints  # (words,): those that fail on exactly one feature
    fail_twice: Ints
    shares: Floats  # of the samples that meet the condition
    rises: Floats  # summed over the samples that fail on that feature alone


class OutOfBag:
    """A batch of trees with their out-of-bag samples routed. Rises are means over those samples."""

    def __init__(self, trees: Trees, matrix: Matrix) -> None:
        self._trees = trees
        self._n_samples = trees.out_of_bag.shape[1]
        nodes, n_words = trees.nodes, -(-self._n_samples // 64)
        self._turns = np.empty((len(nodes), n_words), np.uint64)
        mark_left_turns(trees, matrix, self._turns)
        self._own_leaf = np.empty(trees.out_of_bag.shape, np.uint32)
        room = nodes["depth"].max() + 1
        words = np.empty((room + 2, n_words), np.uint64)
        _find_own_leaves(nodes, self._turns, words, self._own_leaf)
        floats = np.empty((2, room))
        self._path = _Path(np.empty(room, np.int64), words[2:], *words[:2], *floats)

        # A slot gathers the rises of one feature in one tree, however many nodes split on it.
        splits = np.flatnonzero(nodes["feature"] != LEAF)
        uses = nodes["tree"][splits] * len(matrix) + nodes["feature"][splits]
        self.uses, slots = np.unique(uses, return_inverse=True)  # tree * n_features + feature
        self._slots = np.zeros(len(nodes), np.int64)
        self._slots[splits] = slots
        self._splits_by_slot = splits[np.argsort(slots, kind="stable")]

    def all_leaves(self) -> Ints:
        """The leaf of every sample, in the bag or not: (trees, samples)."""
        trees = self._trees
        leaves = np.empty((len(trees.keys), trees.in_bag.shape[1] + self._n_samples), np.uint32)
        mark_in_bag_leaves(trees, leaves)
        np.put_along_axis(leaves, trees.out_of_bag, self._own_leaf, axis=1)
        return leaves

    def rises(self, traits: Floats, exact: bool, by_trait: bool) -> Floats:
        """The rise for each of `uses`: one column, or one for each lane of `traits`."""
        out = np.zeros((len(self.uses), traits.shape[2] if by_trait else 1))
        nodes, errors = self._trees.nodes, self._errors(traits)
        if exact:
            _add_mean_rises(nodes, self._turns, self._slots, errors, self._path, out)
        else:
            lenders = np.empty(self._n_samples, np.uint32)
            order = self._splits_by_slot
            _add_drawn_rises(self._trees, self._turns, self._slots, order, errors, lenders, out)
        return out / self._n_samples

    def set_rises(self, traits: Floats, sets: Ints) -> Floats:
        """The rise for each set of features, summed over the trees. `sets` is by feature."""
        out, nodes = np.zeros((sets.max(initial=NO_SET) + 1, 1)), self._trees.nodes
        if len(out):
            slots = sets[nodes["feature"]]  # a leaf's is never read
            _add_mean_rises(nodes, self._turns, slots, self._errors(traits), self._path, out)
        return out[:, 0] / self._n_samples

    def pair_rises(self, traits: Floats) -> tuple[Ints, Ints, Ints, Floats]:
        """For pairs that share a path: tree, features, and the joint rise less both single ones.

        A pair may be listed several times, each with a part of its value.
        """
        nodes = self._trees.nodes
        counts = np.where(nodes["feature"] == LEAF, 0, nodes["depth"])
        offsets = np.cumsum(counts) - counts
        ancestors, out = np.full(counts.sum(), ROOT), np.zeros(counts.sum())
        errors, slots = self._errors(traits), self._slots
        _add_pair_rises(nodes, self._turns, slots, errors, self._path, offsets, ancestors, out)
        met = ancestors != ROOT
        lower = np.repeat(np.arange(len(nodes)), counts)[met]
        features = nodes["feature"][ancestors[met]], nodes["feature"][lower]
        return nodes["tree"][lower], *features, out[met] / self._n_samples

    def _errors(self, traits: Floats) -> _Errors:
        means = leaf_means(self._trees, traits)
        return _Errors(traits, means, self._trees.out_of_bag, self._own_leaf)


@kernel
def _find_own_leaves(nodes: np.ndarray, turns: Ints, reached: Ints, own_leaf: Ints) -> None:
    """`reached[depth]` holds the samples in the latest node of that depth."""
    for index in range(len(nodes)):
        node = nodes[index]
        for word in range(turns.shape[1]):
            if node.parent == ROOT:
                bits = first_bits(own_leaf.shape[1] - 64 * word)
            else:
                left = turns[node.parent, word]
                bits = reached[node.depth - 1, word] & (left if index == node.parent + 1 else ~left)
            reached[node.depth, word] = bits
            simd.keep_rolled()
            while bits and node.feature == LEAF:
                own_leaf[node.tree, 64 * word + simd.lowest_bit(bits)] = index
                bits &= bits - ONE


@inner_kernel
def _trace_path(
    nodes: np.ndarray, turns: Ints, slots: Ints, leaf: int, n_samples: int, path: _Path
) -> int:
    """Fill `path` for a leaf, and return its number of rows. Splits of one slot share a row."""
    count, child, n_words = 0, leaf, turns.shape[1]
    for _ in range(nodes[leaf].depth):
        parent, row = nodes[child].parent, 0
        while row < count and slots[path.nodes[row]] != slots[parent]:
            row += 1
        flip = _EVERYONE if child == parent + 1 else np.uint64(0)
        for word in range(n_words):
            fails = (turns[parent, word] ^ flip) & first_bits(n_samples - 64 * word)
            simd.keep_rolled()
            path.fails[row, word] = fails | path.fails[row, word] if row < count else fails
        path.nodes[row] = child = parent
        count = max(count, row + 1)
    for word in range(n_words):
        once = twice = thrice = np.uint64(0)  # at least that often
        for row in range(count):
            thrice |= twice & path.fails[row, word]
            twice |= once & path.fails[row, word]
            once |= path.fails[row, word]
            simd.keep_rolled()
        path.fail_once[word], path.fail_twice[word] = once & ~twice, twice & ~thrice
    for row in range(count):
        path.shares[row] = _share_meeting(path, row, row, n_samples)
    return count


@inner_inline
def _share_meeting(path: _Path, first: int, second: int, n_samples: int) -> float:
    n_failing = 0
    for word in range(path.fails.shape[1]):
        n_failing += simd.count_bits(path.fails[first, word] | path.fails[second, word])
        simd.keep_rolled()
    return 1 - n_failing / n_samples


@inner_inline
def _rise_by_lane(errors: _Errors, tree: int, place: int, leaf: int, lane: int) -> simd.Lanes:
    """The change in squared error when a sample moves from its own leaf to this one."""
    at = np.uint64(tree), np.uint64(place)
    entry = min(tree, len(errors.traits) - 1)
    actual = simd.load(errors.traits, (entry, errors.out_of_bag[at], lane), LANES)
    before = actual - simd.load(errors.means, (errors.own_leaf[at], lane), LANES)
    after = actual - simd.load(errors.means, (leaf, lane), LANES)
    return after * after - before * before


@inner_inline
def _rise(errors: _Errors, tree: int, place: int, leaf: int) -> float:
    rise = simd.splat(0.0, LANES)
    for lane in range(0, errors.traits.shape[2], LANES):
        rise += _rise_by_lane(errors, tree, place, leaf, lane)
    return simd.total(rise)


@inner_inline
def _add_rise(
    errors: _Errors, tree: int, place: int, leaf: int, chance: float, out: Floats, slot: int
) -> None:
    if out.shape[1] == 1:
        out[slot, 0] += chance * _rise(errors, tree, place, leaf)
        return
    for lane in range(0, out.shape[1], LANES):
        rise = _rise_by_lane(errors, tree, place, leaf, lane) * chance
        simd.store(out, (slot, lane), simd.load(out, (slot, lane), LANES) + rise)


@kernel
def _add_mean_rises(
    nodes: np.ndarray, turns: Ints, slots: Ints, errors: _Errors, path: _Path, out: Floats
) -> None:
    for leaf in range(len(nodes)):
        if nodes[leaf].feature != LEAF:
            continue
        tree = nodes[leaf].tree
        for row in range(_trace_path(nodes, turns, slots, leaf, errors.own_leaf.shape[1], path)):
            slot, share = slots[path.nodes[row]], path.shares[row]
            if slot == NO_SET:
                continue
            for word in range(turns.shape[1]):
                movers = path.fail_once[word] & path.fails[row, word]
                while movers:
                    _add_rise(
                        errors, tree, 64 * word + simd.lowest_bit(movers), leaf, share, out, slot
                    )
                    movers &= movers - ONE


@kernel
def _add_drawn_rises(
    trees: Trees,
    turns: Ints,
    slots: Ints,
    splits: Ints,
    errors: _Errors,
    lenders: Ints,
    out: Floats,
) -> None:
    """One permutation for each tree and feature. `splits` is sorted by slot, then by place."""
    nodes, slot, last_leaf = trees.nodes, -1, 0
    for split in splits:
        tree = nodes[split].tree
        if slots[split] != slot:
            slot = slots[split]
            draw_permutation(
                node_key(trees.keys[tree], PERMUTATIONS, nodes[split].feature), lenders
            )
        elif split < last_leaf:  # below the previous split, whose samples have been rerouted
            continue
        last_leaf = split
        while nodes[last_leaf].feature != LEAF:
            last_leaf = nodes[last_leaf].right
        for place in range(len(lenders)):
            if not split < errors.own_leaf[tree, place] <= last_leaf:
                continue
            at = split
            while nodes[at].feature != LEAF:
                holder = signed(lenders[place]) if slots[at] == slot else place
                at = at + 1 if turns[at, holder >> 6] & bit(holder) else nodes[at].right
            if at != errors.own_leaf[tree, place]:
                _add_rise(errors, tree, place, at, 1.0, out, slot)


@kernel
def _add_pair_rises(
    nodes: np.ndarray,
    turns: Ints,
    slots: Ints,
    errors: _Errors,
    path: _Path,
    offsets: Ints,
    ancestors: Ints,
    out: Floats,
) -> None:
    """Credit each pair to its lower node, at `offsets[lower] + the upper node's depth`.

    Permuted together, both features come from one lender. That lets in the samples that fail on
    both, and changes the chance of those that fail on one from its share to the joint share.
    """
    n_samples = errors.own_leaf.shape[1]
    for leaf in range(len(nodes)):
        if nodes[leaf].feature != LEAF:
            continue
        tree = nodes[leaf].tree
        for j in range(_trace_path(nodes, turns, slots, leaf, n_samples, path)):
            path.rises[j] = _sum_rises(errors, tree, leaf, path.fail_once, path.fails, j, j)
            for k in range(j):
                share = _share_meeting(path, j, k, n_samples)
                rise = share * _sum_rises(errors, tree, leaf, path.fail_twice, path.fails, j, k)
                rise += (share - path.shares[j]) * path.rises[j]
                rise += (share - path.shares[k]) * path.rises[k]
                upper, lower = min(path.nodes[j], path.nodes[k]), max(path.nodes[j], path.nodes[k])
                at = offsets[lower] + nodes[upper].depth
                ancestors[at] = upper
                out[at] += rise


@inner_inline
def _sum_rises(
    errors: _Errors, tree: int, leaf: int, among: Ints, fails: Ints, j: int, k: int
) -> float:
    """The summed rise of those samples `among` that fail on both features, in moving to `leaf`."""
    total = 0.0
    for word in range(len(among)):
        movers = among[word] & fails[j, word] & fails[k, word]
        while movers:
            total += _rise(errors, tree, 64 * word + simd.lowest_bit(movers), leaf)
            movers &= movers - ONE
    return total
