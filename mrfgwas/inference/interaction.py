"""Exact tests of the interaction of two variants."""

from dataclasses import dataclass

import numpy as np

from mrfgwas.arrays import Floats, Ints
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.f_test import guard_level, guarded_r2, p_value
from mrfgwas.parallel import thread_map
from mrfgwas.prescreen.hubs import DOSAGE, NO_HUB, Linkage, coded, main_effects, scan_hubs
from mrfgwas.traits.adjust import AdjustedTraits, extend_basis, regress_out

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

    best = corrected < guard_level(len(scores.hub))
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
        return pair_p_value(hub, partner, traits)

    return np.fromiter(thread_map(test, np.column_stack([hubs, partners])), np.float64)


def pair_p_value(hub: Ints, partner: Ints, traits: AdjustedTraits, guard: bool = True) -> float:
    """Test the product of two dosages, given the covariates and any effect of each variant.

    The guard treats the partner's calls as random, so `hub` should be the one with the larger
    effect of its own. The result is NaN if the main effects leave nothing of the product.
    """
    n_directions = traits.axes.shape[1]
    with_hub, _ = extend_basis(traits.basis, main_effects(hub))
    with_both, _ = extend_basis(with_hub, main_effects(partner))
    # Adjusted dosages keep an effect that varies with ancestry from passing as an interaction.
    hub_dosage = regress_out(traits.basis, coded(hub, DOSAGE))
    product = hub_dosage * regress_out(with_hub, coded(partner, DOSAGE))
    full, redundant = extend_basis(with_both, product[:, None])
    dof = len(hub) - with_both.shape[1]
    if len(redundant) or dof <= n_directions or np.abs(product).max() < 1e-6:
        return np.nan

    # The axes are orthonormal, so what the main effects take from them is all that changes.
    added = full[:, traits.basis.shape[1] :]
    loadings = traits.axes.T @ added
    by_mains, by_product = loadings[:, :-1], loadings[:, -1]
    scatter = np.eye(n_directions) * (1 + 1e-9) - by_mains @ by_mains.T
    direction = np.linalg.solve(scatter, by_product)
    r2 = by_product @ direction
    if guard:
        trait = regress_out(with_hub, hub_dosage * regress_out(with_both, traits.axes @ direction))
        r2 = min(r2, guarded_r2(partner, DOSAGE, trait, with_hub))
    return float(p_value(r2, n_directions, dof))
