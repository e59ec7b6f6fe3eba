"""What a run will cost, from the sizes of its inputs.

The constants were measured on an AMD EPYC with AVX2. `python -m benchmarks.estimates` compares
the result with real runs.
"""

from dataclasses import dataclass, replace
from math import ceil
from typing import Self

from mrfgwas.analysis.costs import GroupCosts, Size
from mrfgwas.analysis.tasks import planned_ahead
from mrfgwas.errors import InputError
from mrfgwas.execution.budget import MIB, Budget
from mrfgwas.settings import GENOTYPE_OPTIONS, Settings

# CPU seconds.
_START = 2.5  # imports and kernels
_REPORT = 3.0  # the plots of one group
_READ_CALL = dict.fromkeys(GENOTYPE_OPTIONS, 5e-8) | {"bfile": 1e-9, "pfile": 3e-9, "bgen": 2e-8}
_READ_BYTE = 1e-9  # of the files, for their fingerprints
_READ_VARIANT = 3e-6
_READ_TRAIT = 3e-6  # one value of the trait table, with its adjustment
_WRITE_VARIANT = 1.4e-5  # its gene, its checkpoints and its row

# Bytes.
_PROGRAM = 400 * MIB  # Python, its libraries, the kernels and the plots
_THREAD = 16 * MIB  # blocks of variants on their way through QC
_ROW = 500  # of the variant table
_DISK_ROW = 280  # the same in checkpoints and results
_DISK_DROPPED = 30  # a gzipped row of the excluded table
_DISK_TRAIT = 32  # one value, adjusted in four ways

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
    is_mixed: tuple[bool, ...] | None = None  # for each group, once that is known

    def with_mixed_model(self, settings: Settings) -> Self:
        """If `auto` should choose one in every group."""
        return replace(self, is_mixed=(settings.mixed_model != "off",) * len(self.group_sizes))

    def sizes(self, settings: Settings) -> list[Size]:
        """Until it is known, `auto` counts as no mixed model."""
        is_mixed = self.is_mixed or [settings.mixed_model == "on"] * len(self.group_sizes)
        return [
            Size(n_samples, self.n_kept, self.n_traits, self.n_covariates + settings.pcs, mixed)
            for n_samples, mixed in zip(self.group_sizes, is_mixed, strict=True)
        ]


@dataclass(frozen=True)
class Estimate:
    """Wall time in seconds at the given number of threads; the peak of memory; space on disk."""

    prepare_seconds: float
    task_seconds: float  # of all tasks together
    merge_seconds: float
    longest_task_seconds: float
    n_tasks: int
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
    sizes = work.sizes(settings)
    groups = [GroupCosts(size, settings) for size in sizes]
    speed, n_rows = 1 + _THREAD_GAIN * (threads - 1), work.n_kept * len(groups)
    tasks = [
        task.cpu_seconds(group) / speed
        for size, group in zip(sizes, groups, strict=True)
        for task in planned_ahead(size, settings)
    ]
    preparation = sum(group.preparation_seconds for group in groups) / speed
    reading = _reading_seconds(work, settings, speed)

    fixed, calls = _PROGRAM + threads * _THREAD, [group.call_bytes for group in groups]
    analysis = max(group.call_bytes + group.working_bytes(threads) for group in groups)
    # QC holds the calls of every group; later stages map those of one at a time.
    memory = fixed + max(sum(calls), analysis) + _ROW * n_rows
    n_dropped = (work.n_read - work.n_kept) * len(groups)
    results = sum(group.result_bytes() for group in groups)
    disk = sum(calls) + results + _DISK_ROW * n_rows + _DISK_DROPPED * n_dropped
    disk += sum(calls) / max(work.n_kept, 1) * (work.n_read - work.n_kept)  # if all were pruned
    disk += (
        sum(group.model_bytes for group in groups)
        + 2 * MIB
        + _DISK_TRAIT * sum(work.group_sizes) * work.n_traits
    )
    return Estimate(
        prepare_seconds=_START + reading + preparation,
        task_seconds=sum(tasks),
        merge_seconds=_REPORT * len(groups) + _WRITE_VARIANT * n_rows,
        longest_task_seconds=max(tasks),
        n_tasks=len(tasks),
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
