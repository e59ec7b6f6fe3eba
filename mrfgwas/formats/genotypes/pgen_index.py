"""The header of a pgen file: what pgenlib reads but does not tell."""

from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Bytes, Flags
from mrfgwas.compute.parallel import spans
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes.streams import damaged

_MAGIC = b"\x6c\x1b"
_FIXED_RECORD_TYPES = {0x02: 0, 0x03: 0x40, 0x04: 0xC0}
_STANDARD, _WITH_EXTENSIONS = 0x10, 0x11
_VARIANTS_A_BLOCK = 2**16
_MULTIALLELIC_BIT, _DOSAGE_BITS = 0x08, 0x60
_ALL_REFS_KNOWN, _SOME_REFS_KNOWN = 1, 3


class PgenIndex(NamedTuple):
    n_variants: int
    n_samples: int
    has_dosages: bool
    has_multiallelic_calls: bool
    ref_known: Flags  # false where PLINK only guessed REF, as it does from a bim file


def read_index(file: BinaryIO, path: Path) -> PgenIndex:
    """Also checks that the file is as long as its records."""
    size = path.stat().st_size

    def take(length: int) -> Bytes:
        if length > size - file.tell():
            raise damaged(path, "its header is incomplete")
        return np.frombuffer(file.read(length), dtype=np.uint8)

    magic, mode = take(2).tobytes(), int(take(1)[0])
    if magic != _MAGIC or mode not in (*_FIXED_RECORD_TYPES, _STANDARD, _WITH_EXTENSIONS):
        message = "this does not begin like a standard pgen file. If it is one, write it again"
        raise InputError(f"{message} with plink2 --make-pgen.", path)
    (n_variants, n_samples), control = take(8).view("<u4").tolist(), int(take(1)[0])
    if not 0 < n_variants <= size or control & 8:
        raise damaged(path, "its header is invalid")
    indexed = mode not in _FIXED_RECORD_TYPES
    blocks = spans(n_variants, _VARIANTS_A_BLOCK)
    end = int(take(8 * len(blocks)).view("<u8")[0]) if indexed else size
    types = _FIXED_RECORD_TYPES.get(mode, 0)
    ref_known = np.full(n_variants, control >> 6 == _ALL_REFS_KNOWN)
    for rows in blocks:
        count = rows.stop - rows.start
        if indexed:
            in_block = int(np.bitwise_or.reduce(take(count if control & 4 else -(-count // 2))))
            types |= in_block if control & 4 else (in_block | in_block >> 4) & 15
            width = 1 + (control & 3)
            lengths = take(count * width).reshape(count, width)
            end += int(lengths.sum(axis=0, dtype=np.int64) @ 256 ** np.arange(width))
            take(count * (control >> 4 & 3))  # allele counts
        if control >> 6 == _SOME_REFS_KNOWN:
            ref_known[rows] = np.unpackbits(~take(-(-count // 8)), count=count, bitorder="little")
    if end > size or (end < size and mode == _STANDARD):
        raise damaged(path, f"expected {end:,} bytes but found {size:,}")
    flags = bool(types & _DOSAGE_BITS), bool(types & _MULTIALLELIC_BIT)
    return PgenIndex(n_variants, n_samples, *flags, ref_known)
