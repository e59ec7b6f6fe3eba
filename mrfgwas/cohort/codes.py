"""Numbers that stand for a missing value: those that the user names, and those that look it."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.errors import first_few

# Surveys, biobanks and statistics packages use these for "no answer", "not asked" and the like.
_REPEATED_DIGITS = [
    int(digit * length) for digit in "6789" for length in range(2, 8) if (digit, length) != ("6", 2)
]
_NINES = [10**length - less for length in range(2, 7) for less in (0.1, 0.01, 2, 3, 4)]
_USUAL_CODES = np.array(
    [
        *(*range(-13, 1), 7, 8, 9, 9.9, 9.99, -9.9, -9.99, -121, -313, -818, -32767, -32768),
        *(sign * code for code in _REPEATED_DIGITS + _NINES for sign in (1, -1)),
    ]
).round(2)
_FAR = 3  # standard deviations, or for a repeated value the usual steps between the outer values
_REPEATS = 3
_OUTER_VALUES = 10
_MANY_VALUES = 5


@dataclass(frozen=True)
class NamedCodes:
    """The codes of --missing-values. `COLUMN=CODE` holds for that column alone."""

    pairs: tuple[tuple[str, str], ...]  # column, or "" for all; code

    @classmethod
    def parse(cls, items: Iterable[str]) -> "NamedCodes":
        parts = (part.rpartition("=") for item in items for part in item.split(","))
        return cls(tuple((name.strip(), code.strip()) for name, _, code in parts if code.strip()))

    def of(self, column: str) -> list[str]:
        wanted = ("", column.casefold())
        return [code.casefold() for name, code in self.pairs if name.casefold() in wanted]


def codes_apart(values: Floats) -> list[float]:
    """The usual codes that lie clear of a column's other values."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_code = np.isin(distinct, _USUAL_CODES)
    if not (is_code[:1].any() or is_code[-1:].any()):
        return []
    plain = np.flatnonzero(~is_code | ((distinct == 0) & (len(distinct) <= _MANY_VALUES)))
    if len(plain) < 2:
        return []
    low, high = int(plain[0]), int(plain[-1]) + 1
    spread = float(np.repeat(distinct[low:high], counts[low:high]).std())

    def is_apart(code: int, outer: Floats) -> bool:
        gap, step = np.abs(outer - distinct[code]).min(), np.ptp(outer) / (len(outer) - 1)
        if gap > _FAR * spread and gap > step:
            return True
        # Heaps of zeros, and at the top of a scale, are ordinary.
        is_heap = counts[code] >= _REPEATS and (distinct[code] < 0 or (distinct[code] and gap >= 2))
        return bool(is_heap and gap >= _FAR * step)

    while high < len(distinct) and not is_apart(high, distinct[low:high][-_OUTER_VALUES:]):
        high += 1
    n_negative = int((distinct < 0).sum())
    are_refusals = 0 < n_negative <= low and _are_refusals(distinct, counts, n_negative)
    fewest_low = n_negative if are_refusals else 0
    while low > fewest_low and not is_apart(low - 1, distinct[low:high][:_OUTER_VALUES]):
        low -= 1
    return [*distinct[:low][::-1].tolist(), *distinct[high:].tolist()]


def _are_refusals(distinct: Floats, counts: Ints, n_negative: int) -> bool:
    """Whether negative codes, below counts or amounts, are more than the tail of those."""
    negative, amounts = distinct[:n_negative], distinct[n_negative:]
    if counts[:n_negative].max() < _MANY_VALUES:
        return False
    steps = np.diff([*negative, amounts[0]])
    has_gap = steps.max() > 1.5 * np.median(np.diff(amounts[:_OUTER_VALUES]))
    return bool(has_gap or (n_negative == 1 and len(amounts) >= _MANY_VALUES))


def spelled(codes: Iterable[float]) -> list[str]:
    return [f"{code:.10g}" for code in dict.fromkeys(codes)]


def describe_codes(found: dict[str, list[float]]) -> str:
    listed = [f"{' and '.join(spelled(codes))} in {name!r}" for name, codes in found.items()]
    return f"{first_few(listed)}: these lie apart from the other values, as codes for missing do"
