"""Where variants lie, and what they are called."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Flags, Ints
from mrfgwas.genotypes.columns import SiteColumns, Texts


@dataclass(frozen=True)
class Sites(SiteColumns):
    @classmethod
    def named(cls, variants: pd.DataFrame) -> Self:
        """An unnamed variant is called chrom:pos:a2:a1, but a known reference allele goes first."""
        sites = cls(*(np.asarray(variants[field.name.upper()]) for field in fields(cls)))
        unnamed = (sites.id == ".") | (sites.id == "")
        ids = sites.id.copy()
        ids[unnamed] = [
            f"{chrom}:{pos}:{a1}:{a2}" if ref == a1 else f"{chrom}:{pos}:{a2}:{a1}"
            for chrom, pos, _, a1, a2, ref in zip(*vars(sites[unnamed]).values(), strict=True)
        ]
        return replace(sites, id=ids)

    def on_contig(self, test: Callable[[str], bool]) -> Flags:
        index, names = distinct(self.chrom)
        return np.array([test(name) for name in names], dtype=bool)[index]

    def among(self, ids: set[str]) -> Flags:
        if not ids:
            return np.zeros(len(self), dtype=bool)
        return np.fromiter(map(ids.__contains__, self.id), dtype=bool, count=len(self))

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name.upper(): column for name, column in vars(self).items()})


def distinct(texts: Texts) -> tuple[Ints, list[str]]:
    """`pd.factorize`, with a short cut for the usual block, in which all texts are the same."""
    if len(texts) and texts.tolist().count(texts[0]) == len(texts):
        return np.zeros(len(texts), dtype=np.intp), [texts[0]]
    index, values = pd.factorize(texts)
    return index, values.tolist()
