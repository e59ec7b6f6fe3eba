"""A prepared run: where its checkpoints are, and which tasks remain."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from mrfgwas.analysis import Dataset
from mrfgwas.compute.arrays import Flags, Ints
from mrfgwas.errors import InputError
from mrfgwas.execution.estimate import Estimate, Workload, estimate
from mrfgwas.execution.store import Store
from mrfgwas.formats.atomic import with_suffix
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.pipeline.journal import Journal, with_notes
from mrfgwas.pipeline.quality import Filtered, Quality
from mrfgwas.settings import ONE_GROUP, Settings
from mrfgwas.traits.adjust import AdjustedTraits

Value = TypeVar("Value")


@dataclass(frozen=True)
class TraitsAndSites:
    """A dataset without its genotypes, which are saved apart so that new traits can reuse them."""

    traits: AdjustedTraits
    contig: Ints
    position: Ints
    forced: Flags

    def dataset(self, genotypes: PackedGenotypes, seed: int) -> Dataset:
        return Dataset(genotypes, self.traits, self.contig, self.position, self.forced, seed)


@dataclass(frozen=True)
class GroupPlan:
    filtered: Filtered
    traits_key: str
    scan_key: str
    screen_key: str
    genes_key: str | None


@dataclass(frozen=True)
class Task:
    """A batch of trees, or one permutation. Its result depends on nothing but its key."""

    key: str
    group: str
    trees: range | None = None
    permutation: int | None = None

    @property
    def label(self) -> str:
        where = "" if self.group == ONE_GROUP else f" of group {self.group}"
        if self.trees is not None:
            return f"trees {self.trees.start + 1}-{self.trees.stop}{where}"
        return f"permutation {(self.permutation or 0) + 1}{where}"


@dataclass(frozen=True)
class Plan:
    settings: Settings  # with absolute paths, since tasks may start in any folder
    quality: Quality
    groups: dict[str, GroupPlan]
    tasks: tuple[Task, ...]
    workload: Workload
    dropped_samples: pd.DataFrame
    manifest: dict[str, Any]  # the part that is known before the forest
    journal: Journal

    @property
    def store(self) -> Store:
        return work_store(self.settings.out)

    def estimate(self, threads: int) -> Estimate:
        return estimate(self.workload, self.settings, threads)

    def load(self, key: str, kind: type[Value]) -> Value:
        """A checkpoint that preparing, or a task, must have left."""
        return load_saved(self.store, key, kind)

    def load_stage(self, key: str, kind: type[Value]) -> Value:
        """As `load`, for what `Journal.once` saved."""
        return self.load(key, with_notes(kind))[0]

    def dataset(self, group: str) -> Dataset:
        keys = self.groups[group]
        genotypes = self.load(keys.filtered.calls_key, PackedGenotypes)
        return self.load_stage(keys.traits_key, TraitsAndSites).dataset(
            genotypes, self.settings.seed
        )

    def remove_superseded(self) -> None:
        """Free the space of genotypes that an earlier QC left. Other checkpoints are small."""
        keys = [*self.quality.keys, *(group.genes_key or "" for group in self.groups.values())]
        for label in ("calls", "variants", "excluded", "genes"):
            self.store.keep_only(keys, label)


def work_store(prefix: Path) -> Store:
    return Store(with_suffix(prefix, "work"))


def load_saved(store: Store, key: str, kind: type[Value]) -> Value:
    value = store.load(key, kind)
    if value is None:
        raise InputError(
            "this checkpoint is missing or damaged. Repeat the `run` or `plan` command, which "
            "redoes only what is lacking.",
            store.path(key),
        )
    return value
