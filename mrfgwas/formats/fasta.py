"""Bases of a reference genome. One pass needs no index, and suits any compression."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from mrfgwas.errors import InputError
from mrfgwas.formats.text.reading import read_blocks

_CHROMOSOME = re.compile(r"\bchromosome:? (\w+)(?:,|$)|\b(mitochondrion),")


def chromosome_in(title: str) -> str | None:
    """NCBI names a sequence by its accession, and says in the title which chromosome it is."""
    match = _CHROMOSOME.search(title)
    return match and (match[1] or "MT")


def read_sequences(path: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytearray]]:
    """Yield each contig's title, whose first word is its name, and the bases of a wanted one."""
    title, bases, keep = None, bytearray(), False
    for is_title, text in _pieces(path):
        if is_title:
            if title is not None:
                yield title, bases
            title = text.decode(errors="replace").strip()
            bases, keep = bytearray(), wanted(title)
        elif keep:
            bases += text.translate(None, b"\r\n ")
        elif title is None and text.strip(b"\xef\xbb\xbf\r\n "):
            break
    if title is None:
        raise InputError("this is not FASTA, which starts with >. Give the genome's file.", path)
    yield title, bases


def _pieces(path: Path) -> Iterator[tuple[bool, bytes]]:
    """Whole title lines, without their >, and the runs of bases between them."""
    unfinished = b""
    for block in read_blocks(path):
        bases, *records = (unfinished + block).split(b">")
        unfinished = b""
        yield False, bases
        title = b""
        for record in records:
            rest, newline, bases = record.partition(b"\n")
            title += b">" + rest  # a title may hold further > signs
            if newline:
                yield True, title[1:]
                yield False, bases
                title = b""
        unfinished = title[:1000]
