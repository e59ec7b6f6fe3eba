"""The best split of a node on genotypes: one class against the rest.

Every candidate is summed in 16-bit integers, which gives an upper bound on each gain. Only the
splits whose bound reaches the best gain so far are scored again in floating point, so the
rounding never costs the best split.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Bytes, Floats, Ints
from mrfgwas.forest.bit_planes import CHUNK, call_of
from mrfgwas.forest.bounds import EXTRA_LANES, bound_gains, next_reaching, round_node
from mrfgwas.forest.draws import draw, signed
from mrfgwas.forest.inner import inner_inline, inner_kernel
from mrfgwas.forest.node import LANES, NodeTraits, exact_gain, whole_vectors
from mrfgwas.forest.split import Split, beats, least_tie, no_split
from mrfgwas.forest.subset_sums import TILE, SumSpace, allocate_sum_space, sum_classes, widen

BLOCK = 320  # most candidates that share one building of the tables; at least a chunk


class GenotypeSearch(NamedTuple):
    space: SumSpace
    wide_sums: Ints  # as `space.sums`, over all spans
    terms: Floats  # 4 for each size of a side: they turn integer sums into a bound on the gain
    bounds: Floats  # 4 for each candidate of the block, by class
    parted_rows: Ints


def allocate_genotype_search(
    packed: Bytes, planes: Ints, n_samples: int, n_traits: int, mtry: int
) -> GenotypeSearch:
    block, lanes = min(BLOCK, mtry), simd.padded(n_traits + EXTRA_LANES, LANES)
    space = allocate_sum_space(packed, planes, n_samples, lanes, block)
    return GenotypeSearch(
        space,
        wide_sums=simd.aligned_zeros(space.sums.shape, np.int32),
        terms=np.zeros(4 * n_samples + 4, np.float32),
        bounds=np.zeros(4 * block, np.float32),
        parted_rows=np.zeros(n_samples, np.uint32),
    )


@inner_kernel
def best_genotype_split(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, candidates: Ints, key: int
) -> Split:
    space, terms, bounds, rows = search.space, search.terms, search.bounds, search.parted_rows
    size, lanes = len(samples), whole_vectors(n_dims + EXTRA_LANES)
    span = _span(size, len(candidates))
    round_node(node, n_dims, size, span, space.rows, terms)
    for row in range(size):
        space.samples[row] = samples[row]
    best, done = no_split(), 0
    while done < len(candidates):
        block = candidates[done : done + _block_length(candidates[done:])]
        done += len(block)
        for start in range(0, size, span):
            sum_classes(space, block, start, min(start + span, size), size, lanes)
            if span < size:
                widen(space.sums, len(block), lanes, start == 0, search.wide_sums)
        if span < size:
            at = bound_gains(search.wide_sums, len(block), lanes, node.whiten, terms, bounds)
        else:
            at = bound_gains(space.sums, len(block), lanes, node.whiten, terms, bounds)
        # The most promising split is scored first, which rules out nearly all the others.
        scanned = 0
        while at < 4 * len(block) and bounds[at] >= least_tie(best):
            variant, genotype = signed(block[at >> 2]), at & 3
            priority = draw(key, 4 * variant + genotype)
            if beats(bounds[at], priority, best):
                n_members = _part_rows(space.packed, variant, genotype, samples, rows)
                # Either side gives the gain. The smaller is quicker, and less rounded.
                side = rows[:n_members] if 2 * n_members <= size else rows[n_members:size]
                exact = exact_gain(node, n_dims, side)
                if beats(exact, priority, best):
                    best = Split(max(exact, best.gain), priority, variant, float(genotype))
            bounds[at] = -np.inf
            at = scanned = next_reaching(bounds, scanned, 4 * len(block), least_tie(best))
    return best


@inner_inline
def _span(size: int, n_candidates: int) -> int:
    """How many samples are summed in 16 bits before the sums are widened.

    A shorter span allows finer integers, so fewer splits need scoring again, but each candidate is
    widened more often. Rounding errors grow as the root of the size. The 100 is from timing.
    """
    return min(size, TILE * max(1, int((100 + np.sqrt(n_candidates)) / np.sqrt(size))))


@inner_inline
def _block_length(candidates: Ints) -> int:
    """A block ends where a chunk does, so that no chunk is transposed twice."""
    stop = min(BLOCK, len(candidates))
    while stop < len(candidates) and candidates[stop] // CHUNK == candidates[stop - 1] // CHUNK:
        stop -= 1
        simd.keep_rolled()
    return stop


@inner_inline
def _part_rows(packed: Bytes, variant: int, genotype: int, samples: Ints, out: Ints) -> int:
    """List the class's rows in `out`, and the others behind them. Returns the class's size."""
    count, size = 0, len(samples)
    for row in range(size):
        out[np.uint64(count)] = out[np.uint64(size - 1 - row + count)] = row
        count += call_of(packed, variant, samples[row]) == genotype
        simd.keep_rolled()
    return count
