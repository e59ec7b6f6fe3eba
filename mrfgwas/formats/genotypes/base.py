"""What the reader of each format offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Self

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes.calling import Decoded
from mrfgwas.genotypes.columns import SiteColumns, Texts
from mrfgwas.genotypes.matrix import PackedGenotypes

MULTIALLELIC = "multiallelic"
ONE_ALLELE = "no_alt"
POLYPLOID = "polyploid"

FROM_PROBABILITIES = "computed from the probabilities, as IMPUTE's INFO"
FROM_DOSAGES = "computed from the dosages, as MaCH's r2"

BATCH_BYTES = 2**22  # of packed calls
_CALLS_DECODED_AT_ONCE = 2**20


@dataclass(frozen=True)
class FileSites(SiteColumns):
    """The columns of a `VariantBlock` as plain arrays, which cost less than a frame to make."""

    info: Floats
    uncertain: Ints
    skip: Texts

    @classmethod
    def describe(cls, chrom: Texts, pos: Ints, ids: Texts, a1: Texts, a2: Texts) -> Self:
        """Also marks the sites that have not two alleles."""
        ref, skip = np.empty((2, len(pos)), dtype=object)
        ref[:] = skip[:] = ""
        alleles = "".join(a1.tolist())  # one quick search spares most files a test of each site
        if "." in alleles:
            skip[(a1 == ".") & (a2 != ".")] = ONE_ALLELE
        if "," in alleles:
            skip[["," in allele for allele in a1]] = MULTIALLELIC
        info, uncertain = np.full(len(pos), np.nan), np.zeros(len(pos), dtype=np.int64)
        return cls(chrom, pos, ids, a1, a2, ref, info, uncertain, skip)

    @classmethod
    def from_rows(cls, rows: Sequence[tuple[str, int, str, str, str]]) -> Self:
        chrom, pos, ids, a1, a2 = np.array(rows, dtype=object).T
        return cls.describe(chrom, pos.astype(np.int64), ids, a1, a2)

    def skipped(self) -> Flags:
        return self.skip.astype(np.bool_)

    def frame(self) -> pd.DataFrame:
        """Text stays as objects: pandas would check every string to make a "str" column."""
        columns = {
            name.upper(): pd.Series(values, dtype=values.dtype, copy=False)
            for name, values in vars(self).items()
        }
        return pd.DataFrame(columns, copy=False)


Batch = tuple[FileSites, PackedGenotypes]


class GenotypeFile(ABC):
    """One file or fileset. Its constructor makes every check that needs no full read."""

    files: list[Path]  # the first holds the calls
    samples: pd.DataFrame
    places: pd.DataFrame  # CHROM and POS of some variants
    is_surveyed = True  # whether `places` come from the whole file, or only from its start
    declared_contigs: Sequence[str] = ()  # by a header
    n_variants: int | None = None
    n_variants_guess: int
    score_origin: str | None = None  # where INFO comes from, in words for the log
    call_origin: str | None = None  # what the posterior filter judges
    hides_ploidy = False  # its dosages do not tell a haploid 1 from a heterozygote

    @abstractmethod
    def read(self, columns: Ints) -> Iterator[Batch]:
        """Stream all variants, with the calls of the samples in rising `columns`."""


def variants_per_batch(n_samples: int) -> int:
    return max(1, _CALLS_DECODED_AT_ONCE // max(n_samples, 128))


def finish_batch(sites: FileSites, decoded: Decoded) -> Batch:
    """A score that the file states stands; the computed one fills the gaps."""
    sites.skip[decoded.polyploid] = POLYPLOID
    analysed = ~sites.skipped()
    np.copyto(sites.info, decoded.info, where=np.isnan(sites.info) & analysed)
    sites.uncertain[:] = decoded.uncertain * analysed
    return sites, PackedGenotypes.from_calls(decoded.calls)


def import_reader(library: str, purpose: str, path: Path) -> ModuleType:
    try:
        return import_module(library)
    except ImportError:
        message = f"reading {purpose} needs {library}. Install it with: pip install {library}"
        raise InputError(message, path) from None
