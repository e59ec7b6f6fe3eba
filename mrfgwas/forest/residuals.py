"""What the rounds so far have left unexplained, which the next round of a tree is grown on.

Strong features take the top of every plain tree, and their variance drowns the weak ones in the
small nodes below. Once they are subtracted, a weak feature is judged on the whole bag. Whitening
again matters as much: it restores the weight of the directions that the strong features filled.
"""

import numpy as np

from mrfgwas.compute import simd
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.jit import kernel
from mrfgwas.forest.leaves import leaf_means
from mrfgwas.forest.node import LANES
from mrfgwas.forest.trees import Trees

# The share of its prediction that a round takes off. A hub must outlast the first round, since
# its partners can be seen only below it.
STEP = 0.5
# Added to each variance, so that a direction with nothing left in it is not blown up.
_RIDGE = 0.01
# Each tree has its own residuals. A batch of trees holds no more values than this, or one tree's.
MOST_RESIDUALS = 2**20


class Residuals:
    """`values` is (trees, samples, lanes), with one entry for all trees until they differ."""

    def __init__(self, padded: Floats, n_traits: int, whiten: bool) -> None:
        self.values = self._left = padded[None]
        self._n_traits, self._whiten = n_traits, whiten

    def subtract(self, trees: Trees, leaves: Ints) -> None:
        """Take a round's predictions off; `leaves` (trees, samples) says where each sample ends."""
        left = simd.aligned_zeros((*leaves.shape, self._left.shape[2]), np.float64)
        _subtract(self._left, STEP * leaf_means(trees, self._left), leaves, left)
        self.values = self._left = left
        if self._whiten:
            self.values = simd.aligned_zeros(left.shape, np.float64)
            whiten_again(left[..., : self._n_traits], out=self.values[..., : self._n_traits])


def whiten_again(residuals: Floats, out: Floats | None = None) -> Floats:
    """Whiten what a fit has left of whitened traits: (..., samples, traits).

    As at the start, all samples count: a bag alone can be too few for many traits.
    """
    n_samples, n_traits = residuals.shape[-2:]
    covariances = residuals.swapaxes(-1, -2) @ residuals / n_samples + _RIDGE * np.eye(n_traits)
    factors = np.linalg.inv(np.linalg.cholesky(covariances))
    return np.matmul(residuals, factors.swapaxes(-1, -2), out=out)


@kernel
def _subtract(traits: Floats, means: Floats, leaves: Ints, out: Floats) -> None:
    for tree in range(len(out)):
        entry = min(tree, len(traits) - 1)
        for sample in range(out.shape[1]):
            for lane in range(0, out.shape[2], LANES):
                value = simd.load(traits, (entry, sample, lane), LANES)
                fit = simd.load(means, (leaves[tree, sample], lane), LANES)
                simd.store(out, (tree, sample, lane), value - fit)
