"""What a run will cost, from the sizes of its inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, log2

from mrfgwas.errors import InputError
from mrfgwas.execution.budget import MIB, Budget
from mrfgwas.genotypes.matrix import row_bytes
from mrfgwas.settings import Settings


@dataclass(frozen=True)
class Estimate:
    """Wall time in seconds at the given number of threads; the peak of memory; space on disk."""

    prepare_seconds: float
    task_seconds: float  # all trees and permutations together
    merge_seconds: float
    tree_seconds: tuple[float, ...]  # of one tree, in each group
    permutation_seconds: tuple[float, ...]
    longest_task_seconds: float
    memory_mib: int
    task_memory_mib: int
    disk_mib: int

    def of_task(self, group: int, trees: range | None) -> float:
        """The seconds of a batch of trees, or else of one permutation."""
        return len(trees) * self.tree_seconds[group] if trees else self.permutation_seconds[group]

    @property
    def seconds(self) -> float:
        return self.prepare_seconds + self.task_seconds + self.merge_seconds

    def __str__(self) -> str:
        return (
            f"about {format_duration(self.seconds)}, {self.memory_mib:,} MiB of memory "
            f"and {self.disk_mib:,} MiB of disk"
        )


def estimate(
    n_samples: Sequence[int], n_variants: int, n_traits: int, settings: Settings, threads: int
) -> Estimate:
    """`n_samples` has a count for each group."""
    calls = sum(n_samples) * n_variants
    screened = n_variants if settings.prescreen == "none" else min(n_variants, 1000)
    candidates = settings.mtry * screened if settings.mtry < 1 else settings.mtry
    depth = settings.max_depth or log2(max(n_samples))
    forest = 2e-9 * settings.trees * sum(n_samples) * candidates * depth
    screen = 1e-9 * calls * (10 + n_traits)
    packed = sum(map(row_bytes, n_samples)) * n_variants / MIB
    return Estimate(
        prepare_seconds=3 + (5e-9 * calls + screen) / threads,
        task_seconds=(forest + settings.permutations * (screen + forest)) / threads,
        merge_seconds=3 + 2e-5 * n_variants * len(n_samples),
        memory_mib=ceil(400 + 2 * packed + n_variants * len(n_samples) / 1000),
        task_memory_mib=ceil(400 + packed),
        tree_seconds=tuple(forest / settings.trees * n / sum(n_samples) for n in n_samples),
        permutation_seconds=tuple((forest + screen) * n / sum(n_samples) for n in n_samples),
        longest_task_seconds=forest + screen,
        disk_mib=ceil(2 + packed + n_variants * len(n_samples) / 4000),
    )


def check_memory(needed_mib: int, budget: Budget) -> None:
    """Refuse a run that the system would kill part of the way through."""
    if needed_mib > budget.memory_mib:
        raise InputError(
            f"this run needs about {needed_mib:,} MiB of memory, but has "
            f"{budget.memory_mib:,} MiB ({budget.memory_origin}). Give the job more memory, or "
            "analyse fewer variants (--extract, --chr) or samples (--keep). "
            f"--memory {needed_mib} starts it regardless"
        )


def format_duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
