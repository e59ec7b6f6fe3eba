"""The CPU time and memory of one group's analysis, from its size.

The constants were measured on an AMD EPYC with AVX2. `python -m benchmarks.estimates` compares
the result with real runs.
"""

from math import ceil, log2, sqrt
from typing import NamedTuple, Self

from mrfgwas.analysis.steps import Prepared, keeps_all
from mrfgwas.association.pair_scan import count_pairs, first_level, tile_side
from mrfgwas.association.pair_scan_kernel import COLUMNS_AT_ONCE, PRODUCTS
from mrfgwas.association.relatedness import MOST_EXACT_WORK
from mrfgwas.forest.residuals import MOST_RESIDUALS
from mrfgwas.genotypes import kinship
from mrfgwas.genotypes.matrix import row_bytes
from mrfgwas.lasso.features import MOST_HELD
from mrfgwas.settings import Settings

# CPU seconds.
START_SECONDS = 2.5  # imports and kernels
REPORT_SECONDS = 3.0  # the plots of one group
_TEST_VARIANT = 2e-6  # its p-values
_PRODUCT = 1.6e-11  # one call times one column
_DENSE_PRODUCT = 3e-11  # one multiplication and addition in float32
_DECOMPOSE = 1e-10  # a kinship, for each cubed sample
_VARIANCE_UPDATES = 6e-8  # all of them, for each sample and squared trait
_DESCENT = 1.3e-5  # the LASSO's path, for each sample and padded trait
_SPLIT = 8e-12  # one sample, candidate and padded trait, at one level of a tree
_LEVEL = 3e-9  # the rest of a level, with its PVIM, while the traits fit in the cache
_WHITEN = 3e-10  # a node under the paper's rule, for each cubed trait
_SUBTRACT = 6e-9  # one residual, between two rounds
_REWHITEN = 2e-10  # the same, for each trait
_PAIR_SUM = 4.5e-12  # the pair scan's first pass, for each pair, sample and padded trait
_PAIR_SCORE = 1.5e-9  # the same, for each pair and padded trait
_PAIR_COLUMN = 3e-8  # its second pass, for each product and sample

_PANEL = 16  # traits are padded to whole vectors
_CLASS_COST = 64  # finding a sample's class costs a split as much as this many traits
_MOST_SLOWDOWN = 5  # of a level, once every row of traits comes from main memory
_LASSO_PASSES = 10  # over the genome, counting each fold's own
_PC_COLUMNS = 640  # twenty iterations of two products
_ACTIVE = 500  # the LASSO's own choice cannot be known beforehand; assume this many
_NEWCOMERS = 1024  # variants that a fit holds as floats besides the active ones
_NULL_DESCENT = 0.1  # on permuted traits the path ends after a few steps
_NULLS_KEPT = 5000  # PVIMs of each permutation
_CONTIGS = 23  # likewise


class Size(NamedTuple):
    n_samples: int
    n_variants: int
    n_traits: int
    n_covariates: int
    is_mixed: bool

    @classmethod
    def of(cls, prepared: Prepared) -> Self:
        traits, n_variants = prepared.dataset.traits, prepared.dataset.genotypes.n_variants
        n_samples, n_traits = traits.residuals.shape
        n_covariates = traits.basis.shape[1] - 1
        return cls(n_samples, n_variants, n_traits, n_covariates, prepared.background.is_mixed)


def format_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def _padded(n_columns: int) -> int:
    return ceil(n_columns / _PANEL) * _PANEL


class GroupCosts:
    def __init__(self, size: Size, settings: Settings) -> None:
        self.n_samples, self.n_variants, self.n_traits, self.n_covariates, self.is_mixed = size
        self.settings = settings
        self.call_bytes = row_bytes(size.n_samples) * size.n_variants
        self.is_dense = size.is_mixed and size.n_samples <= kinship.MOST_DENSE
        self.is_screened = not keeps_all(size.n_variants, settings)
        self.n_in_forest = size.n_variants
        if self.is_screened:
            chosen = max(settings.prescreen_min, min(_ACTIVE, settings.prescreen_max or _ACTIVE))
            self.n_in_forest = min(size.n_variants, chosen + settings.partners)
        self.n_in_bag = settings.sample_fraction * size.n_samples
        full_depth = log2(max(2, self.n_in_bag / settings.min_leaf))
        self.depth = min(settings.max_depth or full_depth, full_depth)

    @property
    def preparation_seconds(self) -> float:
        components = (
            bool(self.settings.pcs) * _PC_COLUMNS * _PRODUCT * self.n_samples * self.n_variants
        )
        return components + self._model_seconds() + self._selection_seconds(1)

    @property
    def permutation_seconds(self) -> float:
        selection = (self.is_screened or self.is_mixed) * self._selection_seconds(_NULL_DESCENT)
        return self.settings.trees * self.tree_seconds + selection

    @property
    def pair_seconds(self) -> float:
        n, width = self.n_samples, ceil((self.n_traits + 1) / COLUMNS_AT_ONCE) * COLUMNS_AT_ONCE
        column = n * (_PAIR_COLUMN + self.is_dense * _DENSE_PRODUCT * n)
        second = len(PRODUCTS) * first_level(self.n_variants) * column
        return count_pairs(self.n_variants) * (width * (_PAIR_SUM * n + _PAIR_SCORE) + second)

    @property
    def scans_pairs(self) -> bool:
        """Under `auto`, only if that costs no more than the rest of the run."""
        settings = self.settings
        if settings.pair_scan == "none" or self.n_variants < 2:
            return False
        rest = START_SECONDS + REPORT_SECONDS + self.preparation_seconds
        rest += (
            settings.trees * self.tree_seconds + settings.permutations * self.permutation_seconds
        )
        return settings.pair_scan == "all" or self.pair_seconds <= rest

    @property
    def model_bytes(self) -> float:
        """What a mixed model keeps, in memory and on disk."""
        return self.is_dense * 4 * _CONTIGS * self.n_samples**2

    def _model_seconds(self) -> float:
        n, n_used = self.n_samples, min(self.n_variants, kinship.MOST_VARIANTS)
        variances = _VARIANCE_UPDATES * n * self.n_traits**2
        if self.is_dense:
            work = n * n * self.n_variants
            exact = work if work <= MOST_EXACT_WORK else 0.04 * work
            return (
                _DENSE_PRODUCT * (n * n * n_used / 2 + exact)
                + _DECOMPOSE * _CONTIGS * n**3
                + variances
            )
        search = _DENSE_PRODUCT * n * n * min(n_used, kinship.SEARCH_VARIANTS) / 2
        return self.is_mixed * (search + _PRODUCT * _PC_COLUMNS * n * n_used + variances)

    def _selection_seconds(self, descent_share: float) -> float:
        """The tests and the pre-screen."""
        descent = descent_share * _DESCENT * self.n_samples * _padded(self.n_traits)
        return self._scan_seconds() + self._pass_seconds() + self.is_screened * descent

    def _scan_seconds(self) -> float:
        tests = 3 * _padded(self.n_traits + self.n_covariates)  # the dosage and its classes
        hubs = _padded(self.settings.hubs * self.n_traits) + 2 * _padded(self.settings.hubs)
        return self.n_variants * (_TEST_VARIANT + _PRODUCT * self.n_samples * (tests + hubs))

    def _pass_seconds(self) -> float:
        columns = _LASSO_PASSES * _padded(self.n_traits) + _padded(self.n_covariates)
        return self.is_screened * _PRODUCT * self.n_samples * self.n_variants * columns

    @property
    def tree_seconds(self) -> float:
        mtry = self.settings.mtry
        candidates = min(mtry if mtry >= 1 else mtry * self.n_in_forest, self.n_in_forest)
        whitening = (self.settings.split == "paper") * _WHITEN * 2**self.depth * self.n_traits**3
        width = _padded(self.n_traits)
        slowdown = min(max(1, sqrt(8 * self.n_samples * width / 2**20)), _MOST_SLOWDOWN)
        level = _SPLIT * candidates * (width + _CLASS_COST) + _LEVEL * width * slowdown
        one_round, n_rounds = self.n_in_bag * self.depth * level + whitening, self.settings.rounds
        residuals = self.n_samples * width * (_SUBTRACT + _REWHITEN * self.n_traits)
        return n_rounds * one_round + (n_rounds - 1) * residuals

    def working_bytes(self, threads: int) -> float:
        traits = 8 * 10 * (self.n_traits + self.n_covariates)  # float64, in several forms
        hubs = (
            4 * self.settings.hubs * self.n_traits * (4 + threads)
        )  # float32 products, and copies
        # Each running fit has its working set; all have residuals, which passes copy.
        fits = self.settings.cv_folds + 1
        held = min(_ACTIVE + _NEWCOMERS, MOST_HELD / self.n_samples)
        lasso = 4 * (held * min(threads, fits) + 16 * fits * self.n_traits)
        # The forest has the calls twice more: with the missing ones filled in, and by sample.
        forest = self.n_in_forest / 4 * 2
        if self.settings.rounds > 1:  # float64 residuals in three forms, the old and the new
            forest += threads * 48 * max(_padded(self.n_traits), MOST_RESIDUALS / self.n_samples)
        # Each thread holds a kinship in a few forms; a large cohort has its profiles instead.
        fitting = 16 * threads * self.n_samples if self.is_dense else 5 * kinship.SEARCH_VARIANTS
        fitting += min(self.n_variants, kinship.MOST_VARIANTS) // 4  # a copy of the calls it uses
        # Each thread of the pair scan has a tile's calls as bytes, in five forms.
        pairs = self.scans_pairs * 5 * threads * min(tile_side(self.n_samples), self.n_variants)
        stages = max(hubs, pairs, self.is_screened * lasso, forest, self.is_mixed * fitting)
        return self.model_bytes + self.n_samples * (traits + stages)

    def result_bytes(self) -> float:
        """What the tasks leave: sums for the variants and pairs that trees use, and null PVIMs."""
        settings, n_grown = self.settings, self.settings.trees * self.settings.rounds
        n_splits = n_grown * 2**self.depth
        n_used = min(n_splits, self.n_in_forest * n_grown / 100)
        pairs = 20 * n_splits * self.depth / 2
        nulls = 8 * settings.permutations * min(n_splits, self.n_in_forest, _NULLS_KEPT)
        return 8 * n_used * (3 + self.n_traits) + pairs + nulls
