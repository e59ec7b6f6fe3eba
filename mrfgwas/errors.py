"""The one error that users are meant to see, and help with wording it."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from os import PathLike

_CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class InputError(ValueError):
    """Bad input or usage. The message gives the cause and the remedy; the command exits with 2."""

    def __init__(
        self, message: str, path: str | PathLike[str] | None = None, line: int | None = None
    ) -> None:
        place = "" if path is None else f"{path}: " if line is None else f"{path}, line {line}: "
        super().__init__(place + message)


def printable(text: str) -> str:
    """Spell out control codes, so that users' text cannot steer a terminal."""
    return _CONTROL_CODES.sub(lambda code: f"\\x{ord(code[0]):02x}", text)


def first_few(names: Sequence[str], most: int = 5) -> str:
    """List the first names, and count the rest."""
    more = len(names) - most
    return ", ".join(names[:most]) + (f" and {more:,} more" if more > 0 else "")


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean …?" with the nearest known names, or "" when none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=3, cutoff=0.5)
    if not nearest:
        return ""
    return f" Did you mean {' or '.join(repr(by_folded[match]) for match in nearest)}?"
