"""Lists of column names, as in `--pheno-name HDL,PC1-PC50`."""

import re
from collections.abc import Iterable, Sequence

from mrfgwas.errors import InputError, suggest
from mrfgwas.formats.text.table import name_key

_NUMBERED_RANGE = re.compile(r"(.*?)(\d{1,6})-(?:\1)?(\d{1,6})")


def find_name(asked: str, names: Sequence[str]) -> str | None:
    """The name as given, or else the only one that differs just in case and punctuation."""
    if asked in names:
        return asked
    for key in str.casefold, name_key:
        near = {name for name in names if key(name) == key(asked)}
        if len(near) == 1 and key(asked):
            return near.pop()
    return None


def select_names(items: Iterable[str], names: Sequence[str], flag: str, source: str) -> list[str]:
    """Resolve names, lists and ranges, in the order asked and without repeats."""
    chosen: list[str] = []
    for item in items:
        for part in [item] if item in names else filter(None, map(str.strip, item.split(","))):
            found = _resolve(part, names)
            if found is None:
                words = [_resolve(word, names) for word in part.split()]
                if not all(words):
                    raise unknown_name(part, names, flag, source)
                found = [name for word in words for name in word or []]
            chosen += found
    return list(dict.fromkeys(chosen))


def unknown_name(asked: str, names: Sequence[str], flag: str, source: str) -> InputError:
    ends = asked.split("-")
    if len(ends) == 2 and find_name(ends[0], names):
        asked = ends[1]
    listed = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
    hint = suggest(asked, names) or f" It has {listed or 'only IDs'}."
    return InputError(f"{flag} asks for {asked!r}, but there is no such column.{hint}", source)


def _resolve(part: str, names: Sequence[str]) -> list[str] | None:
    if part in names:
        return [part]
    if bounds := _NUMBERED_RANGE.fullmatch(part):
        # By number where possible: sorted columns run PC1, PC10, PC2.
        stem, first, last = bounds.groups()
        spelled = {name.casefold(): name for name in names}
        numbers = range(int(first), int(last) + 1)
        wanted = [f"{stem}{n:0{len(first)}}".casefold() for n in numbers]
        if wanted and all(name in spelled for name in wanted):
            return [spelled[name] for name in wanted]
    for dash in re.finditer("-", part):
        ends = [find_name(end.strip(), names) for end in (part[: dash.start()], part[dash.end() :])]
        if ends[0] and ends[1]:
            start, stop = sorted((names.index(ends[0]), names.index(ends[1])))
            return list(names[start : stop + 1])
    name = find_name(part, names)
    return None if name is None else [name]
