"""The bytes of a plain, gzipped or zstd file. Damage and a missing end are errors."""

import os
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import zstandard

from mrfgwas.errors import InputError, suggest
from mrfgwas.parallel import thread_map

FETCH_AGAIN = "Copy or download it again."

_GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_BGZF_HEADER_BYTES = 18
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_BGZF_BLOCKS_A_TASK = 16  # about 1 MiB of text
_PLAIN_READ = 2**20
_COMPRESSED_READ = 2**14  # small, since genotypes can swell a thousandfold


def damaged(path: Path, cause: str, line: int | None = None) -> InputError:
    return InputError(f"the file is cut short or damaged: {cause}. {FETCH_AGAIN}", path, line)


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a regular file that is not empty."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a folder or a pipe. Give a file, which is read twice.", path)
        if not status.st_size:
            raise InputError(f"the file is empty. {FETCH_AGAIN}", path)
        file = path.open("rb")
    except FileNotFoundError:
        near = suggest(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"there is no such file.{near}", path) from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.", path) from None
    with file:
        yield file


def read_pieces(path: Path) -> Iterator[bytes]:
    """Yield the content in pieces of any length. Its first bytes tell the compression."""
    with opened(path) as file:
        start = file.read(_BGZF_HEADER_BYTES)
        file.seek(0)
        try:
            if _is_bgzf(start):
                _check_bgzf_end(file, path)
                yield from thread_map(_inflate_blocks, _bgzf_blocks(file))
            elif start.startswith(_GZIP_MAGIC):
                yield from _inflate_frames(file, lambda: zlib.decompressobj(wbits=31))
            elif start.startswith(_ZSTD_MAGIC):
                yield from _inflate_frames(file, zstandard.ZstdDecompressor().decompressobj)
            else:
                yield from iter(lambda: file.read(_PLAIN_READ), b"")
        except EOFError:
            raise damaged(path, "the compressed data end early") from None
        except (zlib.error, zstandard.ZstdError):
            raise damaged(path, "it cannot be decompressed") from None


def _is_bgzf(header: bytes) -> bool:
    return header[:4] == _BGZF_END[:4] and header[10:16] == _BGZF_END[10:16]


def _check_bgzf_end(file: BinaryIO, path: Path) -> None:
    """A file cut between two blocks is still valid gzip; only this marker shows the cut."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - len(_BGZF_END)))
    if file.read() != _BGZF_END:
        raise damaged(path, "bgzip's end-of-file marker is missing")
    file.seek(0)


def _bgzf_blocks(file: BinaryIO) -> Iterator[list[bytes]]:
    blocks = []
    while header := file.read(_BGZF_HEADER_BYTES):
        size = int.from_bytes(header[16:], "little") + 1
        if not _is_bgzf(header) or size < len(_BGZF_END):
            raise zlib.error
        blocks.append(header + file.read(size - len(header)))
        if len(blocks) == _BGZF_BLOCKS_A_TASK:
            yield blocks
            blocks = []
    yield blocks


def _inflate_blocks(blocks: list[bytes]) -> bytes:
    return b"".join([zlib.decompress(block, wbits=31, bufsize=2**16) for block in blocks])


def _inflate_frames(file: BinaryIO, new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    decompressor = new_decompressor()
    while compressed := file.read(_COMPRESSED_READ):
        while compressed:
            if decompressor.eof:
                decompressor = new_decompressor()
            yield decompressor.decompress(compressed)
            compressed = decompressor.unused_data if decompressor.eof else b""
    if not decompressor.eof:
        raise EOFError
