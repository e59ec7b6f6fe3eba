"""Rounding a node's traits to 16-bit integers, and bounding true gains from their sums.

If the rounding errors have the sum of squares E, and each column of them sums to zero, then a sum
S over k of the n rows is off by at most e = sqrt(E k (n - k) / n), by Cauchy-Schwarz. And

    (|S| + e)^2 <= (1 + t) |S|^2 + (1 + 1/t) e^2

for any t > 0, which needs no square root and is tight where t is near e / |S|.
"""

from typing import Any

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.forest.inner import inner_inline, inner_kernel
from mrfgwas.forest.node import LANES, NodeTraits, whole_vectors

EXTRA_LANES = 2  # the last two of a row: its spread, and a 1 that counts the samples
_LARGEST_SUM = 2**15 - 1
_FLOAT32_ROOM = 1e-4  # covers the rounding of the bound's own arithmetic


@inner_inline
def round_node(
    node: NodeTraits, n_dims: int, size: int, span: int, rows: Ints, terms: Floats
) -> None:
    """Write the node's rows as integers, and the terms that turn their sums into upper bounds."""
    lanes = whole_vectors(n_dims + EXTRA_LANES)
    scale, squares, errors = _round_values(node.values, size, n_dims, span, rows)
    t = np.sqrt(errors * size / (2 * squares)) + _FLOAT32_ROOM if n_dims else 1.0
    spread_unit = 1e-30  # not zero, for it divides
    for row in range(size if node.whiten else 0):
        spread_unit = max(spread_unit, abs(node.spread[row]) * span / (_LARGEST_SUM - span))
        simd.keep_rolled()
    for row in range((size + 3) & -4):
        for lane in range(whole_vectors(n_dims) if row < size else 0, lanes, LANES):
            simd.store(rows, (row, lane), simd.splat(np.int16(0), LANES))
        if row < size:
            rows[row, np.uint64(lanes - 1)] = 1
            if node.whiten:
                rows[row, np.uint64(lanes - 2)] = np.floor(node.spread[row] / spread_unit + 0.5)
    per_square = 1 / (scale * scale) if n_dims else 0.0
    per_pair = (1 + 1 / t) * errors * per_square / size
    for side in range(size + 1):  # each rounded spread is off by half a unit at most
        weight, tilt, at = node.weight[side], node.tilt[side] * spread_unit, np.uint64(4 * side)
        slack = weight * per_pair * side * (size - side) + abs(tilt) * side * 0.51
        terms[at] = weight * per_square * (1 + t + _FLOAT32_ROOM)
        terms[at + np.uint64(1)] = node.offset[side] + slack
        terms[at + np.uint64(2)] = tilt
        terms[at + np.uint64(3)] = weight * per_square
        simd.keep_rolled()


@inner_kernel
def _round_values(
    values: Floats, size: int, n_dims: int, span: int, out: Ints
) -> tuple[float, float, float]:
    """Write centred `values` as integers, so fine that a subset of `span` rows just fits 16 bits.

    Returns the integers' scale, and at that scale the sums of squares of the values and of their
    rounding errors. Each error is carried into the next row, so each column still sums to zero.
    """
    lanes = whole_vectors(n_dims)
    zero = simd.splat(np.float32(0), LANES)
    reach = zero
    for lane in range(0, lanes, LANES):
        for start in range(0, size, span):
            signed = unsigned = zero
            for row in range(start, min(start + span, size)):
                value = simd.load(values, (row, lane), LANES)
                signed += value
                unsigned += simd.absolute(value)
            reach = simd.maximum(reach, (unsigned + simd.absolute(signed)) * 0.5)
    # Rounding moves a value by less than 2, and the last row also takes up float32's own drift.
    room = (_LARGEST_SUM - 2 * span) / (1 + size * 2.0**-21)
    scale = np.float32(room / simd.largest(reach) if lanes else 1)
    squares = errors = zero
    for lane in range(0, lanes, LANES):
        carried, written = zero, simd.splat(np.int32(0), LANES)
        for row in range(size):
            value = simd.load(values, (row, lane), LANES) * scale
            step = _nearest(carried + value) if row < size - 1 else written * -1
            simd.store(out, (row, lane), simd.convert(step, np.int16))
            written += step
            error = value - simd.convert(step, np.float32)
            carried += error
            errors += error * error
            squares += value * value
    return float(scale), float(simd.total(squares)), float(simd.total(errors))


@inner_inline
def _nearest(values: simd.Lanes) -> simd.Lanes:
    """Converting alone cuts towards zero. Twice the error would double the bounds' slack."""
    shift = simd.splat(np.int32(2**15), LANES)
    return simd.convert(values + np.float32(2**15 + 0.5), np.int32) - shift


@inner_kernel
def bound_gains(
    sums: Ints, count: int, lanes: int, tilted: bool, terms: Floats, bounds: Floats
) -> int:
    """Bound the gain of each class's split from above, and return where the highest bound is.

    Class 0 against the rest is scored from the rest's side, as the sum of the other classes.
    """
    has_missing = sums.shape[1] == 3
    top: Any = np.float32(-np.inf)
    leader = 0
    size_lane, spread_lane = np.uint64(lanes - 1), np.uint64(lanes - 2)
    for index in range(count):
        rest = ones = twos = threes = simd.splat(np.float32(0), 8)
        for lane in range(0, lanes, LANES):
            one = simd.load(sums, (index, 0, lane), LANES)
            two = simd.load(sums, (index, 1, lane), LANES)
            others = one + two
            if has_missing:
                three = simd.load(sums, (index, 2, lane), LANES)
                threes += simd.squares(three)
                others += three
            rest += simd.squares(others)
            ones += simd.squares(one)
            twos += simd.squares(two)
        simd.store(bounds, 4 * index, simd.four_totals(rest, ones, twos, threes))
        size_1, spread_1 = sums[index, 0, size_lane], sums[index, 0, spread_lane]
        size_2, spread_2 = sums[index, 1, size_lane], sums[index, 1, spread_lane]
        size, spread = size_1 + size_2, spread_1 + spread_2
        highest = _bound(terms, tilted, size_1, spread_1, bounds, 4 * index + 1)
        highest = max(highest, _bound(terms, tilted, size_2, spread_2, bounds, 4 * index + 2))
        if has_missing:
            size_3, spread_3 = sums[index, 2, size_lane], sums[index, 2, spread_lane]
            size, spread = size + size_3, spread + spread_3
            highest = max(highest, _bound(terms, tilted, size_3, spread_3, bounds, 4 * index + 3))
        else:
            bounds[np.uint64(4 * index + 3)] = -np.inf
        highest = max(highest, _bound(terms, tilted, size, spread, bounds, 4 * index))
        if highest > top:
            top, leader = highest, 4 * index
    return next_reaching(bounds, leader, 4 * count, top)


@inner_inline
def _bound(terms: Floats, tilted: bool, size: int, spread: int, bounds: Floats, at: int) -> float:
    """Turn `bounds[at]` from a squared sum into a bound on the gain.

    The two extra lanes were squared with the rest. The count only loosens the bound a trifle, but
    the spread is taken out again.
    """
    first = np.uint64(4 * size)
    bound = terms[first] * bounds[np.uint64(at)] + terms[first + np.uint64(1)]
    if tilted:
        total = np.float32(spread)
        bound += total * (terms[first + np.uint64(2)] - terms[first + np.uint64(3)] * total)
    bounds[np.uint64(at)] = bound
    return bound


@inner_inline
def next_reaching(bounds: Floats, at: int, stop: int, cutoff: float) -> int:
    while at < stop and bounds[np.uint64(at)] < cutoff:
        at += 1
        simd.keep_rolled()
    return at
