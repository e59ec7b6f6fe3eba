"""The parts of an analysis that can be spread over any number of nodes.

Each kind is one class. Its tasks' sizes are fixed, so that the order of sums, and so the result's
bytes, never depend on how a run is spread.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

from mrfgwas.analysis.costs import GroupCosts, Size
from mrfgwas.analysis.steps import Prepared
from mrfgwas.analysis.trees import FOREST_SETTINGS, GroupForest, forest_rows, null_importance
from mrfgwas.association.null_model import NullModel
from mrfgwas.compute.arrays import Ints
from mrfgwas.compute.parallel import spans
from mrfgwas.forest import ImportanceSums
from mrfgwas.inference.null_importance import NullImportance
from mrfgwas.settings import Settings

# The merged results of the kinds that have been run.
Merged: TypeAlias = Mapping[type["Task"], Any]

_ROUNDS_PER_TASK = 100  # of all its trees together


class Workbench:
    """A prepared group, and what its tasks share. Threads may use it at once."""

    def __init__(self, prepared: Prepared, n_groups: int = 1) -> None:
        self.prepared, self.n_groups, self.size = prepared, n_groups, Size.of(prepared)
        self._forest: GroupForest | None = None
        self._lock = threading.Lock()

    @cached_property
    def pair_model(self) -> NullModel:
        return self.prepared.scan.pair_model(self.prepared.background)

    def forest(self, added: tuple[int, ...]) -> GroupForest:
        with self._lock:
            if self._forest is None or self._forest.added != added:
                self._forest = GroupForest(self.prepared, added)
            return self._forest

    def release_forest(self) -> None:
        self._forest = None


@dataclass(frozen=True)
class Task(ABC):
    """Its result depends only on the dataset, its own fields, and the settings that it names."""

    stage: ClassVar[str]  # in the manifest's costs
    prefix: ClassVar[str]  # of its checkpoints
    title: ClassVar[str]  # of its progress bar
    settings: ClassVar[tuple[str, ...]]
    result_type: ClassVar[type]

    @classmethod
    @abstractmethod
    def plan(cls, size: Size, settings: Settings, merged: Merged) -> list[Self]:
        """`merged` is empty where tasks are planned ahead, for a job array or an estimate."""

    @property
    @abstractmethod
    def label(self) -> str: ...

    @abstractmethod
    def cpu_seconds(self, costs: GroupCosts) -> float: ...

    @abstractmethod
    def run(self, bench: Workbench) -> Any: ...

    @classmethod
    @abstractmethod
    def merge(cls, bench: Workbench, tasks: Sequence[Self], results: Sequence[Any]) -> Any: ...


class Grown(NamedTuple):
    rows: Ints  # the forest's variants
    sums: ImportanceSums


@dataclass(frozen=True)
class TreeBatch(Task):
    stage, prefix, title = "forest", "trees", "Trees"
    settings, result_type = FOREST_SETTINGS, ImportanceSums

    trees: range
    added: tuple[int, ...] = ()  # variants that join the forest after the pre-screen

    @classmethod
    def plan(cls, size: Size, settings: Settings, merged: Merged) -> list[Self]:
        batches = spans(settings.trees, max(1, _ROUNDS_PER_TASK // settings.rounds))
        return [cls(range(batch.start, batch.stop)) for batch in batches]

    @property
    def label(self) -> str:
        return f"trees {self.trees.start + 1}-{self.trees.stop}"

    def cpu_seconds(self, costs: GroupCosts) -> float:
        return len(self.trees) * costs.tree_seconds

    def run(self, bench: Workbench) -> ImportanceSums:
        return bench.forest(self.added).grow(self.trees)

    @classmethod
    def merge(cls, bench: Workbench, tasks: Sequence[Self], results: Sequence[Any]) -> Grown:
        return Grown(forest_rows(bench.prepared, tasks[0].added), ImportanceSums.combine(results))


@dataclass(frozen=True)
class Permutation(Task):
    stage, prefix, title = "permutations", "permutation", "Permutations"
    settings, result_type = (*FOREST_SETTINGS, "trees"), NullImportance

    number: int

    @classmethod
    def plan(cls, size: Size, settings: Settings, merged: Merged) -> list[Self]:
        return [cls(number) for number in range(settings.permutations)]

    @property
    def label(self) -> str:
        return f"permutation {self.number + 1}"

    def cpu_seconds(self, costs: GroupCosts) -> float:
        return costs.permutation_seconds

    def run(self, bench: Workbench) -> NullImportance:
        bench.release_forest()  # a permutation builds its own, as large
        return null_importance(bench.prepared, self.number)

    @classmethod
    def merge(
        cls, bench: Workbench, tasks: Sequence[Self], results: Sequence[Any]
    ) -> list[NullImportance]:
        return list(results)


# In the order in which they run. A kind may plan by the results of those before it.
KINDS: tuple[type[Task], ...] = (TreeBatch, Permutation)


def planned_ahead(size: Size, settings: Settings) -> list[Task]:
    return [task for kind in KINDS for task in kind.plan(size, settings, {})]
