"""Find variants that act only together with a leading locus, a hub.

A linear screen discards them. If a variant changes the hub's effect, though, its dosage is
correlated with the product of the hub's dosage and the traits. So one matrix product a hub
scores every variant, and those that stand out get the full test of a pair.
"""

from dataclasses import dataclass

import numpy as np

from mrfgwas.association.codings import DOSAGE, coded, main_effects
from mrfgwas.association.f_test import r2_at, smallest
from mrfgwas.association.null_model import NullModel
from mrfgwas.association.pairs import PairTests, has_room_for_pairs, pair_p_values
from mrfgwas.association.saddlepoint import guard_level
from mrfgwas.association.scanner import BLOCK
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.compute.progress import track
from mrfgwas.genotypes.linkage import Linkage
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, multiply, multiply_roughly
from mrfgwas.traits.adjust import principal_axes, regress_out

_FEWEST_CARRIERS = 10  # a hub with fewer has too few samples in which a partner could show
_MOST_FULL_TESTS = 5000
_ROUGH_FROM = 50_000  # variants; with so many, the scores are rounded to save half of the time


@dataclass(frozen=True)
class Interactions:
    hubs: Ints  # rows, the strongest first
    p: Floats  # for each variant, with its best hub and corrected for the hubs; NaN if untested
    tested: PairTests  # those that got the full test, the hub first


def hub_weights(n_hubs: int) -> Floats:
    """Each hub's share of the error rate. A stronger locus is likelier to be a real one."""
    weights = 1 / np.arange(1, n_hubs + 1)
    return weights / weights.sum()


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


def interact_with_hubs(linkage: Linkage, model: NullModel, hubs: Ints) -> Interactions:
    genotypes, p = linkage.genotypes, np.full(linkage.genotypes.n_variants, np.nan)
    if not (len(hubs) and has_room_for_pairs(model)):
        return Interactions(hubs[:0], p, PairTests.none())
    scorer = HubScorer(genotypes.take_variants(hubs), model, len(p) >= _ROUGH_FROM)
    weights, level = hub_weights(len(hubs)), guard_level(len(p))
    promising_r2, below_one_r2 = r2_at([level * weights, weights], model.n_directions, model.dof)

    def scan_block(rows: slice) -> tuple[Ints, Ints, Floats]:
        numbers, r2 = np.arange(rows.start, rows.stop), scorer.r2(genotypes.take_variants(rows))
        for place, hub in enumerate(hubs):
            r2[linkage.linked(hub, numbers), place] = 0
        # The weights fall, so a hub can be a variant's best only if it beats all earlier ones.
        promising = r2 > promising_r2
        needed = promising | ((r2 > below_one_r2) & (r2 == np.maximum.accumulate(r2, axis=1)))
        corrected = np.where(r2 > 0, 1.0, np.nan)
        corrected[needed] = model.p_value(r2[needed])
        corrected /= weights
        p[rows] = np.fmin.reduce(corrected, axis=1)
        variant, hub = np.nonzero(promising)
        return numbers[variant], hub, corrected[promising]

    found = []
    with track("Scanning hubs for partners", len(p)) as advance:
        blocks = spans(len(p), BLOCK)
        for rows, promising in zip(blocks, thread_map(scan_block, blocks), strict=True):
            found.append(promising)
            advance(rows.stop - rows.start)
    partners, places, scores = map(np.concatenate, zip(*found, strict=True))
    best = smallest(scores, _MOST_FULL_TESTS, below=1.0)
    partners, places = partners[best], places[best]
    full = pair_p_values(genotypes, model, hubs[places], partners)

    # A small score is never taken on trust: past the cap it is raised to the level.
    p = np.maximum(p, level)
    p[partners] = np.nan
    np.fmin.at(p, partners, full / weights[places])
    return Interactions(hubs, np.minimum(p, 1), PairTests(hubs[places], partners, full))


class HubScorer:
    """The score test of any variant's interaction with each of a few hubs."""

    def __init__(self, hubs: PackedGenotypes, model: NullModel, roughly: bool = False) -> None:
        self._multiply = multiply_roughly if roughly else multiply
        products = [_product_axes(calls, model) for calls in hubs.calls()]
        self._leverage = model.dof * np.column_stack([(axes**2).mean(axis=1) for axes in products])
        self._stacked = np.hstack(products)

    def r2(self, block: PackedGenotypes) -> Floats:
        """(n_variants, n_hubs)"""
        coding = centred_coding(block.class_counts())
        # The variance of these very samples' sum, which matters when few carry both alleles.
        variances = multiply(block, coding**2, self._leverage)
        sums = self._multiply(block, coding, self._stacked).reshape(*variances.shape, -1)
        explained = np.einsum("vhk,vhk->vh", sums, sums)
        return np.divide(explained, variances, out=np.zeros_like(explained), where=variances > 0)


def _product_axes(calls: Ints, model: NullModel) -> Floats:
    """An orthonormal basis of hub x traits, both free of the covariates and the hub's own effect.

    Whitening the products, not the traits, allows for a variance that differs between the hub's
    classes. Columns of zeros pad the result to one for each direction.
    """
    with_hub = model.given(main_effects(calls))
    dosage = regress_out(model.covariates, coded(calls, DOSAGE))
    products = regress_out(with_hub.basis, dosage[:, None] * with_hub.scores)
    axes, _ = principal_axes(products, most=products.shape[1])
    return np.pad(axes.astype(np.float32), ((0, 0), (0, products.shape[1] - axes.shape[1])))
