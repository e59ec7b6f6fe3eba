"""Hold a command to its share of the machine."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from mrfgwas.compute.parallel import use_threads
from mrfgwas.execution.budget import Budget, resolve_budget
from mrfgwas.execution.estimate import Workload, check_workload, estimate
from mrfgwas.settings import Settings
from mrfgwas.version import __version__

log = logging.getLogger(__name__)


@contextmanager
def within_budget(settings: Settings) -> Iterator[Budget]:
    budget = resolve_budget(settings.threads, settings.memory)
    log.info("mrfgwas %s with %s", __version__, budget)
    with use_threads(budget.threads):
        yield budget


def watch_memory(work: Workload, settings: Settings, budget: Budget) -> Callable[[int, int], None]:
    """A check for QC to call as it goes, since only QC can tell how many variants will stay.

    It refuses the run once those kept so far cannot fit, and projects the need from their share.
    """

    def needed_mib(n_kept: int) -> int:
        return estimate(replace(work, n_kept=n_kept), settings, budget.threads).memory_mib

    def watch(n_read: int, n_kept: int) -> None:
        if needed_mib(n_kept) > budget.memory_mib:
            projected = max(n_kept, n_kept * work.n_read // max(n_read, 1))
            check_workload(replace(work, n_kept=projected), settings, budget)

    if needed_mib(0) > budget.memory_mib:
        check_workload(work, settings, budget)
    return watch
