"""A group's signals as they are reported, each with its credible set."""

import json
import logging
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrfgwas.analysis.tasks import Grown, Workbench
from mrfgwas.analysis.trees import signal_sets
from mrfgwas.association.codings import ADDITIVE, CODINGS, DOSAGE, MODELS, coded, main_effects
from mrfgwas.association.hubs import HubScorer
from mrfgwas.association.null_model import NullModel
from mrfgwas.compute.arrays import Floats
from mrfgwas.compute.parallel import thread_map
from mrfgwas.genotypes.genome import Stretch
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, multiply
from mrfgwas.inference.family import PVIM_SHARE, Multipliers
from mrfgwas.inference.signals import (
    MOST_ON_CONTIG,
    Lead,
    SignalSearch,
    credible_set,
    inclusion_probabilities,
    linked_to,
)
from mrfgwas.traits.adjust import regress_out

log = logging.getLogger(__name__)

# In place of a genetic model: significant only in a pair, or only by its PVIM.
IN_PAIR, BY_PVIM = "interaction", "forest"


class Region(NamedTuple):
    """Every variant around a signal."""

    variants: Stretch
    pip: Floats
    r2: Floats  # with the lead
    p: Floats  # of the test that the signal rests on, given the other signals


@dataclass(frozen=True)
class Signals:
    leads: list[Lead]
    table: pd.DataFrame  # `variant`
    credible: pd.DataFrame  # `signal`, `variant`
    regions: list[pd.DataFrame]  # of the first signals: POS, P, R2, IN_SET


_MOST_REGIONS = 12
_MOST_POINTS = 400
_COLUMNS = ("variant", "MODEL", "P", "P_CONDITIONAL", "VARIANCE_EXPLAINED", "P_FWER", "DIRECTION")


def describe_signals(
    bench: Workbench,
    variants: pd.DataFrame,
    pairs: pd.DataFrame,
    grown: Grown,
    multipliers: Multipliers,
) -> Signals:
    prepared, scanned = bench.prepared, bench.prepared.scan
    search = SignalSearch(
        prepared.dataset.genome,
        prepared.background,
        scanned.associations,
        scanned.reach_kb,
        multipliers,
        prepared.settings.alpha,
    )
    leads, described = _settled(search, search.run(scanned.leads))
    for lead, pair in _other_leads(bench, leads, variants, pairs):
        leads.append(lead)
        described.append(
            _by_pvim(bench, lead, variants) if pair is None else _in_pair(bench, search, lead, pair)
        )

    if MOST_ON_CONTIG in Counter(lead.contig for lead in scanned.leads).values():
        log.warning(
            f"The search for signals stopped at {MOST_ON_CONTIG} on a chromosome. It may hold more"
        )

    rows, members, regions = [], [], []
    for place, (row, region) in enumerate(described):
        chosen = credible_set(region.pip)
        position = region.variants.position[chosen]
        rows.append(
            row | {"SET_SIZE": len(chosen), "SET_START": position.min(), "SET_END": position.max()}
        )
        columns = {"variant": region.variants.number, "PIP": region.pip, "R2": region.r2}
        signs = _signs_of_ld(leads[place], region.variants.genotypes.take_variants(chosen))
        r = signs * np.sqrt(region.r2[chosen])
        members.append(pd.DataFrame(columns).take(chosen).assign(R=r, signal=place))
        if place < _MOST_REGIONS:
            regions.append(_thinned(region, chosen))
    table = pd.DataFrame(rows, columns=[*_COLUMNS, "SET_SIZE", "SET_START", "SET_END"])
    empty = pd.DataFrame(columns=["variant", "PIP", "R2", "R", "signal"], dtype=np.int64)
    credible = pd.concat(members or [empty], ignore_index=True)
    table["PVIM"] = _joint_pvim(bench, leads, grown)
    return Signals(leads, table.astype({"variant": np.int64}), credible, regions)


def _settled(
    search: SignalSearch, leads: list[Lead]
) -> tuple[list[Lead], list[tuple[dict[str, Any], Region]]]:
    """Drop the weakest lead until each is significant given all the others; the strongest first."""
    described: dict[Lead, tuple[dict[str, Any], Region]] = {}
    doubtful = leads
    while True:
        describe = partial(_with_own_effect, search, leads=leads)
        described.update(zip(doubtful, thread_map(describe, doubtful), strict=True))
        p_fwer = {lead: np.nan_to_num(described[lead][0]["P_FWER"], nan=np.inf) for lead in leads}
        leads = sorted(leads, key=p_fwer.__getitem__)
        if failing := [lead for lead in leads if p_fwer[lead] > search.alpha]:
            leads, doubtful = leads[:-1], failing[:-1]
        elif len(doubtful) < len(leads):
            doubtful = leads
        else:
            return leads, [described[lead] for lead in leads]


def _with_own_effect(
    search: SignalSearch, lead: Lead, leads: list[Lead]
) -> tuple[dict[str, Any], Region]:
    alone, variants = (
        search.scanner(lead.contig, []).model,
        search.region(lead.contig, lead.position),
    )
    base = search.scanner(lead.contig, [other for other in leads if other.contig != lead.contig])
    here = [other for other in leads if other.contig == lead.contig and other is not lead]
    evidence = search.weigh(variants, base, here)
    given = evidence.model
    place = int(np.flatnonzero(variants.number == lead.number)[0])
    p, p_given = (_guarded_p(model, lead) for model in (alone, given))
    row = {
        "variant": lead.number,
        "MODEL": MODELS[lead.model],
        "P": p,
        "P_CONDITIONAL": p_given,
        "VARIANCE_EXPLAINED": _variance_explained(search, given, lead.column),
        "P_FWER": min(p_given * evidence.multipliers[lead.model, place], 1.0),
        "DIRECTION": _direction(search, given, lead.column),
    }
    r2 = np.where(np.isnan(evidence.r2).all(), 0.0, evidence.r2)
    pip = inclusion_probabilities(r2, evidence.priors, given)
    p_near = given.p_value(np.where(np.isnan(r2[lead.model]), r2[ADDITIVE], r2[lead.model]))
    return row, Region(variants, pip, linked_to(lead.calls, variants.genotypes), p_near)


def _guarded_p(model: NullModel, lead: Lead) -> float:
    fit = model.test(lead.column[:, None])
    if np.isnan(fit.r2[0]):
        return np.nan
    return float(model.p_value(model.guarded_r2(lead.calls, CODINGS[lead.model], fit, 0)))


def _variance_explained(search: SignalSearch, model: NullModel, column: Floats) -> float:
    """The mean over the traits of the share of each that the column adds to the model's."""
    adjusted = regress_out(model.basis, column)
    if adjusted @ adjusted < 1e-9:
        return np.nan
    slopes = search.background.in_trait_units(model.slopes(column))
    totals = (search.background.traits.residuals**2).sum(axis=0)
    return min(
        float(np.mean(slopes[totals > 0] ** 2 / totals[totals > 0]) * (adjusted @ adjusted)), 1.0
    )


def _direction(search: SignalSearch, model: NullModel, column: Floats) -> str | None:
    """As a JSON list, with null for a trait that was not analysed.

    `replicate` needs it: the table of effects is additive, untransformed and unconditional.
    """
    traits = search.background.traits
    if np.linalg.norm(regress_out(model.basis, column)) < 1e-4:
        return None
    slopes = search.background.in_trait_units(model.slopes(column))
    spreads = np.linalg.norm(traits.residuals, axis=0) / np.sqrt(traits.dof)
    effects = [
        float(f"{b / sd:.4g}") if sd else None for b, sd in zip(slopes, spreads, strict=True)
    ]
    return json.dumps(effects, separators=(",", ":"))


def _signs_of_ld(lead: Lead, members: PackedGenotypes) -> Floats:
    dosage = coded(lead.calls, DOSAGE)[:, None].astype(np.float32)
    return np.sign(multiply(members, centred_coding(members.class_counts()), dosage)[:, 0])


def _other_leads(
    bench: Workbench, leads: list[Lead], variants: pd.DataFrame, pairs: pd.DataFrame
) -> list[tuple[Lead, pd.Series | None]]:
    """Variants that are significant in a pair or by PVIM, and are linked to no signal so far."""
    prepared, genome = bench.prepared, bench.prepared.dataset.genome
    linkage = prepared.scan.linkage(genome, prepared.settings)
    by_pvim = variants[variants["P_PVIM"] / PVIM_SHARE <= prepared.settings.alpha]
    candidates: list[tuple[int, float, pd.Series | None]] = [
        (int(pair[end]), pair["P_FWER"], pair)
        for _, pair in pairs[pairs["SIGNIFICANT"]].sort_values("P_FWER", kind="stable").iterrows()
        for end in ("first", "second")
    ]
    candidates += [(row, p, None) for row, p in by_pvim.sort_values("RANK")["P_FWER"].items()]
    taken, found = [lead.row for lead in leads], []
    for row, p_fwer, pair in candidates:
        if not linkage.linked(row, np.array(taken, np.int64)).any():
            calls = genome.genotypes.take_variants(np.array([row])).calls()[0]
            place = int(genome.contig[row]), int(genome.position[row])
            found.append((Lead(row, row, *place, calls, ADDITIVE, p_fwer), pair))
            taken.append(row)
    return found


def _in_pair(
    bench: Workbench, search: SignalSearch, lead: Lead, pair: pd.Series
) -> tuple[dict[str, Any], Region]:
    """The set is found with the other variant of the pair held fixed."""
    model, genotypes = bench.pair_model, bench.prepared.dataset.genotypes
    other = genotypes.take_variants(np.array([pair["first"] + pair["second"] - lead.row], np.int64))
    variants = search.region(lead.contig, lead.position)
    r2 = HubScorer(other, model).r2(variants.genotypes).T.astype(np.float64)
    calls = lead.calls, other.calls()[0]
    factors = (regress_out(model.covariates, coded(each, DOSAGE)) for each in calls)
    given = model.given(np.hstack([main_effects(each) for each in calls]))
    row = {
        "variant": lead.number,
        "MODEL": IN_PAIR,
        "P": pair["P_INTERACTION"],
        "P_CONDITIONAL": pair["P_INTERACTION"],
        "VARIANCE_EXPLAINED": _variance_explained(search, given, np.multiply(*factors)),
        "P_FWER": lead.p_fwer,
    }
    pip = inclusion_probabilities(r2, np.ones_like(r2), model)
    return row, Region(
        variants, pip, linked_to(lead.calls, variants.genotypes), model.p_value(r2[0])
    )


def _by_pvim(bench: Workbench, lead: Lead, variants: pd.DataFrame) -> tuple[dict[str, Any], Region]:
    """No test locates it, so its set is the variant alone."""
    p = variants["P_PVIM"][lead.row]
    row = {"variant": lead.number, "MODEL": BY_PVIM, "P": p, "P_FWER": lead.p_fwer}
    alone = bench.prepared.dataset.genome.kept(np.array([lead.row]))
    return row, Region(alone, np.array([np.nan]), np.ones(1), np.array([p]))


def _joint_pvim(bench: Workbench, leads: list[Lead], grown: Grown) -> Floats:
    """A signal that the trees did not know of has the PVIM of its own variant."""
    sets, values = signal_sets(bench.prepared, grown.rows), np.zeros(len(leads))
    for signal, lead in enumerate(leads):
        for place in np.flatnonzero(grown.rows == lead.row):
            in_set = sets[place] >= 0
            values[signal] = grown.sums.set_pvim[sets[place]] if in_set else grown.sums.pvim[place]
    return values


def _thinned(region: Region, chosen: np.ndarray) -> pd.DataFrame:
    """The strongest variants and an even sample of the rest: enough for a plot."""
    table = pd.DataFrame({"POS": region.variants.position, "P": region.p, "R2": region.r2})
    table["IN_SET"] = table.index.isin(chosen)
    table = table.dropna()
    strongest = table["P"].rank(method="first") <= _MOST_POINTS // 2
    return table[strongest | (np.arange(len(table)) % (2 * len(table) // _MOST_POINTS + 1) == 0)]
