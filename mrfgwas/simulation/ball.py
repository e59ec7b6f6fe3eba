"""The kernel of the ball correlation.

A ball is centred on one sample and reaches another. For each centre, the feature's ball grows
outwards through the sorted values, and its members are kept as bits in the order of their distance
in trait space. The overlap with a trait ball is then a count of leading bits.
"""

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.jit import inline_kernel, kernel
from mrfgwas.compute.simd import count_bits


@kernel
def add_ball_covariances(
    values: Floats, order: Ints, places: Ints, ball_sizes: Ints, leading: Ints, sums: Floats
) -> None:
    """Add to `sums` (n_features, 2) each feature's ball covariance and variance, times n^6.

    `values` (n_features, n_samples) is sorted along its rows, and `order` names those samples.
    `places[i, j]` is the rank of sample j by trait distance from i, and `ball_sizes[i, j]` the
    number of samples no farther. Row k of `leading` has its first k bits set.
    """
    n_features, n = values.shape
    members = np.empty(leading.shape[1], dtype=np.uint64)
    nearest = np.empty(n, dtype=np.int64)
    radii = np.empty(n, dtype=np.float64)
    for feature in range(n_features):
        for position in range(n):
            centre = order[feature, position]
            _walk_outwards(values[feature], order[feature], position, nearest, radii)
            members[:] = 0
            covariance = variance = 0.0
            size = 0
            for step in range(n):
                while size < n and radii[size] <= radii[step]:  # the ball is closed
                    place = places[centre, nearest[size]]
                    members[place >> 6] |= np.uint64(1) << np.uint64(place & 63)
                    size += 1
                trait_size = ball_sizes[centre, nearest[step]]
                overlap = 0
                for word in range(len(members)):
                    overlap += count_bits(members[word] & leading[trait_size, word])
                covariance += float(n * overlap - size * trait_size) ** 2
                variance += float(size * (n - size)) ** 2
            sums[feature, 0] += covariance
            sums[feature, 1] += variance


@inline_kernel
def _walk_outwards(values: Floats, order: Ints, start: int, nearest: Ints, radii: Floats) -> None:
    """List the samples, and their distances, from the one at `start` to the farthest."""
    n = len(values)
    low, high = start, start + 1
    for step in range(n):
        below = values[start] - values[low] if low >= 0 else np.inf
        above = values[high] - values[start] if high < n else np.inf
        down = int(below <= above)  # arithmetic, since a branch here is a coin toss
        nearest[step] = order[high + down * (low - high)]
        radii[step] = min(below, above)
        low -= down
        high += 1 - down
