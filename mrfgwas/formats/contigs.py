"""Chromosome names. They are written as given, and normalised only to be matched."""

import re
from collections.abc import Callable, Iterable
from functools import cache, lru_cache

from mrfgwas.errors import InputError

UNPLACED = "0"
SEX_AND_MITOCHONDRIAL = ("X", "Y", "XY", "MT")  # PLINK numbers them on from the last autosome

_HUMAN_AUTOSOMES = 22
_HUMAN_CODES = {str(n): name for n, name in enumerate(SEX_AND_MITOCHONDRIAL, _HUMAN_AUTOSOMES + 1)}
_SYNONYMS = {"M": "MT", "MITO": "MT", "PAR1": "XY", "PAR2": "XY", ".": UNPLACED, "": UNPLACED}
_REFSEQ = {
    **{f"NC_{n:06}": str(name) for n, name in enumerate([*range(1, 23), "X", "Y"], 1)},  # human
    **{f"NC_{n:06}": str(name) for n, name in enumerate([*range(1, 20), "X", "Y"], 67)},  # mouse
    "NC_012920": "MT",
    "NC_005089": "MT",
}
_PREFIX = re.compile(r"^CHR(?:OMOSOME|OM)?[_ ]?(?=.)")
_RANGE = re.compile(r"(?:chr)?(\d{1,4})-(?:chr)?(\d{1,4})", re.IGNORECASE)


@lru_cache(maxsize=1 << 16)
def plain_contig(name: str) -> str:
    """One spelling for `chr1`, `01` and `NC_000001.11`. Numbers stay numbers."""
    plain = _PREFIX.sub("", name.strip().upper())
    if _is_number(plain):
        return str(int(plain))
    return _REFSEQ.get(plain.partition(".")[0]) or _SYNONYMS.get(plain, plain)


def normalise_contig(name: str) -> str:
    """`plain_contig`, with PLINK's human codes 23 to 26 as X, Y, XY and MT. "0" is unplaced."""
    plain = plain_contig(name)
    return _HUMAN_CODES.get(plain, plain)


def contig_sort_key(name: str) -> tuple[int, int, list[str], str]:
    """Numbers, then X, Y, XY and MT, then other names in natural order, then the unplaced."""
    plain = plain_contig(name)
    if plain == UNPLACED:
        return 3, 0, [], name
    if _is_number(plain):
        return 0, int(plain), [], name
    if plain in SEX_AND_MITOCHONDRIAL:
        return 1, SEX_AND_MITOCHONDRIAL.index(plain), [], name
    return 2, 0, natural_key(plain), name


def natural_key(name: str) -> list[str]:
    """Sorts "site2" before "site10"."""
    return [
        *(part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", name)),
        name,
    ]


def chromosome_filter(names: Iterable[str], present: Iterable[str] = ()) -> Callable[[str], bool]:
    """A test for the contigs of a list such as "1-22,X". An empty list passes every contig.

    23 means X unless the list, or the contigs known to be `present`, show another species.
    """
    wanted = {plain_contig(name) for item in names for name in _listed(item)}
    if not wanted:
        return lambda name: True
    seen = {plain_contig(name) for name in present}
    last_code = _HUMAN_AUTOSOMES + len(SEX_AND_MITOCHONDRIAL)
    many_autosomes = {"23", "X"} <= seen or any(
        _is_number(name) and int(name) > last_code for name in wanted | seen
    )
    normalise = plain_contig if many_autosomes else normalise_contig
    wanted = {normalise(name) for name in wanted}
    return cache(lambda name: normalise(name) in wanted)


def _listed(text: str) -> list[str]:
    names: list[str] = []
    for item in text.replace(",", " ").split():
        if bounds := _RANGE.fullmatch(item):
            first, last = map(int, bounds.groups())
            if first > last:
                raise InputError(f"--chr has the range {item}. Write it as {last}-{first}.")
            names += map(str, range(first, last + 1))
        else:
            names.append(item)
    return names


def _is_number(name: str) -> bool:
    return name.isascii() and name.isdigit() and len(name) < 10
