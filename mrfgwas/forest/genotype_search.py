"""The best split of a node on genotypes: one class against the rest.

Every candidate is summed in 16-bit integers, which gives an upper bound on each gain. Only the
splits whose bound reaches the best gain so far are scored again in floating point, so the
rounding never costs the best split.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Bytes, Floats, Ints
from mrfgwas.forest.bit_planes import (
    call_of,
)
from mrfgwas.forest.bounds import EXTRA_LANES, bound_gains, next_reaching, round_node
from mrfgwas.forest.draws import draw
from mrfgwas.forest.inner import inner_inline, inner_kernel
from mrfgwas.forest.node import LANES, NodeTraits, exact_gain, whole_vectors
from mrfgwas.forest.split import Split, beats, least_tie, no_split
from mrfgwas.forest.subset_sums import TILE, Summer, allocate_summer, sum_classes, widen

BLOCK = 256  # candidates that share one building of the tables


class GenotypeSearch(NamedTuple):
    summer: Summer
    wide_sums: Ints  # as `sums`, over all spans
    terms: Floats  # 4 for each size of a side: they turn integer sums into a bound on the gain
    bounds: Floats  # 4 for each candidate of the block, by class
    members: Ints


def allocate_genotype_search(
    packed: Bytes, planes: Ints, n_samples: int, n_traits: int, mtry: int
) -> GenotypeSearch:
    block, lanes = min(BLOCK, mtry), simd.padded(n_traits + EXTRA_LANES, LANES)
    summer = allocate_summer(packed, planes, n_samples, lanes, block)
    return GenotypeSearch(
        summer,
        wide_sums=simd.aligned_zeros(summer.sums.shape, np.int32),
        terms=np.zeros(4 * n_samples + 4, np.float32),
        bounds=np.zeros(4 * block, np.float32),
        members=np.zeros(n_samples + 1, np.uint32),
    )


@inner_kernel
def best_genotype_split(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, candidates: Ints, key: int
) -> Split:
    summer, terms, bounds = search.summer, search.terms, search.bounds
    size, lanes = len(samples), whole_vectors(n_dims + EXTRA_LANES)
    # Rounding errors add up with the size, so larger nodes take shorter spans of finer integers.
    span = min(size, TILE * max(1, int(220 / np.sqrt(size))))
    round_node(node, n_dims, size, span, summer.rows, terms)
    for row in range(size):
        summer.samples[row] = samples[row]
    best = no_split()
    for first in range(0, len(candidates), BLOCK):
        block = candidates[first : first + BLOCK]
        for start in range(0, size, span):
            sum_classes(summer, block, start, min(start + span, size), size, lanes)
            if span < size:
                widen(summer.sums, len(block), lanes, start == 0, search.wide_sums)
        if span < size:
            at = bound_gains(search.wide_sums, len(block), lanes, node.whiten, terms, bounds)
        else:
            at = bound_gains(summer.sums, len(block), lanes, node.whiten, terms, bounds)
        # The most promising split is scored first, which rules out nearly all the others.
        scanned = 0
        while at < 4 * len(block) and bounds[at] >= least_tie(best):
            variant, genotype = np.int64(block[at >> 2]), at & 3
            priority = draw(key, 4 * variant + genotype)
            if beats(bounds[at], priority, best):
                n_members = _list_members(summer.packed, variant, genotype, samples, search.members)
                exact = exact_gain(node, n_dims, search.members[:n_members])
                if beats(exact, priority, best):
                    best = Split(max(exact, best.gain), priority, variant, float(genotype))
            bounds[at] = -np.inf
            at = scanned = next_reaching(bounds, scanned, 4 * len(block), least_tie(best))
    return best


@inner_inline
def _list_members(packed: Bytes, variant: int, genotype: int, samples: Ints, out: Ints) -> int:
    count = 0
    for row in range(len(samples)):
        out[np.uint64(count)] = row
        count += call_of(packed, variant, samples[row]) == genotype
        simd.keep_rolled()
    return count
