"""The work that comes once in each group, before its trees: traits, tests and the pre-screen."""

import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mrfgwas import analysis
from mrfgwas.cohort.join import Cohort
from mrfgwas.compute.parallel import spans
from mrfgwas.compute.seeds import derive_seed
from mrfgwas.execution.store import Store, make_key
from mrfgwas.formats.contigs import UNPLACED
from mrfgwas.genes.nearest import check_fit, nearest_genes
from mrfgwas.genotypes.components import principal_components
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.pipeline.inputs import Inputs
from mrfgwas.pipeline.journal import Journal
from mrfgwas.pipeline.plan import GroupPlan, Task, TraitsAndSites, load_saved
from mrfgwas.pipeline.quality import Filtered
from mrfgwas.settings import Settings
from mrfgwas.traits.adjust import adjust_traits

log = logging.getLogger(__name__)

# Fixed, so that the order of sums, and so the result's bytes, never depend on how a run is spread.
_ROUNDS_PER_TASK = 100  # of all its trees together


def prepare_group(
    inputs: Inputs, cohort: Cohort, name: str, filtered: Filtered, store: Store, journal: Journal
) -> GroupPlan:
    settings, rows = inputs.settings, cohort.groups[name]
    genotypes = load_saved(store, filtered.calls_key, PackedGenotypes)
    variants = load_saved(store, filtered.variants_key, pd.DataFrame)
    traits, covariates = cohort.traits.iloc[rows], cohort.covariates.iloc[rows]
    genes_key = _annotate(inputs, variants, filtered.variants_key, store)

    if settings.pcs:
        components = journal.once(
            store,
            make_key("components", filtered.calls_key, settings.pcs, settings.seed),
            np.ndarray,
            lambda: principal_components(genotypes, settings.pcs, derive_seed(settings.seed, "pc")),
        )
        names = [f"genotype PC{number + 1}" for number in range(components.shape[1])]
        covariates = pd.concat([covariates, pd.DataFrame(components, traits.index, names)], axis=1)

    ids = cohort.ids["IID"].iloc[rows]
    tables = [(list(table), table.to_numpy(float)) for table in (traits, covariates)]
    traits_key = make_key("traits", filtered.calls_key, tables, settings.transform, settings.seed)
    design = journal.once(
        store,
        traits_key,
        TraitsAndSites,
        lambda: _design(variants, traits, covariates, ids, inputs),
    )
    dataset = design.dataset(genotypes, settings.seed)

    scan_key, screen_key = (_key(step, traits_key, settings) for step in ("scan", "screen"))
    scan = journal.once(store, scan_key, analysis.Scan, lambda: analysis.scan(dataset, settings))
    screen = journal.once(
        store, screen_key, analysis.Screen, lambda: analysis.screen(dataset, scan, settings)
    )
    _log_screen(screen, filtered.n_variants)
    return GroupPlan(filtered, traits_key, scan_key, screen_key, genes_key)


def trees_per_task(settings: Settings) -> int:
    return min(settings.trees, max(1, _ROUNDS_PER_TASK // settings.rounds))


def tasks_of(name: str, group: GroupPlan, settings: Settings) -> Iterator[Task]:
    forest_key = _key("grow", group.traits_key, settings)
    for batch in spans(settings.trees, trees_per_task(settings)):
        trees = range(batch.start, batch.stop)
        yield Task(make_key("trees", forest_key, trees), name, trees=trees)
    null_key = _key("null_importance", group.traits_key, settings)
    for number in range(settings.permutations):
        yield Task(make_key("permutation", null_key, number), name, permutation=number)


def _key(step: str, traits_key: str, settings: Settings) -> str:
    values: list[Any] = [getattr(settings, name) for name in analysis.STEP_SETTINGS[step]]
    return make_key(step, traits_key, values)


def _design(
    variants: pd.DataFrame,
    traits: pd.DataFrame,
    covariates: pd.DataFrame,
    ids: pd.Series,
    inputs: Inputs,
) -> TraitsAndSites:
    adjusted = adjust_traits(
        traits.to_numpy(float),
        covariates.to_numpy(float),
        inputs.settings.transform,
        sample_names=list(ids),
        trait_names=list(traits),
        covariate_names=list(covariates),
    )
    as_written, names = pd.factorize(variants["CHROM"])
    contigs = pd.Series([inputs.source.contig(name) for name in names])
    codes = pd.factorize(contigs.mask(contigs == UNPLACED))[0][as_written]
    position = variants["POS"].to_numpy(np.int64)
    codes[position == 0] = -1
    return TraitsAndSites(adjusted, codes, position, variants["FORCED"].to_numpy(bool))


def _log_screen(screen: analysis.Screen, n_variants: int) -> None:
    if screen.penalty is None:
        log.info(f"The forest sees all {n_variants:,} variants")
    else:
        log.info(
            f"The pre-screen kept {len(screen.rows):,} of {n_variants:,} variants "
            f"({screen.n_active:,} chosen by the LASSO, {screen.n_partners:,} as partners)"
        )


def _annotate(
    inputs: Inputs, variants: pd.DataFrame, variants_key: str, store: Store
) -> str | None:
    if inputs.genes is None:
        return None
    if not inputs.source.is_surveyed:  # so the first check saw only the start of each file
        check_fit(inputs.genes, variants["CHROM"], variants["POS"])
    nearest = nearest_genes(inputs.genes, variants["CHROM"], variants["POS"])
    # Quick to find, but saved all the same, so that merging needs none of the input files.
    key = make_key("genes", variants_key, nearest)
    store.save(key, nearest)
    return key
