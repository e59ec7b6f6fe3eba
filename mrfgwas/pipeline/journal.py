"""What a run said and what its stages cost, kept whole across interruptions."""

import logging
import re
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mrfgwas.errors import InputError, printable
from mrfgwas.execution.store import Store
from mrfgwas.settings import ONE_GROUP

log = logging.getLogger(__name__)

Value = TypeVar("Value")

# These speak of the process, not of the data, so a resumed run does not repeat them.
_PASSING_LOGGERS = ("mrfgwas.compute.jit", "mrfgwas.execution")


class Message(NamedTuple):
    level: int
    text: str
    source: str
    group: str = ""

    @property
    def shown(self) -> str:
        """A warning names its group, since it is often read alone."""
        is_named = not self.group or self.level < logging.WARNING
        return self.text if is_named else _in_group(self.group, self.text)


def _in_group(group: str, text: str) -> str:
    is_named = re.search(rf"[Gg]roup '?{re.escape(group)}(?!\w)", text)
    return text if is_named else f"Group {group}: {text}"


class Cost(NamedTuple):
    stage: str
    group: str | None
    seconds: float
    cpu_seconds: float
    peak_mib: int  # of the process, by the end of the stage


@contextmanager
def timed(stage: str, group: str | None, costs: list[Cost]) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak_mib = peak // (2**20 if sys.platform == "darwin" else 2**10)
    costs.append(
        Cost(stage, group, time.perf_counter() - wall, time.process_time() - cpu, peak_mib)
    )


def with_notes(kind: Any) -> Any:
    """The type of a stage's checkpoint: its value, what it said, and what it cost."""
    return tuple[kind, list[Message], Cost]


@dataclass
class Journal:
    messages: list[Message] = field(default_factory=list)
    costs: list[Cost] = field(default_factory=list)
    group: str | None = None  # the one being worked on

    @property
    def warnings(self) -> list[str]:
        texts = (message.shown for message in self.messages if message.level >= logging.WARNING)
        return list(dict.fromkeys(texts))

    def write(self, path: Path) -> None:
        lines = (
            f"{'Warning: ' * (message.level >= logging.WARNING)}{printable(message.shown)}\n"
            for message in self.messages
        )
        path.write_text("".join(lines), "utf-8", errors="backslashreplace")

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Write down all that the package logs."""
        logger, handler = logging.getLogger("mrfgwas"), _Listener(self)
        level = logger.level
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        logger.handlers.insert(0, handler)  # first, so that the others show the group too
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    @contextmanager
    def about(self, group: str, work: str) -> Iterator[None]:
        if group != ONE_GROUP:
            log.info("Group %s: %s", group, work)
        self.group = group
        try:
            yield
        except InputError as error:
            if group != ONE_GROUP:
                error.args = (_in_group(group, str(error)),)
            raise
        finally:
            self.group = None

    def once(
        self,
        store: Store,
        key: str,
        kind: type[Value],
        compute: Callable[[], Value],
        is_whole: Callable[[Value], bool] = lambda value: True,
    ) -> Value:
        """Compute and checkpoint a stage, or load it and repeat what it said at the time."""
        stage = key.partition("-")[0]
        saved = store.load(key, with_notes(kind))
        if saved is not None and is_whole(saved[0]):
            value, messages, cost = saved
            log.info("Resuming with the saved %s stage", stage)
            for message in messages:
                logging.getLogger(message.source).log(message.level, "%s", message.text)
            self.costs.append(cost)
            return value
        first = len(self.messages)
        with timed(stage, self.group, self.costs):
            value = compute()
        said = [m for m in self.messages[first:] if not m.source.startswith(_PASSING_LOGGERS)]
        store.save(key, (value, said, self.costs[-1]))
        return value


class _Listener(logging.Handler):
    def __init__(self, journal: Journal) -> None:
        super().__init__(logging.INFO)
        self.journal = journal

    def emit(self, record: logging.LogRecord) -> None:
        group = None if self.journal.group == ONE_GROUP else self.journal.group
        message = Message(record.levelno, record.getMessage(), record.name, group or "")
        self.journal.messages.append(message)
        record.msg, record.args = message.shown, ()
