"""All of a group's variants that pass the filters, pruned or not, with their places."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from mrfgwas.compute.arrays import Flags, Ints
from mrfgwas.genotypes.matrix import PackedGenotypes

UNPLACED = -1  # in place of a contig's code


@dataclass(frozen=True)
class Stretch:
    """Some variants of one contig."""

    number: Ints  # a kept variant's row; pruned ones are numbered on from the last row
    position: Ints
    genotypes: PackedGenotypes

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """In order of position."""
        number = np.concatenate([part.number for part in parts])
        position = np.concatenate([part.position for part in parts])
        genotypes = PackedGenotypes.concatenate([part.genotypes for part in parts])
        return cls(number, position, genotypes).take(np.lexsort((number, position)))

    def take(self, rows: Ints | Flags) -> Self:
        calls = self.genotypes.take_variants(rows)
        return type(self)(self.number[rows], self.position[rows], calls)


# Yields the pruned variants of a contig from one position to another, both included.
PrunedVariants: TypeAlias = Callable[[int, int, int], Iterator[Stretch]]


def nothing_pruned(contig: int, low: int, high: int) -> Iterator[Stretch]:
    return iter(())


@dataclass(frozen=True)
class Genome:
    genotypes: PackedGenotypes  # of the variants that pruning kept, missing calls included
    contig: Ints  # a code for each, or UNPLACED
    position: Ints
    pruned: PrunedVariants = nothing_pruned

    def kept(self, rows: Ints) -> Stretch:
        return Stretch(rows, self.position[rows], self.genotypes.take_variants(rows))

    def around(self, contig: int, position: int, kb: float) -> Stretch:
        """Every variant within `kb` of a place on a contig."""
        low, high = (int(position + side * min(1000.0 * kb, 2.0**60)) for side in (-1, 1))
        near = (self.contig == contig) & (self.position >= low) & (self.position <= high)
        return Stretch.joined([self.kept(np.flatnonzero(near)), *self.pruned(contig, low, high)])
