"""The bytes of a genotype file. bgzip's blocks are unpacked in parallel, and must all be there."""

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import deflate

from mrfgwas.compute.parallel import thread_map
from mrfgwas.errors import InputError, suggest
from mrfgwas.formats.text.reading import read_blocks

FETCH_AGAIN = "Copy or make it again."

_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_HEADER_BYTES = 18
_BGZF_LARGEST_TEXT = 2**16
_BGZF_BLOCKS_A_TASK = 16
_PROBE_BYTES = 2**18


def damaged(path: Path, cause: str, line: int | None = None) -> InputError:
    return InputError(f"the file is cut short or damaged: {cause}. {FETCH_AGAIN}", path, line)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a regular file that is not empty."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a folder or a pipe. Give a file, as it is read twice.", path)
        if not status.st_size:
            raise InputError(f"the file is empty. {FETCH_AGAIN}", path)
        file = path.open("rb")
    except FileNotFoundError:
        kin = (other.name for other in path.parent.glob("*") if other.suffix == path.suffix)
        raise InputError(
            f"no such file.{suggest(path.name, kin) or ' Check the path.'}", path
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot read this ({error.strerror}). Give a readable file.", path
        ) from None
    with file:
        yield file


def read_pieces(path: Path) -> Iterator[bytes]:
    """Yield the unpacked content in pieces of any length."""
    with opened(path) as file:
        if not _is_bgzf(file.read(_BGZF_HEADER_BYTES)):
            yield from read_blocks(path.absolute())  # there, "-" would mean standard input
            return
        # A file cut between two blocks is still valid gzip; only the marker shows the cut.
        file.seek(max(0, file.seek(0, os.SEEK_END) - len(_BGZF_END)))
        if file.read() != _BGZF_END:
            raise damaged(path, "bgzip's end-of-file marker is missing")
        file.seek(0)
        try:
            yield from thread_map(_inflate, _bgzf_blocks(file))
        except (deflate.DeflateError, ValueError):
            raise damaged(path, "it cannot be decompressed") from None


def read_start(path: Path) -> bytes:
    """The first unpacked bytes, which tell the format."""
    return next(filter(None, read_pieces(path)), b"")


def unpacked_size(path: Path) -> int:
    """Exact for a plain file; for a gzipped one, judged from how its start unpacks."""
    with opened(path) as file:
        size, rest = path.stat().st_size, file.read(_PROBE_BYTES)
    n_probed, n_unpacked = len(rest), 0
    with suppress(zlib.error):
        while rest and n_unpacked < _PROBE_BYTES << 6:
            member = zlib.decompressobj(wbits=31)
            n_unpacked += len(member.decompress(rest, _PROBE_BYTES << 6))
            rest = member.unused_data or member.unconsumed_tail
    return size * n_unpacked // (n_probed - len(rest)) if n_unpacked else size


def _is_bgzf(header: bytes) -> bool:
    return header[:4] == _BGZF_END[:4] and header[10:16] == _BGZF_END[10:16]


def _bgzf_blocks(file: BinaryIO) -> Iterator[list[bytes]]:
    blocks = []
    while header := file.read(_BGZF_HEADER_BYTES):
        size = int.from_bytes(header[16:], "little") + 1
        if not _is_bgzf(header) or size < len(_BGZF_END):
            raise deflate.DeflateError
        blocks.append(header + file.read(size - len(header)))
        if len(blocks) == _BGZF_BLOCKS_A_TASK:
            yield blocks
            blocks = []
    yield blocks


def _inflate(blocks: list[bytes]) -> bytes:
    """libdeflate is about three times as fast as zlib on genotypes."""
    return b"".join([deflate.gzip_decompress(block, _BGZF_LARGEST_TEXT) for block in blocks])
