"""The best split of a node on genotypes: one class against the rest.

Every candidate is summed in 16-bit integers, which gives an upper bound on each gain. Only the
splits whose bound reaches the best gain so far are scored again in floating point, so the
rounding never costs the best split.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas import simd
from mrfgwas.arrays import Bytes, Floats, Ints
from mrfgwas.forest.bit_planes import CHUNK, call_of, gather_flags, transpose_chunk
from mrfgwas.forest.draws import draw
from mrfgwas.forest.node import LANES, NodeTraits, gain, whole_vectors
from mrfgwas.forest.split import Split, beats, least_tie, no_split
from mrfgwas.forest.subset_sums import (
    LARGEST_SUM,
    PANEL,
    TABLE,
    TILE,
    add_classes,
    fill_tables,
    round_values,
)
from mrfgwas.jit import inline_kernel, kernel

BLOCK = 512  # candidates that share one building of the tables
_EXTRA = 2  # the last two lanes of a row sum the spread and count the samples
_TRAIT_LANES = np.array([-1] * (LANES - _EXTRA) + [0] * _EXTRA, dtype=np.int16)


class GenotypeSearch(NamedTuple):
    packed: Bytes  # (variants, bytes)
    planes: Ints  # (chunks, samples, planes, words); no chunks where candidates are too sparse
    samples: Ints  # the node's, padded to whole octets
    rows: Ints  # (samples, lanes), rounded
    tables: Ints
    flags: Bytes  # (octets, planes, CHUNK)
    flag_words: Ints  # the same memory
    sums: Ints  # (BLOCK, planes, lanes), over one span of samples
    wide_sums: Ints  # the same over all spans
    bound_terms: Floats  # (sizes, 4): weight, tilt and offset that bound the gain from `sums`
    bounds: Floats  # (BLOCK, 4), by class
    members: Ints


def allocate_genotype_search(
    packed: Bytes, planes: Ints, n_samples: int, n_traits: int, mtry: int
) -> GenotypeSearch:
    n_planes, n_rows = planes.shape[2], simd.padded(n_samples, 8)
    block, lanes = min(BLOCK, mtry), simd.padded(n_traits + _EXTRA, LANES)
    flags = simd.aligned_zeros((TILE // 8, n_planes, CHUNK), np.uint8)
    return GenotypeSearch(
        packed,
        planes,
        samples=np.zeros(n_rows, np.uint32),
        rows=simd.aligned_zeros((n_rows, lanes), np.int16),
        tables=simd.aligned_zeros((TILE // 4 * TABLE,), np.int16),
        flags=flags,
        flag_words=flags.view(np.uint64),
        sums=simd.aligned_zeros((block, n_planes, lanes), np.int16),
        wide_sums=simd.aligned_zeros((block, n_planes, lanes), np.int32),
        bound_terms=np.zeros((n_samples + 1, 4), np.float32),
        bounds=np.zeros((block, 4), np.float32),
        members=np.zeros(n_samples + 1, np.uint32),
    )


@kernel
def best_genotype_split(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, candidates: Ints, key: int
) -> Split:
    size, lanes = len(samples), whole_vectors(n_dims + _EXTRA)
    # Rounding errors add up with the size, so larger nodes take shorter spans of finer integers.
    span = min(size, TILE * max(1, int(220 / np.sqrt(size))))
    _round_node(search, node, n_dims, samples, span)
    best = no_split()
    for first in range(0, len(candidates), BLOCK):
        block = candidates[first : first + BLOCK]
        for start in range(0, size, span):
            _sum_classes(search, block, start, min(start + span, size), lanes)
            if span < size:
                _widen(search.sums, len(block), lanes, start == 0, search.wide_sums)
        if span < size:
            top = _bound_gains(
                search.wide_sums, len(block), lanes, search.bound_terms, search.bounds
            )
        else:
            top = _bound_gains(search.sums, len(block), lanes, search.bound_terms, search.bounds)
        if top >= least_tie(best):
            best = _rescore(search, node, n_dims, samples, block, top, key, best)
    return best


@inline_kernel
def _round_node(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, span: int
) -> None:
    """Write the node's rows as integers, and the terms that turn their sums into upper bounds.

    If the rounding errors have the sum of squares E, a sum S over k of n rows is off by at most
    e = sqrt(E k (n - k) / n), by Cauchy-Schwarz. And (|S| + e)^2 <= (1 + t) |S|^2 + (1 + 1/t) e^2
    for any t > 0, which needs no square root and is tight where t is near e / |S|.
    """
    size, rows, lanes = len(samples), search.rows, whole_vectors(n_dims + _EXTRA)
    scale, squares, errors = round_values(node.values, size, n_dims, span, rows)
    t = np.sqrt(errors * size / (2 * squares)) + 1e-4 if n_dims else 1.0
    spread_unit = 0.0
    if node.whiten:
        for row in range(size):
            spread_unit = max(spread_unit, abs(node.spread[row]) * span / (LARGEST_SUM - span))
    for row in range(size):
        search.samples[row] = samples[row]
        if lanes > whole_vectors(n_dims):
            simd.store(rows, (row, lanes - LANES), simd.splat(np.int16(0), LANES))
        rows[row, lanes - 2] = np.floor(node.spread[row] / spread_unit + 0.5) if spread_unit else 0
        rows[row, lanes - 1] = 1
    for row in range(size, (size + 7) & -8):
        for lane in range(0, lanes, LANES):
            simd.store(rows, (row, lane), simd.splat(np.int16(0), LANES))
    # The small additions to t cover the rounding of float32 itself.
    per_square = (1 + t + 1e-4) / scale**2
    per_pair = (1 + 1 / t) * errors / (size * scale**2)
    for side in range(size + 1):
        slack = node.weight[side] * per_pair * side * (size - side)
        slack += abs(node.tilt[side]) * spread_unit * side * 0.51
        search.bound_terms[side, 0] = node.weight[side] * per_square
        search.bound_terms[side, 1] = node.tilt[side] * spread_unit
        search.bound_terms[side, 2] = node.offset[side] + slack


@kernel
def _sum_classes(search: GenotypeSearch, block: Ints, start: int, stop: int, lanes: int) -> None:
    """Sum the rows from `start` to `stop` by class, for each candidate of the block."""
    for tile in range(start, stop, TILE):
        n_octets, samples = (min(TILE, stop - tile) + 7) // 8, search.samples[tile:]
        for panel in range(0, lanes, PANEL):
            width = min(PANEL, lanes - panel)
            fill_tables(search.rows, tile, n_octets, panel, width, search.tables)
            first = 0
            while first < len(block):
                chunk, last = block[first] // CHUNK, first + 1
                while last < len(block) and block[last] // CHUNK == chunk:
                    last += 1
                variants = block[first:last]
                if len(search.planes):
                    transpose_chunk(search.planes, chunk, samples, n_octets, search.flag_words)
                else:
                    gather_flags(search.packed, variants, samples, n_octets, search.flags)
                add_classes(
                    search.tables,
                    search.flags,
                    n_octets,
                    variants,
                    tile == start,
                    search.sums,
                    first,
                    panel,
                    width,
                )
                first = last


@inline_kernel
def _widen(sums: Ints, count: int, lanes: int, fresh: bool, wide_sums: Ints) -> None:
    for index in range(count):
        for plane in range(sums.shape[1]):
            for lane in range(0, lanes, LANES):
                total = simd.convert(simd.load(sums, (index, plane, lane), LANES), np.int32)
                if not fresh:
                    total += simd.load(wide_sums, (index, plane, lane), LANES)
                simd.store(wide_sums, (index, plane, lane), total)


@kernel
def _bound_gains(sums: Ints, count: int, lanes: int, terms: Floats, bounds: Floats) -> float:
    """Bound the gain of each class's split from above, and return the highest bound.

    Class 0 against the rest is scored from the rest's side, as the sum of the other classes.
    """
    has_missing = sums.shape[1] == 3
    trait_lanes = simd.convert(simd.load(_TRAIT_LANES, 0, LANES), sums.dtype)
    for index in range(count):
        rest = ones = twos = missing = simd.splat(np.float32(0), 8)
        mask = trait_lanes
        for lane in range(lanes - LANES, -1, -LANES):
            one = simd.load(sums, (index, 0, lane), LANES) & mask
            two = simd.load(sums, (index, 1, lane), LANES) & mask
            others = one + two
            if has_missing:
                three = simd.load(sums, (index, 2, lane), LANES) & mask
                missing += simd.squares(three)
                others += three
            rest += simd.squares(others)
            ones += simd.squares(one)
            twos += simd.squares(two)
            mask = mask | -1
        simd.store(bounds, (index, 0), simd.four_totals(rest, ones, twos, missing))
    top, count_lane, spread_lane = np.float32(-np.inf), np.uint64(lanes - 1), np.uint64(lanes - 2)
    for index in range(count):
        size = spread = 0
        highest = np.float32(-np.inf)
        for plane in range(sums.shape[1]):
            own_size, own_spread = sums[index, plane, count_lane], sums[index, plane, spread_lane]
            bound = _bound(terms, own_size, bounds[index, plane + 1], own_spread)
            bounds[index, plane + 1], highest = bound, max(highest, bound)
            size += own_size
            spread += own_spread
        bounds[index, 0] = _bound(terms, size, bounds[index, 0], spread)
        top = max(top, max(highest, bounds[index, 0]))
    return top


@inline_kernel
def _bound(terms: Floats, size: int, squared_sum: float, spread: int) -> float:
    at = np.uint64(size)
    return terms[at, 0] * squared_sum + terms[at, 1] * np.float32(spread) + terms[at, 2]


@kernel
def _rescore(
    search: GenotypeSearch,
    node: NodeTraits,
    n_dims: int,
    samples: Ints,
    block: Ints,
    top: float,
    key: int,
    best: Split,
) -> Split:
    """Score exactly the splits that may win. The most promising goes first, to rule out most."""
    n_classes = search.sums.shape[1] + 1
    for leaders in (True, False):
        cutoff = top if leaders else least_tie(best)
        for index in range(len(block)):
            for genotype in range(n_classes):
                bound = search.bounds[index, genotype]
                if bound < cutoff or (bound == top) != leaders:
                    continue
                variant = np.int64(block[index])
                priority = draw(key, 4 * variant + genotype)
                if beats(bound, priority, best):
                    exact = _exact_gain(search, node, n_dims, samples, variant, genotype)
                    if beats(exact, priority, best):
                        best = Split(max(exact, best.gain), priority, variant, float(genotype))
    return best


@inline_kernel
def _exact_gain(
    search: GenotypeSearch,
    node: NodeTraits,
    n_dims: int,
    samples: Ints,
    variant: int,
    genotype: int,
) -> float:
    members, size = search.members, np.uint64(0)
    for row in range(len(samples)):
        members[size] = row
        size += np.uint64(call_of(search.packed, variant, samples[row]) == genotype)
    squared_sum = spread = 0.0
    for lane in range(0, n_dims, LANES):
        total = simd.splat(0.0, LANES)
        for index in range(size):
            total += simd.convert(simd.load(node.values, (members[index], lane), LANES), np.float64)
        squared_sum += simd.total(total * total)
    if node.whiten:
        for index in range(size):
            spread += node.spread[members[index]]
    return gain(node, size, squared_sum, spread)
