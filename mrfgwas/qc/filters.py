"""The filters that judge each variant alone, in all analysed samples."""

from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.formats.contigs import chromosome_filter, normalise_contig
from mrfgwas.formats.genotypes.source import GenotypeSource, VariantBlock
from mrfgwas.formats.id_lists import read_variant_ids
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.qc.alleles import minor_frequency
from mrfgwas.qc.hwe import hardy_weinberg_p
from mrfgwas.qc.sites import Sites, distinct
from mrfgwas.settings import DEFAULT_MIN_INFO, Settings

# In the order applied, each named for its option. The first four do not look at the calls.
FILTERS = ("chr", "extract", "exclude", "info", "geno", "maf", "hwe")
PASSED = -1

MALE, FEMALE = 1, 2

_piped_lists: WeakKeyDictionary[GenotypeSource, dict[Path, set[str]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Verdicts:
    block: VariantBlock
    sites: Sites
    counts: Ints  # of each class of call
    reasons: list[str]  # the reader's reasons for skipping, then `FILTERS`
    failed: Ints  # the first of `reasons` that applies to each variant, or `PASSED`
    forced: Flags
    eligible: Flags  # passed all but the filters on calls, or forced

    @property
    def passed(self) -> Flags:
        return self.failed == PASSED


class VariantFilters:
    def __init__(self, source: GenotypeSource, sample_index: Ints, settings: Settings) -> None:
        contigs = source.first_variants()["CHROM"].unique() if settings.chr else ()
        self._on_chosen_contig = chromosome_filter(settings.chr, contigs)
        self._extract, self._exclude, self.forced_ids = (
            _listed_ids(path, source, settings.encoding)
            for path in (settings.extract, settings.exclude, settings.force_include)
        )
        self._females = source.samples["SEX"].to_numpy()[sample_index] == FEMALE
        self._settings = settings
        self._min_info = DEFAULT_MIN_INFO if settings.min_info is None else settings.min_info

    def judge(self, block: VariantBlock) -> Verdicts:
        sites, counts = Sites.named(block.variants), block.genotypes.class_counts()
        skip, skip_reasons = distinct(np.asarray(block.variants["SKIP"]))
        skipped = {reason: skip == code for code, reason in enumerate(skip_reasons) if reason}
        by_site = skipped | self._fails_by_site(sites, block.variants["INFO"].to_numpy())
        fails = by_site | self._fails_by_calls(sites, block.genotypes, counts)
        failed = np.select(list(fails.values()), range(len(fails)), PASSED)

        # --chr binds forced variants too, since the files of other chromosomes may go unread.
        in_reach = (failed == PASSED) | (failed > list(fails).index("chr"))
        forced = in_reach & sites.among(self.forced_ids)
        eligible = forced | (failed == PASSED) | (failed >= len(by_site))
        return Verdicts(block, sites, counts, list(fails), failed, forced, eligible)

    def _fails_by_site(self, sites: Sites, info: Floats) -> dict[str, Flags]:
        return {
            "chr": ~sites.on_contig(self._on_chosen_contig),
            "extract": ~sites.among(self._extract) & (self._settings.extract is not None),
            "exclude": sites.among(self._exclude),
            # Some formats hold scores in single precision, where 0.7 is just below 0.7.
            "info": info.astype(np.float32) < np.float32(self._min_info or -np.inf),
        }

    def _fails_by_calls(
        self, sites: Sites, genotypes: PackedGenotypes, counts: Ints
    ) -> dict[str, Flags]:
        settings = self._settings
        p_values: Floats = np.ones(len(counts))
        if settings.hwe:
            p_values = hardy_weinberg_p(self._diploid_counts(sites, genotypes, counts))
        return {
            "geno": counts[:, MISSING] / genotypes.n_samples > settings.geno,
            "maf": minor_frequency(counts) < settings.maf,
            "hwe": p_values < settings.hwe,
        }

    def _diploid_counts(self, sites: Sites, genotypes: PackedGenotypes, counts: Ints) -> Ints:
        """Haploid calls are stored as homozygous, so only females count on X, and none on Y."""
        diploid = counts.copy()
        on_x = sites.on_contig(lambda name: normalise_contig(name) == "X")
        diploid[on_x] = genotypes.take_variants(on_x).take_samples(self._females).class_counts()
        diploid[sites.on_contig(lambda name: normalise_contig(name) in ("Y", "MT"))] = 0
        return diploid


def _listed_ids(path: Path | None, source: GenotypeSource, encoding: str | None) -> set[str]:
    """A pipe is empty after its first reading, so its IDs are kept for later passes of `source`."""
    if path is None:
        return set()
    known = {} if path.is_file() else _piped_lists.setdefault(source, {})
    if path not in known:
        known[path] = read_variant_ids(path, encoding)
    return known[path]
