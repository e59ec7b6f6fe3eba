"""The filters that judge each variant alone, in all analysed samples."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.arrays import Flags, Ints
from mrfgwas.formats.contigs import chromosome_filter, normalise_contig
from mrfgwas.formats.id_lists import read_variant_ids
from mrfgwas.formats.source import GenotypeSource, VariantBlock
from mrfgwas.genotypes.matrix import MISSING
from mrfgwas.qc.alleles import minor_frequency
from mrfgwas.qc.hwe import hardy_weinberg_p
from mrfgwas.settings import DEFAULT_MIN_INFO, Settings

# In the order applied, each named for its option. The first four do not look at the calls.
FILTERS = ("chr", "extract", "exclude", "info", "geno", "maf", "hwe")
PASSED = -1

MALE, FEMALE = 1, 2


@dataclass(frozen=True)
class Verdicts:
    block: VariantBlock  # with every variant named
    reasons: list[str]  # the reader's reasons for skipping, then `FILTERS`
    failed: Ints  # the first of `reasons` that applies to each variant, or `PASSED`
    forced: Flags
    eligible: Flags  # passed all but the filters on calls, or forced

    @property
    def passed(self) -> Flags:
        return self.failed == PASSED


class VariantFilters:
    def __init__(self, source: GenotypeSource, sample_index: Ints, settings: Settings) -> None:
        def listed(path: Path | None) -> set[str] | None:
            return None if path is None else read_variant_ids(path, settings.encoding)

        contigs = source.first_variants()["CHROM"].unique() if settings.chr else ()
        self._on_chosen_contig = chromosome_filter(settings.chr, contigs)
        self._extract, self._exclude = listed(settings.extract), listed(settings.exclude)
        self._females = source.samples["SEX"].to_numpy()[sample_index] == FEMALE
        self._settings = settings
        self.forced_ids = listed(settings.force_include)
        self.min_info = DEFAULT_MIN_INFO if settings.min_info is None else settings.min_info

    def judge(self, block: VariantBlock) -> Verdicts:
        block = VariantBlock(_with_names(block.variants), block.genotypes)
        skip, skip_reasons = pd.factorize(block.variants["SKIP"])
        skipped = {reason: skip == code for code, reason in enumerate(skip_reasons) if reason}
        by_site = skipped | self._fails_by_site(block.variants)
        fails = by_site | self._fails_by_calls(block)
        failed = np.select(list(fails.values()), range(len(fails)), PASSED)

        # --chr binds forced variants too, since the files of other chromosomes may go unread.
        in_reach = (failed == PASSED) | (failed > list(fails).index("chr"))
        forced = in_reach & _among(block.variants["ID"], self.forced_ids, otherwise=False)
        eligible = forced | (failed == PASSED) | (failed >= len(by_site))
        return Verdicts(block, list(fails), failed, forced, eligible)

    def _fails_by_site(self, variants: pd.DataFrame) -> dict[str, Flags]:
        # Some readers hold scores in single precision, where 0.7 is just below 0.7.
        low_info = variants["INFO"].to_numpy(np.float32) < np.float32(self.min_info or -np.inf)
        return {
            "chr": ~contig_is(variants, self._on_chosen_contig),
            "extract": ~_among(variants["ID"], self._extract, otherwise=True),
            "exclude": _among(variants["ID"], self._exclude, otherwise=False),
            "info": low_info,
        }

    def _fails_by_calls(self, block: VariantBlock) -> dict[str, Flags]:
        settings, counts = self._settings, block.genotypes.class_counts()
        if settings.hwe:
            out_of_equilibrium = hardy_weinberg_p(self._diploid(block, counts)) < settings.hwe
        else:
            out_of_equilibrium = np.zeros(len(counts), dtype=bool)
        return {
            "geno": counts[:, MISSING] / block.genotypes.n_samples > settings.geno,
            "maf": minor_frequency(counts) < settings.maf,
            "hwe": out_of_equilibrium,
        }

    def _diploid(self, block: VariantBlock, counts: Ints) -> Ints:
        """Haploid calls are stored as homozygous, so only females count on X, and none on Y."""
        diploid = counts.copy()
        on_x = contig_is(block.variants, lambda name: normalise_contig(name) == "X")
        diploid[on_x] = (
            block.genotypes.take_variants(on_x).take_samples(self._females).class_counts()
        )
        diploid[contig_is(block.variants, lambda name: normalise_contig(name) in ("Y", "MT"))] = 0
        return diploid


def contig_is(variants: pd.DataFrame, test: Callable[[str], bool]) -> Flags:
    codes, names = pd.factorize(variants["CHROM"])
    return np.array([test(name) for name in names], dtype=bool)[codes]


def _among(ids: pd.Series, listed: set[str] | None, *, otherwise: bool) -> Flags:
    if listed is None:
        return np.full(len(ids), otherwise)
    # Unlike this, `isin` would hash the whole list again for every block.
    return np.fromiter(map(listed.__contains__, ids.tolist()), dtype=bool, count=len(ids))


def _with_names(variants: pd.DataFrame) -> pd.DataFrame:
    """Call an unnamed variant chrom:pos:a2:a1, with the reference allele first if it is known."""
    unnamed = _among(variants["ID"], {".", ""}, otherwise=False)
    if not unnamed.any():
        return variants
    sites = (variants[name][unnamed].tolist() for name in ("CHROM", "POS", "A1", "A2", "REF"))
    ids = variants["ID"].to_numpy(dtype=object, copy=True)
    ids[unnamed] = [
        f"{chrom}:{pos}:{a1}:{a2}" if ref == a1 else f"{chrom}:{pos}:{a2}:{a1}"
        for chrom, pos, a1, a2, ref in zip(*sites, strict=True)
    ]
    return variants.assign(ID=ids)
