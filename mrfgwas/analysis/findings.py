"""Draw one group's conclusions from its scan and its tasks."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrfgwas.analysis.pairs import list_pairs
from mrfgwas.analysis.signals import Signals, describe_signals
from mrfgwas.analysis.steps import Prepared
from mrfgwas.analysis.tasks import Grown, Merged, PairBatch, Permutation, TreeBatch, Workbench
from mrfgwas.association.background import Background
from mrfgwas.association.effects import trait_effects
from mrfgwas.association.f_test import inflation_of
from mrfgwas.association.single import classical_p
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference import diagnostics, family
from mrfgwas.inference.family import Multipliers
from mrfgwas.inference.loci import clump
from mrfgwas.inference.max_ratio import cut_height, max_ratio_cuts, noise_floor, select
from mrfgwas.inference.null_importance import (
    NullImportance,
    false_discovery_q,
    family_wise_p,
    null_envelope,
)
from mrfgwas.inference.signals import signal_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    """Upper-case columns are those of the published tables; NaN marks a test that was not made.

    Lower-case ones hold variants by their number, as in `Stretch`, and traits and signals by place.
    """

    variants: pd.DataFrame  # a row for each variant of the dataset; `locus` and `signal` may be -1
    pairs: pd.DataFrame  # `first`, `second`
    effects: pd.DataFrame  # `variant`, `trait`
    signals: Signals
    summary: dict[str, Any]  # for the manifest
    null_envelope: Floats  # (3, n_ranks): the 5%, 50% and 95% points of permuted PVIM, by rank


def conclude(bench: Workbench, merged: Merged) -> Findings:
    prepared, grown, nulls = bench.prepared, merged[TreeBatch], merged[Permutation]
    settings, tests = prepared.settings, prepared.scan.associations
    n_hub = int(np.count_nonzero(~np.isnan(prepared.scan.interactions.p)))
    multipliers = Multipliers.of(family.count_tests(tests, n_hub), bench.n_groups, bool(nulls))

    variants, cut = _importance(prepared, grown, nulls, bench.n_groups)
    pairs = list_pairs(bench, merged, multipliers)
    p_fwer = _family_wise_p(prepared, variants["P_PVIM"].to_numpy(), pairs, multipliers)
    variants = variants.assign(
        P_CCA=_p_cca(prepared),
        P_ADDITIVE=tests.p_additive,
        P_NONADDITIVE=tests.p_nonadditive,
        P_INTERACTION=prepared.scan.interactions.p,
        P_FWER=p_fwer,
        SIGNIFICANT=p_fwer <= settings.alpha,
    )
    hits = (variants["SELECTED"] | variants["SIGNIFICANT"]).to_numpy()
    signals = describe_signals(bench, variants, pairs, grown, multipliers)
    variants["locus"] = _locus_leads(prepared, np.flatnonzero(hits), p_fwer)
    variants["signal"] = _signal_places(prepared, signals, variants["SIGNIFICANT"].to_numpy())
    summary = {
        "screened": len(grown.rows),
        "selected": int(variants["SELECTED"].sum()),
        "significant": int(variants["SIGNIFICANT"].sum()),
        "signals": len(signals.leads),
        "pairs_scanned": merged[PairBatch] is not None,
        **cut,
        **_inflation(prepared),
    }
    effects = _effects(prepared, variants, hits, signals, grown)
    return Findings(variants, pairs, effects, signals, summary, null_envelope(nulls))


def _importance(
    prepared: Prepared, grown: Grown, nulls: Sequence[NullImportance], n_groups: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    settings, (rows, sums) = prepared.settings, grown
    n_variants = prepared.dataset.genotypes.n_variants
    floor = noise_floor(sums.pvim, settings.preset)
    rule = sums.pvim, settings.top_fraction, settings.ratios
    selected = select(*rule, settings.threshold, floor)
    if settings.threshold is None:
        diagnostics.check_room_for_cut(
            len(rows), n_variants, settings.top_fraction, settings.ratios
        )
        diagnostics.check_depth_of_cut(sums.pvim, selected)
    diagnostics.check_stability(sums.pvim, sums.standard_error, settings.trees)
    if not sums.pvim.any():
        log.warning(
            "Every PVIM is 0, so the ranks follow the additive test alone. The trees cannot split "
            f"{prepared.dataset.genotypes.n_samples:,} samples: lower --min-leaf, or add samples"
        )

    pvim = _spread(sums.pvim, rows, n_variants, 0.0)
    columns = {
        "RANK": np.argsort(np.lexsort((-prepared.scan.associations.r2, -pvim))) + 1,
        "PVIM": pvim,
        "PVIM_SE": _spread(sums.standard_error, rows, n_variants, np.nan),
        "SCREENED": _spread(np.ones(len(rows), dtype=bool), rows, n_variants, False),
        "SELECTED": _spread(selected, rows, n_variants, False),
        "P_PVIM": np.minimum(n_groups * family_wise_p(pvim, nulls), 1) if nulls else np.nan,
        "Q_PVIM": false_discovery_q(pvim, nulls) if nulls else np.nan,
    }
    return pd.DataFrame(columns), {
        "cuts": max_ratio_cuts(*rule, floor).tolist(),
        "threshold": cut_height(sums.pvim[selected], settings.threshold),
        "noise_floor": floor,
    }


def _spread(values: np.ndarray, rows: Ints, length: int, elsewhere: float) -> np.ndarray:
    spread = np.full(length, elsewhere)
    spread[rows] = values
    return spread


def _p_cca(prepared: Prepared) -> Floats:
    """The classical test, with the user's own covariates and nothing else."""
    dataset, background = prepared.dataset, prepared.background
    if background.is_mixed or prepared.relatedness.by_sex:
        return classical_p(dataset.genotypes, Background.unrelated(dataset.traits))
    return background.model().p_value(prepared.scan.associations.r2)


def _family_wise_p(
    prepared: Prepared, p_pvim: Floats, pairs: pd.DataFrame, multipliers: Multipliers
) -> Floats:
    scanned = prepared.scan
    p = family.join(
        scanned.associations.p_additive * multipliers.additive,
        scanned.associations.p_nonadditive * multipliers.nonadditive,
        scanned.interactions.p * multipliers.hub,
        p_pvim / family.PVIM_SHARE,
    )
    for end in ("first", "second"):
        np.minimum.at(p, pairs[end].to_numpy(), pairs["P_FWER"].to_numpy())
    return p


def _locus_leads(prepared: Prepared, hits: Ints, p_fwer: Floats) -> Ints:
    genome, settings = prepared.dataset.genome, prepared.settings
    hits = hits[np.argsort(p_fwer[hits], kind="stable")]
    leads = clump(
        genome.genotypes, genome.contig, genome.position, hits, settings.clump_r2, settings.clump_kb
    )
    return _spread(leads, hits, len(p_fwer), -1)


def _signal_places(prepared: Prepared, signals: Signals, significant: Flags) -> Ints:
    members = np.array([lead.row for lead in signals.leads], np.int64)
    rows = np.union1d(np.flatnonzero(significant), members)
    places = signal_of(prepared.dataset.genome, rows, signals.leads, 0.0, across_contigs=True)
    return _spread(places, rows, len(significant), -1)


def _inflation(prepared: Prepared) -> dict[str, Any]:
    p, related = prepared.scan.associations.p_additive, prepared.relatedness
    inflation, n_tests = inflation_of(p), int(np.count_nonzero(~np.isnan(p)))
    is_mixed = related.background.is_mixed
    confounded = diagnostics.check_inflation(inflation, n_tests, is_mixed, related.misfit)
    return {"inflation": inflation, "confounded": confounded}


def _effects(
    prepared: Prepared, variants: pd.DataFrame, hits: Flags, signals: Signals, grown: Grown
) -> pd.DataFrame:
    """For each hit by rank, and then each lead that is no hit."""
    genome, rows = prepared.dataset.genome, np.flatnonzero(hits)
    rows = rows[np.argsort(variants["RANK"].to_numpy()[rows])]
    leads = [*{lead.number: lead for lead in signals.leads if lead.number not in rows}.values()]
    numbers = np.append(rows, [lead.number for lead in leads]).astype(np.int64)
    calls = np.reshape([lead.calls for lead in leads], (-1, genome.genotypes.n_samples))
    genotypes = [genome.genotypes.take_variants(rows), PackedGenotypes.from_calls(calls)]
    contig = np.append(genome.contig[rows], [lead.contig for lead in leads]).astype(np.int64)
    heritability = prepared.relatedness.heritability
    effects = trait_effects(
        PackedGenotypes.concatenate(genotypes), contig, prepared.background, heritability
    )
    place = np.minimum(np.searchsorted(grown.rows, numbers), len(grown.rows) - 1)
    pvim = np.where((grown.rows[place] == numbers)[:, None], grown.sums.trait_pvim(place), 0.0)
    n_known = np.count_nonzero(~np.isnan(prepared.dataset.traits.measured), axis=0)
    columns = {
        "variant": np.repeat(numbers, len(n_known)),
        "trait": np.tile(np.arange(len(n_known)), len(numbers)),
        "PVIM": pvim.ravel(),
        "BETA": effects.beta.ravel(),
        "SE": effects.se.ravel(),
        "P": effects.p.ravel(),
        "N": np.tile(n_known, len(numbers)),
    }
    return pd.DataFrame(columns)
