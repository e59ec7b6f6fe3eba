"""Find a finished run's signals among the variants of another cohort."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Bytes, Ints
from mrfgwas.formats.chromosome_set import match_contigs
from mrfgwas.formats.contigs import UNPLACED, plain_contig
from mrfgwas.formats.genotypes.source import GenotypeSource, VariantBlock
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.qc.filters import PASSED, VariantFilters, Verdicts
from mrfgwas.qc.harmonise import Alleles, match_alleles, share_strand
from mrfgwas.results.stored import Results
from mrfgwas.settings import Settings


class TappedSource:
    """A genotype source that keeps some variants as they stream past, whatever QC does to them."""

    def __init__(self, source: GenotypeSource, wanted: pd.DataFrame) -> None:
        unplaced = _is_unplaced(wanted)
        self._source = source
        self._positions, self._ids = wanted["POS"][~unplaced], wanted["ID"][unplaced]
        self._kept: list[VariantBlock] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def blocks(self, sample_index: Ints) -> Iterator[VariantBlock]:
        self._kept = []  # a file that is out of order is read twice
        for block in self._source.blocks(sample_index):
            variants = block.variants
            wanted = (variants["POS"].isin(self._positions) | variants["ID"].isin(self._ids)).values
            if wanted.any() or not self._kept:
                calls = block.genotypes.take_variants(wanted)
                self._kept.append(VariantBlock(variants[wanted], calls, block.sex))
            yield block

    def judged(self, settings: Settings) -> Verdicts:
        """By every filter but --maf: a signal may be rarer here, and still be tested."""
        block = VariantBlock(
            pd.concat([block.variants for block in self._kept], ignore_index=True),
            PackedGenotypes.concatenate([block.genotypes for block in self._kept]),
            self._kept[-1].sex,
        )
        return VariantFilters(self, settings.model_copy(update={"maf": 0.0})).judge(block)


class Counterpart(NamedTuple):
    chrom: str  # as this cohort writes it
    position: int
    calls: Bytes  # of the allele that the discovery counted
    remark: str


class Counterparts:
    """Of one group's samples, which are the `rows` of the cohort; `kept` is what its QC left."""

    def __init__(
        self,
        discovery: Results,
        found: Verdicts,
        rows: Ints,
        kept: pd.DataFrame,
        autosomes: int | None,
    ) -> None:
        self._found, self._genotypes = found, found.block.genotypes.take_samples(rows)
        sites, theirs = found.sites.frame(), discovery.variants
        contigs = set(map(plain_contig, {*kept["CHROM"].unique(), *sites["CHROM"]}))
        written = {*theirs["CHROM"].unique(), *discovery.credible["CHROM"]}
        self._contig_of = match_contigs(written, contigs, autosomes)
        self._at = sites.groupby([sites["CHROM"].map(plain_contig), "POS"]).indices
        self._named = sites.groupby("ID").indices

        first = theirs[~_is_unplaced(theirs)].assign(CHROM=theirs["CHROM"].map(self._contig_of))
        second = kept.assign(CHROM=kept["CHROM"].map(plain_contig))
        columns = ["CHROM", "POS", "A1", "A2"]
        shared = first[columns].dropna().merge(second[columns], on=["CHROM", "POS"])
        self.n_shared = len(shared)
        self._on_one_strand = share_strand(shared.drop(columns=["CHROM", "POS"]))

    def find(self, variant: Any) -> Counterpart | str:
        """For a row of the discovery's signals or credible sets; or else why there is none."""
        if variant.POS == 0 or plain_contig(variant.CHROM) == UNPLACED:
            rows = self._named.get(variant.ID, [])
        else:
            rows = self._at.get((self._contig_of[variant.CHROM], variant.POS), [])
        # Coded alleles cannot tell two variants at one position apart, but their IDs may.
        rows = sorted(rows, key=lambda row: self._found.sites.id[row] != variant.ID)
        ours = Alleles(str(variant.A1), str(variant.A2), variant.A1_FREQ)
        outcomes = [outcome for row in rows if (outcome := self._oriented(ours, row))]
        usable = (outcome for outcome in outcomes if isinstance(outcome, Counterpart))
        return next(usable, outcomes[0] if outcomes else "other alleles" if rows else "absent")

    def _oriented(self, ours: Alleles, row: int) -> Counterpart | str | None:
        found, sites = self._found, self._found.sites
        if skipped := found.block.variants["SKIP"][row]:
            return f"dropped by QC: {skipped}"
        genotypes = self._genotypes.take_variants(slice(row, row + 1))
        counts = genotypes.class_counts()[0, :MISSING]
        frequency = float(counts @ [0, 0.5, 1] / max(counts.sum(), 1))
        theirs = Alleles(sites.a1[row], sites.a2[row], frequency)
        if (match := match_alleles(ours, theirs, self._on_one_strand)) is None:
            return None
        if found.failed[row] != PASSED and not found.forced[row]:
            return f"dropped by QC: {found.reasons[found.failed[row]]}"
        if match.is_swapped is None:
            return match.remark
        calls = genotypes.with_alleles_swapped(np.array([match.is_swapped])).calls()[0]
        return Counterpart(sites.chrom[row], int(sites.pos[row]), calls, match.remark)


def _is_unplaced(variants: pd.DataFrame) -> pd.Series:
    return (variants["POS"] == 0) | (variants["CHROM"].map(plain_contig) == UNPLACED)
