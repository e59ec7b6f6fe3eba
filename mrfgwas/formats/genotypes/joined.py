"""The files of a run as one source of variants."""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.contigs import normalise_contig
from mrfgwas.formats.genotypes.base import BATCH_BYTES, Batch, FileSites, GenotypeFile
from mrfgwas.formats.genotypes.samples import label
from mrfgwas.formats.genotypes.scores import Scores
from mrfgwas.formats.genotypes.source import VariantBlock
from mrfgwas.genotypes.matrix import PackedGenotypes

log = logging.getLogger(__name__)

_ENOUGH_VARIANTS = 4096
_ALL_MISSING = 255


class JoinedFiles:
    """The samples are those of the first file. The others may list them in any order."""

    def __init__(self, parts: Sequence[GenotypeFile], scores: Scores) -> None:
        self._parts, self._scores = parts, scores
        self.samples = parts[0].samples
        own_files = dict.fromkeys(path for part in parts for path in part.files)
        self.files = [*own_files, *scores.paths]
        self.n_variants_guess = sum(part.n_variants_guess for part in parts)
        exact = all(part.n_variants is not None for part in parts)
        self.n_variants = self.n_variants_guess if exact else None
        self.is_surveyed = all(part.is_surveyed for part in parts)
        self._columns = [self._find_samples(part) for part in parts]

    def contig(self, name: str) -> str:
        return normalise_contig(name)

    def first_variants(self) -> pd.DataFrame:
        return pd.concat([part.places for part in self._parts], ignore_index=True)

    def possible_contigs(self) -> set[str] | None:
        contigs: set[str] = set()
        for part in self._parts:
            seen = set(part.places["CHROM"].unique())
            if part.is_surveyed:
                contigs |= seen
            elif seen <= set(part.declared_contigs):  # else the header is not to be trusted
                contigs.update(part.declared_contigs)
            else:
                return None
        return contigs

    def blocks(self, sample_index: Ints) -> Iterator[VariantBlock]:
        chosen = [columns[sample_index] for columns in self._columns]
        for part, columns in zip(self._parts, chosen, strict=True):
            self._check_present(part, sample_index[columns < 0])
        self._scores.start()
        for part, columns in zip(self._parts, chosen, strict=True):
            yield from self._blocks_of(part, columns)
        self._scores.review()

    def _blocks_of(self, part: GenotypeFile, columns: Ints) -> Iterator[VariantBlock]:
        contigs: set[str] = set()
        rising = np.sort(columns)
        order = np.searchsorted(rising, columns)
        for sites, genotypes in _gathered(part.read(rising)):
            genotypes.packed[sites.skipped()] = _ALL_MISSING
            self._scores.fill(sites)
            if part.hides_ploidy:
                contigs.update(sites.chrom)
            yield VariantBlock(sites.frame(), genotypes.take_samples(order))
        if {"X", "Y"} & set(map(normalise_contig, contigs)):
            log.warning(
                "%s has only DS on a sex chromosome, so a haploid dosage of 1 is read as a "
                "heterozygote. Give a file that also has GT, HDS or GP",
                part.files[0],
            )

    def _find_samples(self, part: GenotypeFile) -> Ints:
        """Where each sample of the run lies in this file, or -1."""
        ours, theirs = self.samples[["FID", "IID"]], part.samples[["FID", "IID"]]
        if ours.equals(theirs):
            return np.arange(len(ours))
        columns = pd.MultiIndex.from_frame(theirs).get_indexer(pd.MultiIndex.from_frame(ours))
        if n_extra := len(theirs) - np.count_nonzero(columns >= 0):
            log.warning(
                "%s has %d samples that %s lacks; they are left out",
                *(part.files[0], n_extra, self.files[0]),
            )
        return columns

    def _check_present(self, part: GenotypeFile, absent: Ints) -> None:
        if len(absent):
            some = self.samples.iloc[absent[:3]]
            names = ", ".join(repr(label(*ids)) for ids in zip(some.FID, some.IID, strict=True))
            raise InputError(
                f"it lacks {len(absent):,} of the samples of {self.files[0].name}, such as {names}."
                " Files are joined by variant, so each needs every analysed sample. Leave those "
                "out with --remove, or analyse this file apart.",
                part.files[0],
            )


def _gathered(batches: Iterable[Batch]) -> Iterator[Batch]:
    """Join small batches, since each block has a fixed cost for those who use it."""
    held: list[Batch] = []
    n_variants = n_bytes = 0
    for sites, genotypes in batches:
        held.append((sites, genotypes))
        n_variants += len(sites)
        n_bytes += genotypes.packed.nbytes
        if n_variants >= _ENOUGH_VARIANTS or 2 * n_bytes >= BATCH_BYTES:
            yield _concatenate(held)
            held, n_variants, n_bytes = [], 0, 0
    if held:
        yield _concatenate(held)


def _concatenate(batches: list[Batch]) -> Batch:
    if len(batches) == 1:
        return batches[0]
    sites, genotypes = zip(*batches, strict=True)
    return FileSites.concatenate(sites), PackedGenotypes.concatenate(genotypes)
