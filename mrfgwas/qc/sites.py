"""Where variants lie and what they are called, as plain arrays.

A data frame's overhead on each of a stream's blocks would cost more than the pruning does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mrfgwas.arrays import Flags, Ints

Texts: TypeAlias = NDArray[np.object_]


class Sites(NamedTuple):
    chrom: Texts
    pos: Ints
    id: Texts
    a1: Texts
    a2: Texts
    ref: Texts

    @classmethod
    def named(cls, variants: pd.DataFrame) -> Self:
        """An unnamed variant is called chrom:pos:a2:a1, but a known reference allele goes first."""
        sites = cls(*(np.asarray(variants[name.upper()]) for name in cls._fields))
        unnamed = (sites.id == ".") | (sites.id == "")
        ids = sites.id.copy()
        ids[unnamed] = [
            f"{chrom}:{pos}:{a1}:{a2}" if ref == a1 else f"{chrom}:{pos}:{a2}:{a1}"
            for chrom, pos, _, a1, a2, ref in zip(*sites.take(unnamed), strict=True)
        ]
        return sites._replace(id=ids)

    @classmethod
    def concatenate(cls, parts: Sequence["Sites"]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: Flags) -> Self:
        rows = np.flatnonzero(chosen)
        return type(self)(*(column[rows] for column in self))

    def on_contig(self, test: Callable[[str], bool]) -> Flags:
        index, names = distinct(self.chrom)
        return np.array([test(name) for name in names], dtype=bool)[index]

    def among(self, ids: set[str]) -> Flags:
        if not ids:
            return np.zeros(len(self.id), dtype=bool)
        return np.fromiter(map(ids.__contains__, self.id), dtype=bool, count=len(self.id))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name.upper(): column for name, column in self._asdict().items()})


def distinct(texts: Texts) -> tuple[Ints, list[str]]:
    """`pd.factorize`, with a short cut for the usual block, in which all texts are the same."""
    if len(texts) and texts.tolist().count(texts[0]) == len(texts):
        return np.zeros(len(texts), dtype=np.intp), [texts[0]]
    index, values = pd.factorize(texts)
    return index, values.tolist()
