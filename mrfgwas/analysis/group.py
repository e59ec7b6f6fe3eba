"""One group's analysis from end to end. Commands, tests and benchmarks all go through this."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from mrfgwas.analysis.findings import Findings, conclude
from mrfgwas.analysis.steps import Dataset, prepare
from mrfgwas.analysis.tasks import KINDS, Merged, Task, Workbench
from mrfgwas.settings import Settings

# Gives the results of some tasks of one kind, wherever and whenever they were run.
ResultsOf: TypeAlias = Callable[[Sequence[Task]], Sequence[Any]]


def run_tasks(bench: Workbench, results_of: ResultsOf) -> Merged:
    merged: dict[type[Task], Any] = {}
    for kind in KINDS:
        tasks = kind.plan(bench.size, bench.prepared.settings, merged)
        merged[kind] = kind.merge(bench, tasks, results_of(tasks))
    return merged


def analyse(dataset: Dataset, settings: Settings, n_groups: int = 1) -> Findings:
    """The steps of a run without its checkpoints."""
    return finish(Workbench(prepare(dataset, settings), n_groups))


def finish(bench: Workbench) -> Findings:
    return conclude(bench, run_tasks(bench, lambda tasks: [task.run(bench) for task in tasks]))
