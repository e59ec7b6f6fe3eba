"""Trees and permutations: the part of a run that can be spread over any number of nodes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

from mrfgwas import analysis
from mrfgwas.compute.progress import track
from mrfgwas.forest import Forest, ImportanceSums
from mrfgwas.pipeline.journal import Cost, timed
from mrfgwas.pipeline.plan import Plan, Task
from mrfgwas.settings import ONE_GROUP


@dataclass(frozen=True)
class TaskResult:
    result: ImportanceSums | analysis.NullImportance
    cost: Cost


class Worker:
    """Runs tasks of one group, and loads what they share only once. It takes no lock."""

    def __init__(self, plan: Plan, group: str) -> None:
        self.plan, self.group = plan, group

    @cached_property
    def _dataset(self) -> analysis.Dataset:
        return self.plan.dataset(self.group)

    @cached_property
    def _forest(self) -> Forest:
        screen = self.plan.load_stage(self.plan.groups[self.group].screen_key, analysis.Screen)
        return analysis.build_forest(self._dataset, screen, self.plan.settings)

    def run(self, task: Task) -> None:
        costs: list[Cost] = []
        result: ImportanceSums | analysis.NullImportance
        if task.permutation is not None:
            self.__dict__.pop("_forest", None)  # a permutation builds its own, as large
            with timed("permutations", task.group, costs):
                result = analysis.null_importance(
                    self._dataset, self.plan.settings, task.permutation
                )
        elif task.trees is not None:
            with timed("forest", task.group, costs):
                result = analysis.grow(self._dataset, self._forest, task.trees)
        self.plan.store.save(task.key, TaskResult(result, costs[0]))


def pending(plan: Plan, tasks: Iterable[Task] | None = None) -> list[Task]:
    """Those of the tasks, or of the whole plan, that have no intact checkpoint."""
    store = plan.store
    return [task for task in (plan.tasks if tasks is None else tasks) if not store.has(task.key)]


def run_task(plan: Plan, task: Task) -> None:
    """Safe to repeat, even while another process runs the same task."""
    run_tasks(plan, pending(plan, [task]))


def run_tasks(plan: Plan, tasks: Sequence[Task]) -> None:
    for group, of_group in groupby(tasks, lambda task: task.group):
        worker = Worker(plan, group)
        where = "" if group == ONE_GROUP else f", group {group}"
        for is_forest, alike in groupby(of_group, lambda task: task.permutation is None):
            batch = list(alike)
            with track(("Trees" if is_forest else "Permutations") + where, len(batch)) as advance:
                for task in batch:
                    worker.run(task)
                    advance(1)
