"""Genotypes at 2 bits a call."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mrfgwas.compute.arrays import Bytes, Flags, Ints
from mrfgwas.genotypes import words
from mrfgwas.genotypes.words import Words

MISSING = 3
CALLS_PER_WORD = 32


def row_bytes(n_samples: int) -> int:
    """The length of one variant's row: whole 64-bit words, so that kernels can count bits."""
    return -(-n_samples // CALLS_PER_WORD) * 8


def _read_only(array: NDArray, dtype: DTypeLike) -> NDArray:
    # numba compiles apart for read-only arrays, such as memory maps. Passing only those halves it.
    view = np.ascontiguousarray(array, dtype=dtype).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True)
class PackedGenotypes:
    """One row a variant, four calls a byte, low bits first.

    A call is the number of A1 alleles (0, 1, 2) or `MISSING`. Rows are padded with `MISSING`.
    No method changes the calls, and one that has nothing to do may return the same memory.
    """

    packed: Bytes  # (n_variants, row_bytes(n_samples)), C order; may be a read-only memory map
    n_samples: int

    @classmethod
    def from_calls(cls, calls: Ints) -> Self:
        """Pack calls of shape (n_variants, n_samples)."""
        result = cls._empty(*calls.shape)
        words.pack(_read_only(calls, np.uint8), result.packed)
        return result

    @classmethod
    def concatenate(cls, blocks: Sequence["PackedGenotypes"]) -> Self:
        return cls(np.concatenate([block.packed for block in blocks]), blocks[0].n_samples)

    @classmethod
    def _empty(cls, n_variants: int, n_samples: int) -> Self:
        return cls(np.empty((n_variants, row_bytes(n_samples)), dtype=np.uint8), n_samples)

    @property
    def n_variants(self) -> int:
        return self.packed.shape[0]

    @property
    def words(self) -> Words:
        """The rows as read-only 64-bit words, for kernels."""
        return _read_only(self.packed, np.uint8).view(np.uint64)

    def calls(self) -> Bytes:
        """Unpack to (n_variants, n_samples): for a block or a few variants, never the genome."""
        calls = np.empty((self.n_variants, self.n_samples), dtype=np.uint8)
        words.unpack(_read_only(self.packed, np.uint8), calls)
        return calls

    def take_variants(self, rows: Ints | Flags | slice) -> Self:
        return type(self)(self.packed[rows], self.n_samples)

    def take_samples(self, columns: Ints | Flags) -> Self:
        """Choose samples in any order. Rising `columns` are several times faster."""
        chosen = np.arange(self.n_samples)[columns]  # checks the bounds, which kernels do not
        rising = (np.diff(chosen) > 0).all()
        if rising and len(chosen) == self.n_samples:
            return self
        result = self._empty(self.n_variants, len(chosen))
        copy = words.squeeze_samples if rising else words.gather_samples
        copy(self.words, chosen, result.packed.view(np.uint64))
        return result

    def class_counts(self) -> Ints:
        """How often each variant holds 0, 1, 2 and `MISSING`: (n_variants, 4)."""
        counts = np.empty((self.n_variants, 4), dtype=np.int64)
        words.count_classes(self.words, self.n_samples, counts)
        return counts

    def missing_by_sample(self) -> Ints:
        """How many calls each sample lacks."""
        counts = np.zeros(4 * self.packed.shape[1], dtype=np.int64)
        words.count_missing_by_sample(self.words, counts)
        return counts[: self.n_samples]

    def with_missing_filled(self) -> Self:
        """Replace each missing call by the variant's most common call (on a tie, the lowest)."""
        counts = self.class_counts()
        if not counts[:, MISSING].any():
            return self
        result = self._empty(self.n_variants, self.n_samples)
        commonest = counts[:, :MISSING].argmax(axis=1)
        words.fill_missing(self.words, self.n_samples, commonest, result.packed.view(np.uint64))
        return result

    def with_alleles_swapped(self, swap: Flags) -> Self:
        """Count the other allele in the variants that `swap` flags."""
        flags = _read_only(np.broadcast_to(swap, self.n_variants), np.bool_)
        result = self._empty(self.n_variants, self.n_samples)
        words.swap_alleles(self.words, flags, result.packed.view(np.uint64))
        return result
