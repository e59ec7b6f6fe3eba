"""Exact tests of the interaction of two variants."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrfgwas.association.f_test import guard_level, guarded_r2, has_three_classes, p_value, smallest
from mrfgwas.association.hubs import DOSAGE, NO_HUB, Linkage, coded, main_effects, scan_hubs
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.traits.adjust import AdjustedTraits, extend_basis, regress_out

_FLAGS = np.array([0.0, 1.0, 1.0]), np.array([0.0, 0.0, 1.0])
_MOST_FOR_FLAGS = 1e-3
_MOST_FULL_TESTS = 5000
_NOTHING_LEFT = 1e-6  # of a sum of squares of allele counts
_FEWEST_DOF_SPARE = 6  # two main effects of two columns each, the product, and one for error


@dataclass(frozen=True)
class Interactions:
    hubs: Ints  # rows, the strongest first
    hub: Ints  # for each variant, its best hub's place among the hubs, or NO_HUB
    p: Floats  # for each variant, corrected for the hubs; NaN where no test was made


def hub_weights(n_hubs: int) -> Floats:
    """Each hub's share of the error rate. A stronger locus is likelier to be a real one."""
    weights = 1 / np.arange(1, n_hubs + 1)
    return weights / weights.sum()


def interact_with_hubs(linkage: Linkage, traits: AdjustedTraits, hubs: Ints) -> Interactions:
    """Score all variants against the hubs, and give those that stand out the full test."""
    n_directions = traits.axes.shape[1]
    if traits.dof < n_directions + _FEWEST_DOF_SPARE:
        hubs = hubs[:0]
    scores = scan_hubs(linkage, traits, hubs)
    rows = np.flatnonzero(scores.hub != NO_HUB)
    weights = hub_weights(len(hubs))[scores.hub[rows]]
    corrected = p_value(scores.r2[rows], n_directions, traits.dof) / weights

    # A small score is never taken on trust: past the cap it is raised to the level.
    level = guard_level(len(scores.hub))
    best = smallest(corrected, _MOST_FULL_TESTS, below=level)
    corrected = np.maximum(corrected, level)
    full = pair_p_values(linkage.genotypes, traits, hubs[scores.hub[rows[best]]], rows[best])
    corrected[best] = full / weights[best]
    p = np.full(len(scores.hub), np.nan)
    p[rows] = np.minimum(corrected, 1)
    return Interactions(hubs, scores.hub, p)


def pair_p_values(
    genotypes: PackedGenotypes, traits: AdjustedTraits, hubs: Ints, partners: Ints
) -> Floats:
    def test(rows: Ints) -> float:
        hub, partner = genotypes.take_variants(rows).calls()
        return PairModel(hub, partner, traits).p_value()

    return np.fromiter(thread_map(test, np.column_stack([hubs, partners])), np.float64)


class PairModel:
    """The regression of the traits on the covariates and on any effect of each of two variants.

    The guard treats the partner's calls as random, so `hub` should be the variant with the
    larger effect of its own.
    """

    def __init__(self, hub: Ints, partner: Ints, traits: AdjustedTraits) -> None:
        self._hub, self._partner, self._traits = hub, partner, traits
        self._with_hub, _ = extend_basis(traits.basis, main_effects(hub))
        self._with_both, _ = extend_basis(self._with_hub, main_effects(partner))
        # The axes are orthonormal, so what the main effects take from them is all that changes.
        taken = traits.axes.T @ self._with_both[:, traits.basis.shape[1] :]
        self._scatter = np.eye(len(taken)) * (1 + 1e-9) - taken @ taken.T

    def p_value(self) -> float:
        """Test the product of dosages, and the products of dominant and recessive flags.

        Epistasis often turns on carrying an allele rather than on its count. At each level the
        flags get half of the error rate, up to a cap that keeps ordinary p-values uniform.
        """
        of_dosages = self.test_product(DOSAGE, DOSAGE)
        flags = [*itertools.product(_codings(self._hub), _codings(self._partner))]
        if len(flags) == 1:
            return of_dosages
        best = min(of_dosages + min(of_dosages, _MOST_FOR_FLAGS), 1.0)
        for codings in flags:
            limit = min(best / 2, _MOST_FOR_FLAGS) / len(flags)
            # The guard is the slow part, and can only raise a p-value.
            promising = self.test_product(*codings, guard=False) < limit
            if promising and (p := self.test_product(*codings)) < limit:
                best = 2 * len(flags) * p
        return best

    def test_product(self, hub_values: Floats, partner_values: Floats, guard: bool = True) -> float:
        """Test one product of codings. NaN if the main effects leave nothing of it."""
        axes, with_hub, with_both = self._traits.axes, self._with_hub, self._with_both
        # Adjusted factors keep an effect that varies with ancestry from passing as an interaction.
        hub = regress_out(self._traits.basis, coded(self._hub, hub_values))
        partner = regress_out(with_hub, coded(self._partner, partner_values))
        product = regress_out(with_both, hub * partner)
        dof = len(hub) - with_both.shape[1]
        if product @ product < _NOTHING_LEFT or dof <= axes.shape[1]:
            return np.nan
        loadings = axes.T @ product / np.linalg.norm(product)
        direction = np.linalg.solve(self._scatter, loadings)
        r2 = loadings @ direction
        if guard:
            trait = regress_out(with_hub, hub * regress_out(with_both, axes @ direction))
            r2 = min(r2, guarded_r2(self._partner, partner_values, trait, with_hub))
        return float(p_value(r2, axes.shape[1], dof))


def _codings(calls: Ints) -> Sequence[Floats]:
    return _FLAGS if has_three_classes(np.bincount(calls, minlength=4)) else [DOSAGE]
