"""Hold a command to its share of the machine."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from mrfgwas.execution.budget import Budget, resolve_budget
from mrfgwas.parallel import use_threads
from mrfgwas.settings import Settings
from mrfgwas.version import __version__

log = logging.getLogger(__name__)


@contextmanager
def within_budget(settings: Settings) -> Iterator[Budget]:
    budget = resolve_budget(settings.threads, settings.memory)
    log.info("mrfgwas %s with %s", __version__, budget)
    with use_threads(budget.threads):
        yield budget
