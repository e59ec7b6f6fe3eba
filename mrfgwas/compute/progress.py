"""Progress of long stages. Nothing is shown unless a display is installed."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeAlias

Advance: TypeAlias = Callable[[int], None]
Display: TypeAlias = Callable[[str, int | None], AbstractContextManager[Advance]]

_display: ContextVar[Display | None] = ContextVar("display", default=None)


def no_progress(steps: int) -> None:
    """The `Advance` of callers that show nothing."""


@contextmanager
def use_display(display: Display | None) -> Iterator[None]:
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def track(description: str, total: int | None) -> Iterator[Advance]:
    """Yield a function to call with the steps just done. Only the outermost stage is shown."""
    display = _display.get()
    if display is None:
        yield no_progress
        return
    with display(description, total) as advance, use_display(None):
        yield advance
