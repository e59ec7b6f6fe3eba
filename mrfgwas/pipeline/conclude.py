"""Join the finished tasks into results."""

import logging
from typing import Any, NamedTuple

import pandas as pd

from mrfgwas import analysis
from mrfgwas.forest import ImportanceSums
from mrfgwas.pipeline import manifest, tables
from mrfgwas.pipeline.journal import Journal, timed
from mrfgwas.pipeline.plan import Plan
from mrfgwas.pipeline.tasks import TaskResult
from mrfgwas.results.stored import Results

log = logging.getLogger(__name__)


class _GroupResults(NamedTuple):
    variants: pd.DataFrame
    interactions: pd.DataFrame
    effects: pd.DataFrame
    summary: dict[str, Any]


def gather_results(plan: Plan, journal: Journal) -> Results:
    groups = {}
    for name in plan.groups:
        with journal.about(name, "conclusions"), timed("conclusions", name, journal.costs):
            groups[name] = _conclude_group(plan, name, journal)
    *by_table, summaries = zip(*groups.values(), strict=True)
    variants, interactions, effects = (pd.concat(parts, ignore_index=True) for parts in by_table)
    outcome = {
        "groups": dict(zip(groups, summaries, strict=True)),
        "warnings": journal.warnings,
        "stages": manifest.describe_costs(journal.costs),
    }
    return Results(variants, interactions, effects, plan.manifest | outcome)


def _conclude_group(plan: Plan, name: str, journal: Journal) -> _GroupResults:
    keys = plan.groups[name]
    outcomes = [plan.load(task.key, TaskResult) for task in plan.tasks if task.group == name]
    journal.costs += [outcome.cost for outcome in outcomes]
    results = [outcome.result for outcome in outcomes]
    screen = plan.load_stage(keys.screen_key, analysis.Screen)
    found = analysis.conclude(
        plan.dataset(name),
        plan.load_stage(keys.scan_key, analysis.Scan),
        screen,
        ImportanceSums.combine([part for part in results if isinstance(part, ImportanceSums)]),
        [part for part in results if isinstance(part, analysis.NullImportance)],
        plan.settings,
        len(plan.groups),
    )
    if not found.pvim.any():
        log.warning(
            "Every PVIM is 0, so the ranks follow P_CCA alone. The trees cannot split "
            f"{keys.filtered.n_samples:,} samples: lower --min-leaf, or add samples"
        )
    sites = _sites(plan, name)
    return _GroupResults(
        tables.variant_table(sites, found),
        tables.interaction_table(sites, found),
        tables.effect_table(sites, found, plan.manifest["traits"]),
        manifest.describe_group(keys.filtered, screen, found, sites["ID"]),
    )


def _sites(plan: Plan, name: str) -> pd.DataFrame:
    keys = plan.groups[name]
    sites = plan.load(keys.filtered.variants_key, pd.DataFrame).assign(GROUP=name)
    if keys.genes_key is None:
        return sites.assign(GENE=None, GENE_ID=None, GENE_DIST=None)
    return sites.join(plan.load(keys.genes_key, pd.DataFrame))
