"""Tables of plain arrays. A data frame's overhead on every block costs more than pruning does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mrfgwas.compute.arrays import Flags, Ints

Texts: TypeAlias = NDArray[np.object_]


class Columns:
    """The base of dataclasses whose fields are arrays with one row for each variant."""

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, chosen: slice | Flags) -> Self:
        rows = chosen if isinstance(chosen, slice) else np.flatnonzero(chosen)
        return type(self)(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True)
class SiteColumns(Columns):
    """What the readers and QC both hold of a variant."""

    chrom: Texts
    pos: Ints
    id: Texts
    a1: Texts
    a2: Texts
    ref: Texts


def along_genome(contig: Ints, position: Ints, gap: int) -> Ints:
    """Places on one line, where contigs follow in the order of their codes, over `gap` apart."""
    return contig.astype(np.int64) * (int(position.max(initial=0)) + gap + 1) + position
