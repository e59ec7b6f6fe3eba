"""The steps that look at the traits. A permutation repeats every one of them."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from mrfgwas.association.f_test import smallest
from mrfgwas.association.hubs import Linkage, choose_hubs
from mrfgwas.association.pairs import Interactions, interact_with_hubs
from mrfgwas.association.single import Associations, associate
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.seeds import derive_seed, random_stream
from mrfgwas.errors import InputError
from mrfgwas.forest import Forest, ForestParams, ImportanceSums
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.null_importance import NullImportance
from mrfgwas.lasso.screen import lasso_screen
from mrfgwas.settings import Settings
from mrfgwas.traits.adjust import AdjustedTraits

log = logging.getLogger(__name__)

_SCAN = ("hubs", "clump_r2", "clump_kb")
_SCREEN = (*_SCAN, "prescreen", "prescreen_min", "prescreen_max", "cv_folds", "partners", "loss")
_FOREST = (
    *_SCREEN,
    *("rounds", "mtry", "sample_fraction", "min_leaf", "max_depth"),
    *("split", "missing_calls", "shuffle"),
)
# Besides the dataset, each step's result depends on these settings alone.
STEP_SETTINGS = {
    "scan": _SCAN,
    "screen": _SCREEN,
    "grow": _FOREST,
    "null_importance": (*_FOREST, "trees"),
}


@dataclass(frozen=True)
class Dataset:
    """One group's data after QC."""

    genotypes: PackedGenotypes  # missing calls kept
    traits: AdjustedTraits
    contig: Ints  # a code for each variant's contig; negative if it is unplaced
    position: Ints
    forced: Flags  # variants that pass the pre-screen whatever their effect
    seed: int

    def linkage(self, settings: Settings) -> Linkage:
        return Linkage(
            self.genotypes, self.contig, self.position, settings.clump_r2, settings.clump_kb
        )


@dataclass(frozen=True)
class Scan:
    """The exact tests of all variants."""

    associations: Associations
    interactions: Interactions


@dataclass(frozen=True)
class Screen:
    rows: Ints  # the variants that the forest sees, rising
    n_active: int  # how many the LASSO chose by itself
    n_partners: int  # how many were added for an interaction or a non-additive effect
    penalty: float | None  # None without a LASSO
    converged: bool


def scan(dataset: Dataset, settings: Settings) -> Scan:
    tests = associate(dataset.genotypes, dataset.traits)
    # The correlation breaks ties among p-values too small to represent.
    order = np.lexsort((-tests.r2, np.fmin(tests.p_additive, tests.p_nonadditive)))
    linkage = dataset.linkage(settings)
    hubs = choose_hubs(linkage, order[~np.isnan(tests.r2[order])], settings.hubs)
    return Scan(tests, interact_with_hubs(linkage, dataset.traits, hubs))


def screen(dataset: Dataset, scanned: Scan, settings: Settings) -> Screen:
    """Choose the variants that the forest sees."""
    screened = _screen(dataset, scanned, settings)
    if not screened.converged:
        log.warning(
            "The LASSO did not converge, so the pre-screen's choice is approximate. "
            "Near-duplicate variants slow it most: prune them with --indep-pairwise"
        )
    if not len(screened.rows):
        raise InputError(
            "the LASSO kept no variant: no penalty predicted the traits better than their mean "
            "does, as happens when effects are weak. Set a floor such as --prescreen-min 500, or "
            "use --prescreen none."
        )
    return screened


def build_forest(dataset: Dataset, screened: Screen, settings: Settings) -> Forest:
    genotypes = dataset.genotypes
    if len(screened.rows) < genotypes.n_variants:
        genotypes = genotypes.take_variants(screened.rows)
    return forest_on(genotypes, dataset.traits, settings, dataset.seed)


def forest_on(
    features: PackedGenotypes | Floats, traits: AdjustedTraits, settings: Settings, seed: int
) -> Forest:
    """The forest that `settings` describe, on genotypes or floats (n_features, n_samples)."""
    if isinstance(features, PackedGenotypes) and settings.missing_calls == "fill":
        features = features.with_missing_filled()
    params = ForestParams(
        mtry=settings.mtry,
        sample_fraction=settings.sample_fraction,
        min_leaf=settings.min_leaf,
        max_depth=settings.max_depth,
        per_node_whitening=settings.split == "paper",
        exact_permutation=settings.shuffle == "exact",
        rounds=settings.rounds,
        whitened_splits=settings.split != "euclidean",
        whitened_loss=settings.loss == "whitened",
    )
    split_traits = traits.whitened if params.whitened_splits else traits.residuals
    loss_traits = _loss_traits(traits, settings)
    return Forest(features, split_traits, loss_traits, params, derive_seed(seed, "forest"))


def grow(dataset: Dataset, forest: Forest, trees: range) -> ImportanceSums:
    """Grow the numbered trees. The sums of several ranges can be combined."""
    return forest.importance(trees, pairs=True, by_trait=dataset.traits.standardised)


def null_importance(dataset: Dataset, settings: Settings, number: int) -> NullImportance:
    """Repeat the analysis on the numbered permutation of the traits.

    The pre-screen is repeated too. It picks variants that fit these very samples by chance, which
    raises their PVIM, so a null without it would be far too low.
    """
    seed = derive_seed(dataset.seed, "permutation", number)
    null = replace(dataset, traits=dataset.traits.permuted(random_stream(seed)), seed=seed)
    needs_scan = settings.partners and not _keeps_all(dataset, settings)
    screened = _screen(null, scan(null, settings) if needs_scan else None, settings)
    if not len(screened.rows):
        return NullImportance.from_pvim(np.empty(0))
    forest = build_forest(null, screened, settings)
    sums = forest.importance(range(settings.trees), pairs=False, by_trait=False)
    return NullImportance.from_pvim(sums.pvim)


def _keeps_all(dataset: Dataset, settings: Settings) -> bool:
    return settings.prescreen == "none" or dataset.genotypes.n_variants <= settings.prescreen_min


def _screen(dataset: Dataset, scanned: Scan | None, settings: Settings) -> Screen:
    if _keeps_all(dataset, settings):
        return Screen(np.arange(dataset.genotypes.n_variants), 0, 0, None, True)
    lasso = lasso_screen(
        dataset.genotypes,
        _loss_traits(dataset.traits, settings),
        dataset.traits.basis,
        folds=settings.cv_folds,
        at_least=settings.prescreen_min,
        at_most=settings.prescreen_max,
        seed=derive_seed(dataset.seed, "lasso"),
        whitened=settings.loss == "whitened",
    )
    kept = dataset.forced.copy()
    kept[lasso.kept] = True
    n_linear = np.count_nonzero(kept)
    if scanned is not None and settings.partners:
        kept[_missed_by_a_linear_screen(scanned, settings.partners)] = True
    n_partners = int(np.count_nonzero(kept) - n_linear)
    return Screen(np.flatnonzero(kept), lasso.n_active, n_partners, lasso.penalty, lasso.converged)


def _missed_by_a_linear_screen(scanned: Scan, most: int) -> Ints:
    """The hubs, their best partners, and variants with more than a chance non-additive effect."""
    p_nonadditive = scanned.associations.p_nonadditive
    partners = smallest(scanned.interactions.p, most, below=1.0)
    nonadditive = smallest(p_nonadditive, most, below=1 / len(p_nonadditive))
    return np.concatenate([scanned.interactions.hubs, partners, nonadditive])


def _loss_traits(traits: AdjustedTraits, settings: Settings) -> Floats:
    return traits.whitened if settings.loss == "whitened" else traits.residuals
