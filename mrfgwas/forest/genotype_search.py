"""The best split of a node on genotypes: one class against the rest.

Every candidate is summed in bytes, which gives an upper bound on each gain. Only the splits whose
bound reaches the best gain so far are scored again in floating point.
"""

from typing import NamedTuple

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Bytes, Floats, Ints
from mrfgwas.compute.inner import inner_inline, inner_kernel
from mrfgwas.compute.shuffles import STRIP
from mrfgwas.forest.bit_planes import (
    CHUNK,
    CallSpace,
    allocate_call_space,
    append_calls,
    call_of,
    clear_calls,
    move_to_front,
)
from mrfgwas.forest.bounds import TRAITS, bound_gains, round_node
from mrfgwas.forest.draws import draw, signed
from mrfgwas.forest.node import NodeTraits, exact_gain
from mrfgwas.forest.split import Split, beats, least_tie, no_split
from mrfgwas.forest.subset_sums import (
    Job,
    allocate_subsets,
    allocate_sums,
    candidate_at,
    sum_classes,
)
from mrfgwas.forest.tables import LONG_GROUP, SHORT_GROUP, Tables, allocate_tables

BLOCK = 4096  # candidates that are bounded before any of them is scored
_LARGE_NODE = 100  # samples
# Long groups are summed a tenth sooner, but their coarser integers leave more splits to score.
_MANY_CANDIDATES = 50_000
_RUN = 32  # bounds that are compared at once


class GenotypeSearch(NamedTuple):
    space: CallSpace
    tables: Tables
    subsets: Bytes
    sums: Ints  # (classes, columns, a strip), with class 0 last
    terms: Floats  # (3, sizes of a side): they turn sums into a bound on the gain
    bounds: Floats  # (classes, the strips of a block)
    parted_rows: Ints


def allocate_genotype_search(
    packed: Bytes, planes: Ints, n_classes: int, n_samples: int, n_traits: int, mtry: int
) -> GenotypeSearch:
    n_columns = TRAITS + n_traits
    return GenotypeSearch(
        allocate_call_space(packed, planes, n_samples),
        allocate_tables(n_samples, n_columns),
        allocate_subsets(),
        allocate_sums(n_classes, n_columns + 1, n_samples),
        terms=np.zeros((3, n_samples + 1), np.float32),
        bounds=simd.aligned_zeros((n_classes, simd.padded(min(BLOCK, mtry), STRIP)), np.float32),
        parted_rows=np.zeros(n_samples, np.uint32),
    )


@inner_kernel
def best_genotype_split(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, candidates: Ints, key: int
) -> Split:
    bounds, size = search.bounds, len(samples)
    is_long = size > _LARGE_NODE and len(candidates) >= _MANY_CANDIDATES
    group = LONG_GROUP if is_long else SHORT_GROUP
    job = Job(
        samples, group, round_node(node, n_dims, size, group, key, search.tables, search.terms)
    )
    for row in range(size):
        search.space.samples[row] = samples[row]
        simd.keep_rolled()
    best = no_split()
    for first in range(0, len(candidates), BLOCK):
        block = candidates[first : first + BLOCK]
        n_places = _bound_block(search, job, block)
        # The most promising splits are scored first, which rules out nearly all the others.
        for cutoff in (_highest(bounds, n_places), -np.inf):
            for call in range(len(bounds)):
                place = _next_reaching(bounds[call], 0, n_places, max(cutoff, least_tie(best)))
                while place < n_places:
                    variant = signed(block[candidate_at(place)])
                    priority = draw(key, 4 * variant + call)
                    if beats(bounds[call, place], priority, best):
                        exact = _score(search, node, n_dims, samples, variant, call)
                        if beats(exact, priority, best):
                            best = Split(max(exact, best.gain), priority, variant, float(call))
                    bounds[call, place] = -np.inf
                    place = _next_reaching(
                        bounds[call], place, n_places, max(cutoff, least_tie(best))
                    )
    return best


@inner_inline
def _bound_block(search: GenotypeSearch, job: Job, block: Ints) -> int:
    """Fill `bounds` for whole strips, and return their length."""
    calls, planes, n_quartets = search.space.calls, search.space.planes, (len(job.samples) + 3) // 4
    done = first = held = 0  # the calls of `held` candidates wait, from `first` on
    while done < len(block):
        if held < STRIP:
            if first:
                move_to_front(calls, n_quartets, first)
            first = 0
            while held < min(STRIP, len(block) - done):
                held += append_calls(search.space, n_quartets, block[done + held :], held)
            if held < STRIP:
                clear_calls(calls, n_quartets, held)
        # Transposing a chunk fetches the next, which in a large node is too much at once.
        latest, wanted = block[done + held - 1], block[min(done + 2 * STRIP, len(block)) - 1]
        stop = wanted // CHUNK + 2 if len(job.samples) > _LARGE_NODE else 0
        upcoming = planes[latest // CHUNK + 2 : stop]
        sum_classes(search.tables, job, calls[first:], upcoming, search.subsets, search.sums)
        bound_gains(search.sums, job.columns, search.terms, search.bounds, done)
        first, done, held = first + STRIP, done + STRIP, held - STRIP
    return done


@inner_inline
def _highest(bounds: Floats, stop: int) -> float:
    highest = simd.splat(np.float32(-np.inf), _RUN)
    for call in range(len(bounds)):
        for run in range(0, stop, _RUN):
            highest = simd.maximum(simd.load(bounds, (call, run), _RUN), highest)
    return np.float64(simd.largest(highest))


@inner_kernel
def _next_reaching(bounds: Floats, place: int, stop: int, cutoff: float) -> int:
    while place < stop:
        if place % _RUN == 0 and simd.largest(simd.load(bounds, place, _RUN)) < cutoff:
            place += _RUN
        elif bounds[np.uint64(place)] < cutoff:
            place += 1
        else:
            break
    return place


@inner_kernel
def _score(
    search: GenotypeSearch, node: NodeTraits, n_dims: int, samples: Ints, variant: int, call: int
) -> float:
    rows, count, size = search.parted_rows, 0, len(samples)
    for row in range(size):  # the class's rows go to the front, and the others to the back
        rows[np.uint64(count)] = rows[np.uint64(size - 1 - row + count)] = row
        count += call_of(search.space.packed, variant, samples[row]) == call
        simd.keep_rolled()
    # Either side gives the gain. The smaller is quicker, and less rounded.
    return exact_gain(node, n_dims, rows[:count] if 2 * count <= size else rows[count:size])
