"""Upper bounds on true gains, from the sums of rounded traits.

Along the true sum S over k of n samples, the rounding errors (see `tables`) take more than
e = sqrt(min(k, n - k) log(1 / RISK)) off its length with a chance below RISK, by Hoeffding's
inequality. Only the bound of the best split matters, so that is also the risk for a whole node.
With R the rounded sum,

    (|R| + e)^2 <= (1 + t) |R|^2 + (1 + 1/t) e^2

for any t > 0, which needs no square root and is tight where t is near e / |R|.
"""

import numpy as np

from mrfgwas.compute import shuffles, simd
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.inner import inner_inline, inner_kernel
from mrfgwas.compute.shuffles import STRIP
from mrfgwas.forest.draws import draw
from mrfgwas.forest.node import LANES, NodeTraits
from mrfgwas.forest.tables import Tables, tabulate, tabulate_counts

RISK = 1e-6
SPREAD, COUNT, TRAITS = range(3)  # columns; only the paper's rule needs the first
_LOG_ODDS = float(np.log(1 / RISK))
_FLOAT32_ROOM = 1e-4  # covers the rounding of the bound's own arithmetic


@inner_inline
def round_node(
    node: NodeTraits, n_dims: int, size: int, group: int, key: int, tables: Tables, terms: Floats
) -> range:
    """Fill the tables, and the terms that turn their sums into bounds. Returns their columns."""
    unit, mean_square = tabulate(tables, node.values, size, n_dims, group, TRAITS, draw(key, -2))
    tabulate_counts(tables, size, COUNT)
    spread_unit, tilted = 0.0, node.whiten and n_dims > 0
    if tilted:
        spread_unit, _ = tabulate(tables, node.spread, size, 1, group, SPREAD, draw(key, -3))
    # Noise alone takes the best of many sums some three standard deviations above a typical one.
    long_sum = np.sqrt(mean_square / 2) * (1 + 3 / np.sqrt(n_dims)) if n_dims else 1.0
    t = np.sqrt(_LOG_ODDS) / long_sum
    for side in range(size + 1):
        squared_error = _LOG_ODDS * min(side, size - side)
        weight = node.weight[side] * unit * unit if n_dims else 0.0
        tilt = node.tilt[side] * spread_unit
        slack = weight * (1 + 1 / t) * squared_error + abs(tilt) * np.sqrt(squared_error)
        terms[0, side] = weight * (1 + t + _FLOAT32_ROOM)
        terms[1, side] = node.offset[side] + slack
        terms[2, side] = tilt
        simd.keep_rolled()
    return range(SPREAD if tilted else COUNT, TRAITS + n_dims)


@inner_kernel
def bound_gains(sums: Ints, columns: range, terms: Floats, out: Floats, first: int) -> None:
    """Write a strip's bounds from `out[class, first]` on.

    Class 0 against the rest is scored from the rest's side, as the sum of the other classes. The
    last entry of `sums` is room for that, and the column after the last is room for zeros.
    """
    n_planes = len(sums) - 1
    for plane in range(n_planes):
        simd.store(sums, (plane, columns.stop, 0), simd.splat(sums.dtype.type(0), STRIP))
    for at in range(0, STRIP, LANES):
        rest = ones = twos = threes = simd.splat(np.float32(0), LANES)
        for column in range(0, columns.stop, 2):
            one, next_one = _two_columns(sums, 0, column, at)
            two, next_two = _two_columns(sums, 1, column, at)
            other, next_other = one + two, next_one + next_two
            if n_planes == 3:
                three, next_three = _two_columns(sums, 2, column, at)
                other, next_other = other + three, next_other + next_three
                if column >= TRAITS:
                    threes += shuffles.paired_squares(three, next_three)
            if column >= TRAITS:
                rest += shuffles.paired_squares(other, next_other)
                ones += shuffles.paired_squares(one, next_one)
                twos += shuffles.paired_squares(two, next_two)
            else:
                simd.store(sums, (n_planes, SPREAD, at), other)
                simd.store(sums, (n_planes, COUNT, at), next_other)
        simd.store(out, (0, first + at), shuffles.in_order(rest))
        simd.store(out, (1, first + at), shuffles.in_order(ones))
        simd.store(out, (2, first + at), shuffles.in_order(twos))
        if n_planes == 3:
            simd.store(out, (3, first + at), shuffles.in_order(threes))
    weights, offsets, tilts = terms[0], terms[1], terms[2]
    for call in range(n_planes + 1):
        own, bounds = sums[call - 1], out[call, first:]
        for place in range(STRIP):
            size = np.uint32(own[COUNT, place])
            bounds[place] = weights[size] * bounds[place] + offsets[size]
        for place in range(STRIP if columns.start == SPREAD else 0):
            bounds[place] += tilts[np.uint32(own[COUNT, place])] * own[SPREAD, place]
            simd.keep_rolled()


@inner_inline
def _two_columns(sums: Ints, plane: int, column: int, at: int) -> tuple[simd.Lanes, simd.Lanes]:
    return simd.load(sums, (plane, column, at), LANES), simd.load(
        sums, (plane, column + 1, at), LANES
    )
