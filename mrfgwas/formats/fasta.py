"""Bases of a reference genome. One pass needs no index, and suits any compression."""

from collections.abc import Callable, Iterator
from pathlib import Path

from mrfgwas.errors import InputError
from mrfgwas.formats.text.reading import read_blocks


def read_sequences(path: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytearray]]:
    """Yield each contig's name and, if it is wanted, its bases."""
    name, bases, keep = None, bytearray(), False
    for is_title, text in _pieces(path):
        if is_title:
            if name is not None:
                yield name, bases
            name = (text.decode(errors="replace").split() or [""])[0]
            bases, keep = bytearray(), wanted(name)
        elif keep:
            bases += text.translate(None, b"\r\n ")
        elif name is None and text.strip(b"\xef\xbb\xbf\r\n "):
            break
    if name is None:
        raise InputError("this is not FASTA, which starts with >. Give the genome's file.", path)
    yield name, bases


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
