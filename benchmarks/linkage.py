"""Genotypes with realistic LD and allele frequencies, at any size and in little memory.

Each stretch of variants has its own random genealogy of all haplotypes, and each variant is a
mutation on one branch of it. Rare alleles are then the most numerous, variants on one branch are
in perfect LD, and those on nested branches in partial LD. Along a stretch haplotypes recombine,
so LD decays; between stretches there is none.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mrfgwas.compute.parallel import spans
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes

MEAN_STRETCH = 150  # variants between recombination hotspots
MEAN_SPACING = 300  # bases between variants, as in imputed human data
_RECOMBINING = 0.02  # the share of haplotypes that change their place at each of a few points
_CROSSOVERS = 3


def linked_genotypes(
    n_samples: int,
    n_variants: int,
    rng: np.random.Generator,
    *,
    min_maf: float = 0.005,
    missing_rate: float = 0.0,
) -> Iterator[PackedGenotypes]:
    """Yield stretches in order; `PackedGenotypes.concatenate` joins a list of them."""
    while n_variants:
        length = min(n_variants, int(rng.geometric(1 / MEAN_STRETCH)))
        first, size = _mutations(2 * n_samples, length, min_maf, rng)
        tips = rng.permutation(2 * n_samples).astype(first.dtype)  # each haplotype's place
        calls = np.empty((length, n_samples), dtype=np.uint8)
        for rows in spans(length, -(-length // (_CROSSOVERS + 1))):
            # Below `first` the unsigned difference wraps round, so one comparison tests both ends.
            carriers = (tips - first[rows, None] < size[rows, None]).view(np.uint8)
            calls[rows] = carriers[:, :n_samples] + carriers[:, n_samples:]
            moved = rng.integers(len(tips), size=round(_RECOMBINING * len(tips)))
            tips[moved] = rng.integers(len(tips), size=len(moved))
        lost = rng.integers(calls.size, size=rng.binomial(calls.size, missing_rate))
        calls.flat[lost] = MISSING
        yield PackedGenotypes.from_calls(calls)
        n_variants -= length


def variant_table(n_variants: int, rng: np.random.Generator, n_contigs: int = 22) -> pd.DataFrame:
    """CHROM, POS, ID, A1 and A2, on contigs with equal numbers of variants."""
    contig = np.arange(n_variants) * n_contigs // n_variants
    along = np.cumsum(rng.geometric(1 / MEAN_SPACING, n_variants))
    bases, a1 = np.array(list("ACGT"), dtype=object), rng.integers(4, size=n_variants)
    return pd.DataFrame(
        {
            "CHROM": np.array([str(n + 1) for n in range(n_contigs)], dtype=object)[contig],
            "POS": along - along[np.searchsorted(contig, contig)] + 1,
            "ID": [
                f"rs{number}" for number in rng.choice(10**9, n_variants, replace=False).tolist()
            ],
            "A1": bases[a1],
            "A2": bases[(a1 + rng.integers(1, 4, n_variants)) % 4],
        }
    )


def _mutations(
    n_tips: int, count: int, min_maf: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first tip and the number of tips under each mutation, on one coalescent tree.

    With the tips in a row, a tree is the order in which the gaps between neighbours close.
    Only its oldest branches are common enough to matter, so it is grown from the root.
    """
    n_splits = min(n_tips - 1, int(2 / max(min_maf, 0.001)))
    gaps = 1 + rng.choice(n_tips - 1, n_splits, replace=False)
    lineages = np.arange(2, n_splits + 2)
    # A mutation falls in an epoch by its total branch length, and then on one of its lineages.
    lengths = rng.exponential(1 / (lineages - 1))
    epoch = rng.choice(n_splits, 4 * count + 20, p=lengths / lengths.sum())
    edges = np.concatenate([[0], gaps])
    first = edges[rng.integers(lineages[epoch])]
    exists = np.arange(n_splits) <= epoch[:, None]
    size = np.where(exists & (gaps > first[:, None]), gaps, n_tips).min(axis=1) - first
    common = np.flatnonzero(np.minimum(size, n_tips - size) >= min_maf * n_tips)
    if not len(common):
        return _mutations(n_tips, count, min_maf, rng)
    chosen, kind = np.resize(common, count), np.min_scalar_type(2 * n_tips)
    return first[chosen].astype(kind), size[chosen].astype(kind)
