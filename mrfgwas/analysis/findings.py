"""Draw one group's conclusions from its scan, its forest and its permutations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrfgwas.analysis.pairs import Hubs, Pairs, list_pairs, name_hubs
from mrfgwas.analysis.steps import (
    Dataset,
    Scan,
    Screen,
    build_forest,
    grow,
    null_importance,
    scan,
    screen,
)
from mrfgwas.association.single import allele_slopes
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.forest import ImportanceSums
from mrfgwas.inference import family
from mrfgwas.inference.diagnostics import (
    check_depth_of_cut,
    check_inflation,
    check_room_for_cut,
    check_stability,
)
from mrfgwas.inference.loci import clump
from mrfgwas.inference.max_ratio import cut_height, max_ratio_cuts, select
from mrfgwas.inference.null_importance import (
    NullImportance,
    false_discovery_q,
    family_wise_p,
    null_envelope,
)
from mrfgwas.settings import Settings


@dataclass(frozen=True)
class Findings:
    """Arrays follow the dataset's variants unless noted. NaN marks a test that was not made."""

    rank: Ints  # from 1, by PVIM and then by `p_cca`
    pvim: Floats  # 0 for a variant that the forest did not see
    pvim_se: Floats  # NaN for such a variant
    screened: Flags
    selected: Flags
    p_cca: Floats
    p_nonadditive: Floats
    p_interaction: Floats
    p_pvim: Floats
    q_pvim: Floats
    p_fwer: Floats
    significant: Flags
    lead: Ints  # for a hit (selected or significant), the row of its locus's lead; otherwise -1
    pairs: Pairs
    hubs: Hubs
    hit_rows: Ints  # the hits, by rank
    trait_pvim: Floats  # (n_hits, n_traits): as a share of each adjusted trait's variance
    trait_slopes: Floats  # (n_hits, n_traits): the change per A1 allele, on each trait's own scale
    cuts: Ints  # the ranks after which the largest ratios fall, rising
    threshold: float | None  # the given threshold, or else the lowest PVIM selected
    inflation: float | None
    null_envelope: Floats  # (3, n_ranks): the 5%, 50% and 95% points of permuted PVIM, by rank


def analyse(dataset: Dataset, settings: Settings, n_groups: int = 1) -> Findings:
    """Run every step at once, with no checkpoints."""
    family.check_permutations(settings.permutations, settings.alpha, n_groups)
    scanned = scan(dataset, settings)
    screened = screen(dataset, scanned, settings)
    sums = grow(dataset, build_forest(dataset, screened, settings), range(settings.trees))
    numbers = range(settings.permutations)
    nulls = list(thread_map(lambda number: null_importance(dataset, settings, number), numbers))
    return conclude(dataset, scanned, screened, sums, nulls, settings, n_groups)


def conclude(
    dataset: Dataset,
    scanned: Scan,
    screened: Screen,
    sums: ImportanceSums,
    nulls: Sequence[NullImportance],
    settings: Settings,
    n_groups: int = 1,
) -> Findings:
    """`n_groups` counts the run's groups, all of which the family-wise p-values allow for."""
    tests, rows, n_variants = scanned.associations, screened.rows, dataset.genotypes.n_variants
    pvim = _spread(sums.pvim, rows, n_variants, 0.0)
    order = np.lexsort((-tests.r2, -pvim))
    cut = select(sums.pvim, settings.top_fraction, settings.ratios, settings.threshold)
    selected = _spread(cut, rows, n_variants, False)
    if settings.threshold is None:
        check_room_for_cut(len(rows), n_variants, settings.top_fraction, settings.ratios)
        check_depth_of_cut(sums.pvim, cut)
    check_stability(sums.pvim, sums.standard_error, settings.trees)

    p_pvim, q_pvim = _pvim_p_and_q(pvim, nulls, n_groups)
    multipliers = family.multipliers(_count_tests(scanned), n_groups, permuted=bool(nulls))
    pairs = list_pairs(dataset, scanned, screened, sums, settings, multipliers)
    p_fwer = _family_wise_p(scanned, p_pvim, pairs, multipliers)
    significant = p_fwer <= settings.alpha

    hit_rows = order[(selected | significant)[order]]
    return Findings(
        rank=np.argsort(order) + 1,
        pvim=pvim,
        pvim_se=_spread(sums.standard_error, rows, n_variants, np.nan),
        screened=_spread(np.ones(len(rows), dtype=bool), rows, n_variants, False),
        selected=selected,
        p_cca=tests.p_cca,
        p_nonadditive=tests.p_nonadditive,
        p_interaction=scanned.interactions.p,
        p_pvim=p_pvim,
        q_pvim=q_pvim,
        p_fwer=p_fwer,
        significant=significant,
        lead=_locus_leads(dataset, hit_rows, p_fwer, settings),
        pairs=pairs,
        hubs=name_hubs(pairs, dataset.linkage(settings), p_fwer),
        hit_rows=hit_rows,
        trait_pvim=_trait_pvim(sums, rows, hit_rows),
        trait_slopes=allele_slopes(dataset.genotypes.take_variants(hit_rows), dataset.traits),
        cuts=max_ratio_cuts(sums.pvim, settings.top_fraction, settings.ratios),
        threshold=cut_height(pvim[selected], settings.threshold),
        inflation=check_inflation(tests.p_cca),
        null_envelope=null_envelope(nulls),
    )


def _spread(values: np.ndarray, rows: Ints, length: int, elsewhere: float) -> np.ndarray:
    spread = np.full(length, elsewhere)
    spread[rows] = values
    return spread


def _pvim_p_and_q(
    pvim: Floats, nulls: Sequence[NullImportance], n_groups: int
) -> tuple[Floats, Floats]:
    if not nulls:
        return np.full(len(pvim), np.nan), np.full(len(pvim), np.nan)
    p = np.minimum(n_groups * family_wise_p(pvim, nulls), 1)
    return p, false_discovery_q(pvim, nulls)


def _count_tests(scanned: Scan) -> dict[str, int]:
    """Each variant's non-additive and hub p-values are already corrected for their own tests."""
    n_additive, n_nonadditive, n_hub = (
        int(np.count_nonzero(~np.isnan(p)))
        for p in (
            scanned.associations.p_additive,
            scanned.associations.p_nonadditive,
            scanned.interactions.p,
        )
    )
    n_variants = len(scanned.interactions.p)
    n_pairs = n_variants * (n_variants - 1) // 2
    return {"additive": n_additive, "nonadditive": n_nonadditive, "hub": n_hub, "pair": n_pairs}


def _family_wise_p(
    scanned: Scan, p_pvim: Floats, pairs: Pairs, multipliers: dict[str, float]
) -> Floats:
    p = family.join(
        scanned.associations.p_additive * multipliers["additive"],
        scanned.associations.p_nonadditive * multipliers["nonadditive"],
        scanned.interactions.p * multipliers["hub"],
        p_pvim / family.PVIM_SHARE,
    )
    for members in (pairs.first, pairs.second):
        np.minimum.at(p, members, pairs.p_fwer)
    return p


def _locus_leads(dataset: Dataset, hits: Ints, p_fwer: Floats, settings: Settings) -> Ints:
    hits = hits[np.argsort(p_fwer[hits], kind="stable")]
    leads = clump(
        dataset.genotypes,
        dataset.contig,
        dataset.position,
        hits,
        settings.clump_r2,
        settings.clump_kb,
    )
    return _spread(leads, hits, dataset.genotypes.n_variants, -1)


def _trait_pvim(sums: ImportanceSums, rows: Ints, hits: Ints) -> Floats:
    place = np.minimum(np.searchsorted(rows, hits), len(rows) - 1)
    return np.where((rows[place] == hits)[:, None], sums.trait_pvim(place), 0.0)
