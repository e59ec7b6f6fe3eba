"""The work that comes once in each group, before its tasks, with its checkpoints."""

import logging
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from mrfgwas.analysis.costs import Size
from mrfgwas.analysis.steps import Screen, prepare
from mrfgwas.cohort.join import Cohort
from mrfgwas.compute.seeds import derive_seed
from mrfgwas.execution.store import Store, make_key
from mrfgwas.formats import contigs
from mrfgwas.genes.nearest import check_fit
from mrfgwas.genotypes.components import principal_components
from mrfgwas.genotypes.genome import UNPLACED
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.diagnostics import check_gaps
from mrfgwas.pipeline.inputs import Inputs
from mrfgwas.pipeline.journal import Journal
from mrfgwas.pipeline.plan import GroupPlan, TraitsAndSites, key_of
from mrfgwas.pipeline.quality import Quality
from mrfgwas.settings import Settings
from mrfgwas.traits.adjust import adjust_traits

log = logging.getLogger(__name__)

Value = TypeVar("Value")


def prepare_group(
    settings: Settings,
    cohort: Cohort,
    name: str,
    quality: Quality,
    store: Store,
    journal: Journal,
    check_room: Callable[[], None],
) -> GroupPlan:
    """`check_room` is called before a mixed model is fitted."""
    filtered = quality.groups[name]
    traits_key, sites = adjusted_group(settings, cohort, name, quality, store, journal)
    step_keys = {}

    def once(
        step: str, names: tuple[str, ...], kind: type[Value], compute: Callable[[], Value]
    ) -> Value:
        step_keys[step] = key_of(step, traits_key, settings, names)
        return journal.once(store, step_keys[step], kind, compute)

    prepared = prepare(sites.dataset(store, filtered, settings.seed), settings, once, check_room)
    _log_screen(prepared.screen, filtered.n_variants)
    return GroupPlan(filtered, traits_key, step_keys, Size.of(prepared))


def adjusted_group(
    settings: Settings, cohort: Cohort, name: str, quality: Quality, store: Store, journal: Journal
) -> tuple[str, TraitsAndSites]:
    """One group's traits after its covariates and PCs, with the key of their checkpoint."""
    filtered, rows = quality.groups[name], cohort.groups[name]
    genotypes = store.require(filtered.calls_key, PackedGenotypes)
    traits, covariates = cohort.traits.iloc[rows], cohort.covariates.iloc[rows]
    if settings.pcs:
        components = journal.once(
            store,
            make_key("components", filtered.calls_key, settings.pcs, settings.seed),
            np.ndarray,
            lambda: principal_components(genotypes, settings.pcs, derive_seed(settings.seed, "pc")),
        )
        names = [f"genotype PC{number + 1}" for number in range(components.shape[1])]
        covariates = pd.concat([covariates, pd.DataFrame(components, traits.index, names)], axis=1)

    def adjust() -> TraitsAndSites:
        adjusted = adjust_traits(
            traits.to_numpy(float),
            covariates.to_numpy(float),
            settings.transform,
            sample_names=list(cohort.ids["IID"].iloc[rows]),
            trait_names=list(traits),
            covariate_names=list(covariates),
        )
        check_gaps(adjusted, list(traits), genotypes)
        variants = store.require(filtered.variants_key, pd.DataFrame)
        contig_of, non_autosomes = _contig_codes(quality.contigs)
        position = variants["POS"].to_numpy(np.int64)
        contig = np.where(
            position == 0, UNPLACED, variants["CHROM"].map(contig_of).to_numpy(np.int64)
        )
        forced = variants["FORCED"].to_numpy(bool)
        present = {name: code for name, code in non_autosomes.items() if code in contig}
        return TraitsAndSites(
            adjusted, quality.sex[rows], contig, position, forced, contig_of, present
        )

    tables = [(list(table), table.to_numpy(float)) for table in (traits, covariates)]
    key = make_key("traits", filtered.calls_key, tables, settings.transform, settings.seed)
    return key, journal.once(store, key, TraitsAndSites, adjust)


def save_genes(inputs: Inputs, quality: Quality, store: Store) -> str | None:
    """So that merging needs none of the input files."""
    if inputs.genes is None:
        return None
    if not inputs.source.is_surveyed:  # so the first check saw only the start of each file
        keys = (group.variants_key for group in quality.groups.values())
        variants = pd.concat(store.require(key, pd.DataFrame) for key in keys)
        check_fit(inputs.genes, variants["CHROM"], variants["POS"])
    store.save("genes-catalogue", inputs.genes)
    return "genes-catalogue"


def _contig_codes(meaning_of: Mapping[str, str]) -> tuple[dict[str, int], dict[str, int]]:
    """A code for each CHROM as written, and those of the sex chromosomes and MT."""
    placed = dict.fromkeys(name for name in meaning_of.values() if name != contigs.UNPLACED)
    codes = {name: code for code, name in enumerate(placed)}
    others = {name: codes[name] for name in contigs.SEX_AND_MITOCHONDRIAL if name in codes}
    return {written: codes.get(name, UNPLACED) for written, name in meaning_of.items()}, others


def _log_screen(screen: Screen, n_variants: int) -> None:
    if screen.penalty is None:
        log.info(f"The forest sees all {n_variants:,} variants")
    else:
        log.info(
            f"The pre-screen kept {len(screen.rows):,} of {n_variants:,} variants "
            f"({screen.n_active:,} chosen by the LASSO, {screen.n_partners:,} added by the tests)"
        )
