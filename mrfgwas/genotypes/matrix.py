"""Genotypes at 2 bits a call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrfgwas.arrays import Bytes, Ints

MISSING = 3
CALLS_PER_WORD = 32

_SHIFTS = np.array([0, 2, 4, 6], dtype=np.uint8)
_CALLS_OF_BYTE = (np.arange(256, dtype=np.uint8)[:, None] >> _SHIFTS) & 3


def row_bytes(n_samples: int) -> int:
    """The length of one variant's row: whole 64-bit words, so that kernels can count bits."""
    return -(-n_samples // CALLS_PER_WORD) * 8


@dataclass(frozen=True)
class PackedGenotypes:
    """One row a variant, four calls a byte, low bits first.

    A call is the number of A1 alleles (0, 1, 2) or `MISSING`. Rows are padded with `MISSING`.
    """

    packed: Bytes  # (n_variants, row_bytes(n_samples)), C order; may be a read-only memory map
    n_samples: int

    @classmethod
    def from_calls(cls, calls: Ints) -> Self:
        """Pack calls of shape (n_variants, n_samples)."""
        n_variants, n_samples = calls.shape
        padded = np.full((n_variants, 4 * row_bytes(n_samples)), MISSING, dtype=np.uint8)
        padded[:, :n_samples] = calls
        packed = padded[:, 0::4] | padded[:, 1::4] << 2 | padded[:, 2::4] << 4
        return cls(packed | padded[:, 3::4] << 6, n_samples)

    @classmethod
    def concatenate(cls, blocks: Sequence["PackedGenotypes"]) -> Self:
        return cls(np.concatenate([block.packed for block in blocks]), blocks[0].n_samples)

    @property
    def n_variants(self) -> int:
        return self.packed.shape[0]

    def calls(self) -> Bytes:
        """Unpack to (n_variants, n_samples): for a block or a few variants, never the genome."""
        unpacked = _CALLS_OF_BYTE[self.packed].reshape(self.n_variants, 4 * self.packed.shape[1])
        return unpacked[:, : self.n_samples]

    def take_variants(self, rows: Ints | slice) -> Self:
        return type(self)(self.packed[rows], self.n_samples)

    def take_samples(self, columns: Ints) -> Self:
        return self.from_calls(self.calls()[:, columns])

    def class_counts(self) -> Ints:
        """How often each variant holds 0, 1, 2 and `MISSING`: (n_variants, 4)."""
        calls = self.calls()
        return np.stack([(calls == code).sum(axis=1) for code in range(4)], axis=1)

    def with_missing_filled(self) -> Self:
        """Replace each missing call by the variant's most common call."""
        calls = self.calls()
        commonest = self.class_counts()[:, :MISSING].argmax(axis=1)
        return self.from_calls(np.where(calls == MISSING, commonest[:, None], calls))
