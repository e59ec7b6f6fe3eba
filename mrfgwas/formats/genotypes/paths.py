"""From the names that the user gave to the files of a run."""

import glob
import logging
import re
from collections.abc import Sequence
from pathlib import Path

from mrfgwas.errors import InputError
from mrfgwas.formats.contigs import chromosome_filter, contig_sort_key

log = logging.getLogger(__name__)

PLACEHOLDER = "{chr}"

# Narrow on purpose: beside chr1.bed there is often a chr1_pruned.bed or a chrAll.bed.
_CHROMOSOME = r"(?P<chr>(?i:(?:chr)?(?:\d+[a-dlr]?|[ivx]+|xy|[yzw]|mt?|par[12])))"


def expand(
    names: Sequence[Path], suffixes: Sequence[str] = (), chromosomes: Sequence[str] = ()
) -> list[Path]:
    """Replace {chr} by each chromosome that has a file and, if any are given, is wanted.

    With `suffixes`, names are prefixes of filesets, but one member's whole name will also do.
    """
    paths = []
    for name in names:
        if name.suffix in suffixes and not Path(f"{name}{suffixes[0]}").exists():
            name = name.with_suffix("")
        paths += _matches(name, suffixes, chromosomes) if PLACEHOLDER in str(name) else [name]
    seen = set()
    for path in paths:
        if path.absolute() in seen:
            raise InputError("this is given twice. Give each file once.", path)
        seen.add(path.absolute())
    return paths


def _matches(name: Path, suffixes: Sequence[str], chromosomes: Sequence[str]) -> list[Path]:
    first, *others = parts = str(name).split(PLACEHOLDER)
    pattern = re.escape(first) + _CHROMOSOME + "(?P=chr)".join(map(re.escape, others))
    found = set()
    for suffix in suffixes or [""]:  # any member counts, so that a lost one is noticed
        for path in glob.glob("*".join(map(glob.escape, parts)) + suffix):  # noqa: PTH207
            if match := re.fullmatch(pattern + re.escape(suffix), path):
                found.add(match["chr"])
    if chromosomes:
        found = set(filter(chromosome_filter(chromosomes), found))
    else:
        _warn_of_gaps(name, found)
    if not found:
        wanted = "a chromosome of --chr" if chromosomes else "a chromosome, such as 1 or X,"
        raise InputError(
            f"no file has this name with {wanted} in place of {PLACEHOLDER}. Check the name.",
            f"{name}{suffixes[0] if suffixes else ''}",
        )
    ordered = sorted(sorted(found), key=contig_sort_key)
    return [Path(str(name).replace(PLACEHOLDER, chromosome)) for chromosome in ordered]


def _warn_of_gaps(name: Path, found: set[str]) -> None:
    labels = (label.lower().removeprefix("chr") for label in found)
    numbers = {int(label) for label in labels if label.isdigit() and len(label) <= 2}
    if gaps := sorted(set(range(min(numbers, default=0), max(numbers, default=0))) - numbers):
        log.warning("%s has no file for chromosome %s", name, ", ".join(map(str, gaps)))
