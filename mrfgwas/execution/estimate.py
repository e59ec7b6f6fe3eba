"""What a run will cost, from the sizes of its inputs.

The constants were measured on an AMD EPYC with AVX2. `python -m benchmarks.estimates` compares
the result with real runs.
"""

from dataclasses import dataclass
from math import ceil, log2, sqrt

from mrfgwas.errors import InputError
from mrfgwas.execution.budget import MIB, Budget
from mrfgwas.forest.residuals import MOST_RESIDUALS
from mrfgwas.genotypes.matrix import row_bytes
from mrfgwas.settings import GENOTYPE_OPTIONS, Settings

# CPU seconds.
_START = 2.5  # imports and kernels
_REPORT = 3.0  # the plots of one group
_READ_CALL = dict.fromkeys(GENOTYPE_OPTIONS, 5e-8) | {"bfile": 1e-9, "pfile": 3e-9, "bgen": 2e-8}
_READ_BYTE = 1e-9  # of the files, for their fingerprints
_READ_VARIANT = 3e-6
_READ_TRAIT = 3e-6  # one value of the trait table, with its adjustment
_TEST_VARIANT = 2e-6  # its p-values
_WRITE_VARIANT = 1.4e-5  # its gene, its checkpoints and its row
_PRODUCT = 1.6e-11  # one call times one column
_DESCENT = 1.3e-5  # the LASSO's path, for each sample and padded trait
_SPLIT = 8e-12  # one sample, candidate and padded trait, at one level of a tree
_LEVEL = 3e-9  # the rest of a level, with its PVIM, while the traits fit in the cache
_WHITEN = 3e-10  # a node under the paper's rule, for each cubed trait
_SUBTRACT = 6e-9  # one residual, between two rounds
_REWHITEN = 2e-10  # the same, for each trait

# Bytes.
_PROGRAM = 400 * MIB  # Python, its libraries, the kernels and the plots
_THREAD = 16 * MIB  # blocks of variants on their way through QC
_ROW = 500  # of the variant table
_DISK_ROW = 280  # the same in checkpoints and results
_DISK_DROPPED = 30  # a gzipped row of the excluded table
_DISK_TRAIT = 32  # one value, adjusted in four ways

_PANEL = 16  # traits are padded to whole vectors
_CLASS_COST = 64  # finding a sample's class costs a split as much as this many traits
_MOST_SLOWDOWN = 5  # of a level, once every row of traits comes from main memory
_LASSO_PASSES = 10  # over the genome, counting each fold's own
_PC_COLUMNS = 640  # twenty iterations of two products
_ACTIVE = 500  # the LASSO's own choice cannot be known beforehand; assume this many
_NEWCOMERS = 1024  # variants that a fit holds as floats besides the active ones
_NULL_DESCENT = 0.1  # on permuted traits the path ends after a few steps
_NULLS_KEPT = 5000  # PVIMs of each permutation
_THREAD_GAIN = 0.8  # of each thread after the first


@dataclass(frozen=True)
class Workload:
    group_sizes: tuple[int, ...]
    n_traits: int
    n_covariates: int
    n_read: int  # variants in the files
    n_kept: int  # after QC, in the group that has most
    n_genotyped: int  # samples in the files
    file_bytes: int


@dataclass(frozen=True)
class Estimate:
    """Wall time in seconds at the given number of threads; the peak of memory; space on disk."""

    prepare_seconds: float
    task_seconds: float  # all trees and permutations together
    merge_seconds: float
    tree_seconds: tuple[float, ...]  # of one tree, in each group
    permutation_seconds: tuple[float, ...]
    memory_mib: int
    task_memory_mib: int
    disk_mib: int

    @property
    def seconds(self) -> float:
        return self.prepare_seconds + self.task_seconds + self.merge_seconds

    def __str__(self) -> str:
        return (
            f"about {format_duration(self.seconds)}, {self.memory_mib:,} MiB of memory "
            f"and {self.disk_mib:,} MiB of disk"
        )


def estimate(work: Workload, settings: Settings, threads: int) -> Estimate:
    groups = [_Group(n_samples, work, settings) for n_samples in work.group_sizes]
    speed, n_rows = 1 + _THREAD_GAIN * (threads - 1), work.n_kept * len(groups)
    trees = tuple(group.tree_seconds() / speed for group in groups)
    selection = sum(group.selection_seconds(speed, 1) for group in groups)
    permutations = tuple(
        settings.trees * tree + group.is_screened * group.selection_seconds(speed, _NULL_DESCENT)
        for group, tree in zip(groups, trees, strict=True)
    )
    components = bool(settings.pcs) * _PC_COLUMNS * _PRODUCT * sum(work.group_sizes) * work.n_kept
    reading = _reading_seconds(work, settings, speed)

    fixed, calls = _PROGRAM + threads * _THREAD, [group.call_bytes for group in groups]
    analysis = max(group.call_bytes + group.working_bytes(threads) for group in groups)
    # QC holds the calls of every group; later stages map those of one at a time.
    memory = fixed + max(sum(calls), analysis) + _ROW * n_rows
    n_dropped = (work.n_read - work.n_kept) * len(groups)
    results = sum(group.result_bytes() for group in groups)
    disk = sum(calls) + results + _DISK_ROW * n_rows + _DISK_DROPPED * n_dropped
    disk += 2 * MIB + _DISK_TRAIT * sum(work.group_sizes) * work.n_traits
    return Estimate(
        prepare_seconds=_START + reading + components / speed + selection,
        task_seconds=settings.trees * sum(trees) + settings.permutations * sum(permutations),
        merge_seconds=_REPORT * len(groups) + _WRITE_VARIANT * n_rows,
        tree_seconds=trees,
        permutation_seconds=permutations,
        memory_mib=ceil((memory + results) / MIB),
        task_memory_mib=ceil((fixed + analysis + _ROW * work.n_kept) / MIB),
        disk_mib=ceil(disk / MIB),
    )


def check_memory(needed_mib: int, budget: Budget) -> None:
    """Refuse a run that the system would kill part of the way through."""
    if needed_mib > budget.memory_mib:
        raise InputError(
            f"this run needs about {needed_mib:,} MiB of memory, but has "
            f"{budget.memory_mib:,} MiB ({budget.memory_origin}). Give the job more memory, or "
            "use fewer --threads, variants (--extract, --chr) or samples (--keep). "
            f"--memory {needed_mib} starts it regardless"
        )


def format_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"


def _reading_seconds(work: Workload, settings: Settings, speed: float) -> float:
    per_call = next((_READ_CALL[name] for name in GENOTYPE_OPTIONS if getattr(settings, name)), 0)
    one_pass = work.n_read * (_READ_VARIANT + per_call * work.n_genotyped / speed)
    tables = _READ_TRAIT * sum(work.group_sizes) * work.n_traits
    return tables + _READ_BYTE * work.file_bytes + one_pass * (2 if settings.mind < 1 else 1)


def _padded(n_columns: int) -> int:
    return ceil(n_columns / _PANEL) * _PANEL


class _Group:
    """The CPU time and memory of one group's analysis."""

    def __init__(self, n_samples: int, work: Workload, settings: Settings) -> None:
        self.n_samples, self.n_variants, self.settings = n_samples, work.n_kept, settings
        self.call_bytes = row_bytes(n_samples) * work.n_kept
        self.n_traits, self.n_covariates = work.n_traits, work.n_covariates + settings.pcs
        self.is_screened = settings.prescreen != "none" and work.n_kept > settings.prescreen_min
        self.n_in_forest = work.n_kept
        if self.is_screened:
            chosen = max(settings.prescreen_min, min(_ACTIVE, settings.prescreen_max or _ACTIVE))
            self.n_in_forest = min(work.n_kept, chosen + settings.partners)
        self.n_in_bag = settings.sample_fraction * n_samples
        full_depth = log2(max(2, self.n_in_bag / settings.min_leaf))
        self.depth = min(settings.max_depth or full_depth, full_depth)

    def selection_seconds(self, speed: float, descent_share: float) -> float:
        """Wall time of the tests and the pre-screen, in which a fold is one thread's work."""
        descent = (
            self.is_screened * descent_share * _DESCENT * self.n_samples * _padded(self.n_traits)
        )
        passes = self._scan_seconds() + self._pass_seconds()
        return passes / speed + descent / min(speed, self.settings.cv_folds)

    def _scan_seconds(self) -> float:
        tests = 3 * _padded(self.n_traits + self.n_covariates)  # the dosage and its classes
        hubs = _padded(self.settings.hubs * self.n_traits) + 2 * _padded(self.settings.hubs)
        return self.n_variants * (_TEST_VARIANT + _PRODUCT * self.n_samples * (tests + hubs))

    def _pass_seconds(self) -> float:
        columns = _LASSO_PASSES * _padded(self.n_traits) + _padded(self.n_covariates)
        return self.is_screened * _PRODUCT * self.n_samples * self.n_variants * columns

    def tree_seconds(self) -> float:
        mtry = self.settings.mtry
        candidates = min(mtry if mtry >= 1 else mtry * self.n_in_forest, self.n_in_forest)
        whitening = (self.settings.split == "paper") * _WHITEN * 2**self.depth * self.n_traits**3
        width = _padded(self.n_traits)
        slowdown = min(max(1, sqrt(8 * self.n_samples * width / MIB)), _MOST_SLOWDOWN)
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
        lasso = 4 * ((_ACTIVE + _NEWCOMERS) * min(threads, fits) + 16 * fits * self.n_traits)
        # The forest has the calls twice more: with the missing ones filled in, and by sample.
        forest = self.n_in_forest / 4 * 2
        if self.settings.rounds > 1:  # float64 residuals in three forms, the old and the new
            forest += threads * 48 * max(_padded(self.n_traits), MOST_RESIDUALS / self.n_samples)
        return self.n_samples * (traits + max(hubs, self.is_screened * lasso, forest))

    def result_bytes(self) -> float:
        """What the tasks leave: sums for the variants and pairs that trees use, and null PVIMs."""
        settings, n_grown = self.settings, self.settings.trees * self.settings.rounds
        n_splits = n_grown * 2**self.depth
        n_used = min(n_splits, self.n_in_forest * n_grown / 100)
        pairs = 20 * n_splits * self.depth / 2
        nulls = 8 * settings.permutations * min(n_splits, self.n_in_forest, _NULLS_KEPT)
        return 8 * n_used * (3 + self.n_traits) + pairs + nulls
