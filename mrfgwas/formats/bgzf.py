"""Write BGZF, the gzip of small blocks that tabix can index (SAM specification, section 4.1)."""

import struct
from collections.abc import Iterable
from pathlib import Path

import deflate

from mrfgwas.compute.parallel import spans, thread_map

_BLOCK_TEXT = 0xFF00  # leaves room in 64 KiB for text that does not shrink
_HEADER = bytes.fromhex("1f8b08040000000000ff060042430200")
_NO_TEXT = b"\x03\x00"  # readers know the last block by its very bytes
_LEVEL = 4


def write_bgzf(pieces: Iterable[bytes], path: Path) -> None:
    with path.open("wb") as file:
        for piece in pieces:
            texts = (piece[span] for span in spans(len(piece), _BLOCK_TEXT))
            file.writelines(thread_map(_block, texts))
        file.write(_block(b""))


def _block(text: bytes) -> bytes:
    body = deflate.deflate_compress(text, _LEVEL) if text else _NO_TEXT
    tail = struct.pack("<II", deflate.crc32(text), len(text))
    size = len(_HEADER) + 2 + len(body) + len(tail)
    return b"".join([_HEADER, struct.pack("<H", size - 1), body, tail])
