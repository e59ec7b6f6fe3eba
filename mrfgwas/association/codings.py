"""The genetic models under which a variant is tested."""

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.matrix import MISSING
from mrfgwas.genotypes.products import centred_coding

# The values of calls 0, 1 and 2: the allele count, then each class against the rest, as the forest
# splits. The names hold where the minor allele is counted.
MODELS = ("additive", "dominant", "heterozygous", "recessive")
CODINGS = np.array([[0.0, 1, 2], [0, 1, 1], [0, 1, 0], [0, 0, 1]])
ADDITIVE, DOMINANT, HETEROZYGOUS, RECESSIVE = range(len(MODELS))
DOSAGE = CODINGS[ADDITIVE]

# The classes' shares of their error rate. The additive test sees least of the rarer homozygote.
_CLASS_SHARES = np.array([[0.2], [0.2], [0.6]])
_FEWEST_IN_CLASS = 5


def coded(calls: Ints, values: Floats) -> Floats:
    """One variant's calls under `centred_coding`."""
    return centred_coding(np.bincount(calls, minlength=4)[None], values)[0].take(calls)


def main_effects(calls: Ints) -> Floats:
    """Columns (n_samples, 2) that span any effect of one variant's three classes."""
    return np.column_stack([coded(calls, DOSAGE), coded(calls, CODINGS[HETEROZYGOUS])])


def has_three_classes(counts: Ints) -> Flags:
    """With two classes, or next to none in the third, every coding is the additive one."""
    return counts[..., :MISSING].min(axis=-1) >= _FEWEST_IN_CLASS


def class_shares(counts: Ints) -> Floats:
    """(3, n_variants): the share of each model after the additive one."""
    return np.where(counts[:, 2] <= counts[:, 0], _CLASS_SHARES, _CLASS_SHARES[::-1])
