"""What the leaves predict, and which leaf a sample reaches."""

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.inner import inner_inline
from mrfgwas.compute.jit import kernel
from mrfgwas.forest.features import Matrix, goes_left
from mrfgwas.forest.node import LANES
from mrfgwas.forest.split import LEAF
from mrfgwas.forest.trees import ROOT, Trees


def leaf_means(trees: Trees, traits: Floats) -> Floats:
    """The mean of padded `traits` over each leaf's own samples, by node."""
    means = simd.aligned_zeros((len(trees.nodes), traits.shape[2]), np.float64)
    _fill_means(trees, traits, means)
    return means


@kernel
def _fill_means(trees: Trees, traits: Floats, means: Floats) -> None:
    for index in range(len(trees.nodes)):
        node = trees.nodes[index]
        if node.feature == LEAF:
            samples = trees.in_bag[node.tree, node.start : node.stop]
            entry = min(node.tree, len(traits) - 1)
            for lane in range(0, traits.shape[2], LANES):
                total = simd.splat(0.0, LANES)
                for row in range(len(samples)):
                    total += simd.load(traits, (entry, samples[row], lane), LANES)
                simd.store(means, (index, lane), total * (1 / len(samples)))


@kernel
def mark_in_bag_leaves(trees: Trees, leaves: Ints) -> None:
    for index in range(len(trees.nodes)):
        node = trees.nodes[index]
        if node.feature == LEAF:
            for place in range(node.start, node.stop):
                leaves[node.tree, trees.in_bag[node.tree, place]] = index


@inner_inline
def _descend(nodes: np.ndarray, index: int, matrix: Matrix, sample: int) -> int:
    while nodes[index].feature != LEAF:
        node = nodes[index]
        index = index + 1 if goes_left(matrix, node.feature, node.threshold, sample) else node.right
    return index


@kernel
def add_predictions(nodes: np.ndarray, means: Floats, matrix: Matrix, out: Floats) -> None:
    """Add every tree's prediction to `out[sample]`."""
    for root in range(len(nodes)):
        if nodes[root].parent == ROOT:
            for sample in range(len(out)):
                leaf = _descend(nodes, root, matrix, sample)
                for trait in range(out.shape[1]):
                    out[sample, trait] += means[leaf, trait]


@kernel
def mark_left_turns(trees: Trees, matrix: Matrix, turns: Ints) -> None:
    """For each split, the bit set of the out-of-bag samples that it would send left."""
    for index in range(len(trees.nodes)):
        node = trees.nodes[index]
        if node.feature != LEAF:
            feature, threshold = node.feature, node.threshold
            for word in range(turns.shape[1]):
                samples, bits = trees.out_of_bag[node.tree, 64 * word : 64 * word + 64], 0
                for place in range(len(samples)):
                    bits |= goes_left(matrix, feature, threshold, samples[place]) << place
                    simd.keep_rolled()
                turns[index, word] = bits
