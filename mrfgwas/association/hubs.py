"""Find variants that act only together with a leading locus, a hub.

A linear screen discards them. If a variant changes the hub's effect, though, its dosage is
correlated with the product of the hub's dosage and the traits. So one matrix product a hub
scores every variant.
"""

from dataclasses import dataclass

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.compute.progress import track
from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, multiply
from mrfgwas.traits.adjust import AdjustedTraits, extend_basis, principal_axes, regress_out

DOSAGE = np.array([0.0, 1.0, 2.0])
NO_HUB = -1
BLOCK = 4096  # variants whose products with the traits are held at once

_FEWEST_CARRIERS = 10  # a hub with fewer has too few samples in which a partner could show


@dataclass(frozen=True)
class Linkage:
    """Says which variants may mark one locus. Such markers can mimic an interaction.

    They share a contig and are either near each other or in LD. Unplaced variants (a negative
    contig code, or position 0) are judged by LD alone.
    """

    genotypes: PackedGenotypes
    contig: Ints
    position: Ints
    r2: float
    kb: float

    def linked(self, row: int, others: Ints) -> Flags:
        contig, position = self.contig[others], self.position[others].astype(np.int64)
        unknown = (contig < 0) | (self.contig[row] < 0)
        together = contig == self.contig[row]
        placed = ~unknown & (position > 0) & (self.position[row] > 0)
        near = together & placed & (np.abs(position - self.position[row]) <= 1000 * self.kb)
        linked = near | (others == row)
        doubtful = np.flatnonzero((together | unknown) & ~linked)
        for span in spans(len(doubtful), BLOCK):
            asked = doubtful[span]
            linked[asked] = squared_correlations(self.genotypes, row, others[asked]) >= self.r2
        return linked


@dataclass(frozen=True)
class HubScores:
    hub: Ints  # for each variant, its best hub's place among the hubs, or NO_HUB
    r2: Floats  # its squared multiple correlation with that hub's products


def coded(calls: Ints, values: Floats) -> Floats:
    """One variant's calls under `centred_coding`."""
    return centred_coding(np.bincount(calls, minlength=4)[None], values)[0].take(calls)


def main_effects(calls: Ints) -> Floats:
    """Columns (n_samples, 2) that span any effect of one variant's three classes."""
    return np.column_stack([coded(calls, DOSAGE), coded(calls, np.array([0.0, 1.0, 0.0]))])


def choose_hubs(linkage: Linkage, order: Ints, most: int) -> Ints:
    """The first variants in `order` that are not too rare and mark distinct loci."""
    called = linkage.genotypes.class_counts()[:, :MISSING]
    common = called.sum(axis=1) - called.max(axis=1) >= _FEWEST_CARRIERS
    candidates = order[common[order]]
    hubs: list[int] = []
    for span in spans(len(candidates), 256):
        if len(hubs) == most:
            break
        rows = candidates[span]
        for hub in hubs:
            rows = rows[~linkage.linked(hub, rows)]
        while len(rows) and len(hubs) < most:
            hubs.append(rows[0])
            rows = rows[~linkage.linked(rows[0], rows)]
    return np.array(hubs, dtype=np.int64)


def scan_hubs(linkage: Linkage, traits: AdjustedTraits, hubs: Ints) -> HubScores:
    """Score each variant against each hub at another locus, and keep its best."""
    genotypes = linkage.genotypes
    best = HubScores(np.full(genotypes.n_variants, NO_HUB), np.zeros(genotypes.n_variants))
    if not len(hubs):
        return best
    products = [_product_axes(calls, traits) for calls in genotypes.take_variants(hubs).calls()]
    leverage = np.column_stack([(axes**2).mean(axis=1) for axes in products])
    stacked = np.hstack(products)

    def scan_block(rows: slice) -> int:
        block, numbers = genotypes.take_variants(rows), np.arange(rows.start, rows.stop)
        coding = centred_coding(block.class_counts())
        sums = multiply(block, coding, stacked).reshape(len(numbers), len(hubs), -1)
        # The variance of these very samples' sum, which matters when few carry both alleles.
        variances = multiply(block, coding**2, leverage) * traits.dof
        explained = np.einsum("vhk,vhk->vh", sums, sums)
        r2 = np.divide(explained, variances, out=np.zeros_like(explained), where=variances > 0)
        r2[np.column_stack([linkage.linked(hub, numbers) for hub in hubs])] = 0
        best.r2[rows] = r2.max(axis=1)
        best.hub[rows] = np.where(best.r2[rows] > 0, r2.argmax(axis=1), NO_HUB)
        return len(numbers)

    with track("Scanning hubs for partners", genotypes.n_variants) as advance:
        for done in thread_map(scan_block, spans(genotypes.n_variants, BLOCK)):
            advance(done)
    return best


def _product_axes(calls: Ints, traits: AdjustedTraits) -> Floats:
    """An orthonormal basis of hub x traits, both free of the covariates and the hub's own effect.

    Whitening the products, not the traits, allows for a variance that differs between the hub's
    classes. Columns of zeros pad the result to the shape of `traits.axes`.
    """
    basis, _ = extend_basis(traits.basis, main_effects(calls))
    dosage = regress_out(traits.basis, coded(calls, DOSAGE))
    products = regress_out(basis, dosage[:, None] * regress_out(basis, traits.axes))
    axes, _ = principal_axes(products, most=products.shape[1])
    return np.pad(axes.astype(np.float32), ((0, 0), (0, products.shape[1] - axes.shape[1])))
