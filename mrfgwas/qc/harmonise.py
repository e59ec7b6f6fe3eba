"""Tell which allele of a variant in one cohort is which in another."""

from typing import NamedTuple

import pandas as pd

# Above this, the minor allele of one cohort is too often the major one of another.
CLEAR_FREQUENCY = 0.4

_BASES = frozenset("ACGT")
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_FEWEST_WITNESSES, _MOST_FLIPPED = 20, 0.01
_MOST_WITNESSES = 5000


class Alleles(NamedTuple):
    a1: str
    a2: str
    frequency: float  # of A1

    @property
    def names(self) -> tuple[str, str]:
        return self.a1.upper(), self.a2.upper()

    @property
    def complements(self) -> tuple[str, str]:
        return self.names[0].translate(_COMPLEMENT), self.names[1].translate(_COMPLEMENT)

    @property
    def are_bases(self) -> bool:
        return len(_BASES.intersection(self.names)) == 2

    @property
    def are_palindromic(self) -> bool:
        return self.are_bases and self.complements == self.names[::-1]

    @property
    def are_codes(self) -> bool:
        """Such as 1 and 2, which one file may give out differently from another."""
        first, second = self.names
        return first == second or {first, second} == {"A", "B"} or (first + second).isdigit()


class Match(NamedTuple):
    is_swapped: bool | None  # whether their A1 is our A2; None if that cannot be told
    remark: str = ""


def match_alleles(ours: Alleles, theirs: Alleles, on_one_strand: bool) -> Match | None:
    """None if they are different variants. `on_one_strand` comes from `share_strand`."""
    by_name = _swapped(ours.names, theirs.names)
    if ours.are_codes or theirs.are_codes:
        if not all(each.are_codes or each.are_bases for each in (ours, theirs)):
            return None
        return _weighed("coded alleles", by_name, ours, theirs)
    if by_name is not None and ours.are_palindromic:
        kind = "/".join(sorted(ours.names))
        return _weighed(kind, by_name if on_one_strand else None, ours, theirs)
    if by_name is not None:
        return Match(by_name)
    flipped = _swapped(ours.complements, theirs.names) if ours.are_bases else None
    return None if flipped is None else Match(flipped, "other strand")


def share_strand(pairs: pd.DataFrame) -> bool:
    """Whether two cohorts write next to all SNPs on the same strand.

    Each row has A1 and A2 of a site in one cohort, and then in the other.
    """
    same = flipped = 0
    for a1, a2, b1, b2 in pairs.iloc[:: len(pairs) // _MOST_WITNESSES + 1].to_numpy(str):
        ours, theirs = Alleles(a1, a2, 0), Alleles(b1, b2, 0)
        if ours.are_bases and not ours.are_palindromic:
            same += set(ours.names) == set(theirs.names)
            flipped += set(ours.complements) == set(theirs.names)
    return same >= _FEWEST_WITNESSES and flipped <= _MOST_FLIPPED * same


def _swapped(ours: tuple[str, str], theirs: tuple[str, str]) -> bool | None:
    return ours != theirs if set(ours) == set(theirs) and ours[0] != ours[1] else None


def _weighed(kind: str, by_name: bool | None, ours: Alleles, theirs: Alleles) -> Match:
    """Neither names nor frequencies are certain here, so they must not disagree."""
    by_frequency = None
    if all(min(f, 1 - f) < CLEAR_FREQUENCY for f in (ours.frequency, theirs.frequency)):
        by_frequency = (ours.frequency < 0.5) != (theirs.frequency < 0.5)
    if by_name is None and by_frequency is None:
        return Match(None, f"{kind} with a frequency near one half")
    if by_name is None:
        return Match(by_frequency, f"{kind} matched by frequency")
    if by_frequency in (None, by_name):
        return Match(by_name, f"{kind} matched by name")
    return Match(None, f"{kind} whose names and frequencies disagree")
