"""The eight site columns of a VCF and their header, which pvar and INFO files share."""

import re
from collections.abc import Sequence

import numpy as np

from mrfgwas.compute.arrays import Floats
from mrfgwas.formats.genotypes.base import FileSites
from mrfgwas.formats.genotypes.lines import Fields

# Minimac; Beagle; IMPUTE, GLIMPSE and the Sanger service; STITCH and QUILT
SCORE_KEYS = ("R2", "DR2", "INFO", "INFO_SCORE")
PROVISIONAL_REF = "PR"
CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT = range(9)

_DECLARATION = re.compile(r"##(INFO|FORMAT)=<ID=([^,>]+)(.*)")
_CONTIG = re.compile(r"##contig=<(?:.*?,)??ID=([^,>]+)")
_AUTOSOMES = re.compile(r"##chrSet=<(?:.*?,)?autosomePairCt=(\d{1,9})")
_OF_IMPUTATION = re.compile(r"imput|dosage|dose|posterior|\btrue\b", re.IGNORECASE)
_OF_SOMETHING_ELSE = re.compile(
    r"pairwise|linkage|disequil|\bLD\b|\b(lead|index|tag|proxy|sentinel)\b|regression"
    r"|explained|with .*\b(site|variant|SNP|marker)",
    re.IGNORECASE,
)
_NO_FAILURE = {"PASS", ".", "", "GENOTYPED", "GENOTYPED_ONLY"}  # Minimac marks typed sites here


class SiteHeader:
    """What the ## lines say."""

    def __init__(self, lines: Sequence[str]) -> None:
        found = filter(None, map(_DECLARATION.match, lines))
        self.declared = {match.group(1, 2): match[3] for match in found}
        self.contigs = [match[1] for match in map(_CONTIG.match, lines) if match]
        self.autosomes = next((int(m[1]) for m in map(_AUTOSOMES.match, lines) if m), None)
        self.score_keys = [key for key in SCORE_KEYS if self._is_score(key)]

    def read_info(self, fields: Fields, column: int, sites: FileSites) -> None:
        sites.info[:] = self.scores(fields, column)
        sites.ref[fields.has_flag(column, PROVISIONAL_REF)] = ""

    def scores(self, fields: Fields, column: int) -> Floats:
        """Each site's score under the first key that it has, or NaN."""
        scores = np.full(len(fields.lines), np.nan)
        for key in self.score_keys:
            if (unknown := np.isnan(scores)).any():
                scores[unknown] = fields.keyed_numbers(column, key)[unknown]
        return scores

    def score_key(self, fields: Fields, column: int) -> str | None:
        """The first key under which any of these sites has a score."""
        keys = self.score_keys
        return next((k for k in keys if not np.isnan(fields.keyed_numbers(column, k)).all()), None)

    def _is_score(self, key: str) -> bool:
        """No key is reserved for the score: bcftools +prune, for one, writes LD as R2."""
        text = self.declared.get(("INFO", key), "")
        return bool(_OF_IMPUTATION.search(text)) or not _OF_SOMETHING_ELSE.search(text)


def read_sites(fields: Fields, header: SiteHeader) -> FileSites:
    sites = FileSites.describe(
        fields.repeated_texts(CHROM), fields.positions(POS), *map(fields.texts, (ID, ALT, REF))
    )
    sites.ref[:] = sites.a2
    header.read_info(fields, INFO, sites)
    read_filters(fields, FILTER, sites)
    return sites


def read_filters(fields: Fields, column: int, sites: FileSites) -> None:
    firsts = fields.run_starts(column)
    failed = list(map(is_failure, fields.texts(column, firsts)))
    sites.flagged[:] = np.repeat(failed, np.diff(firsts, append=len(sites)))


def is_failure(filters: str) -> bool:
    return not _NO_FAILURE.issuperset(filters.split(";"))


def stated_origin(key: str | None) -> str | None:
    return key and f"read from the {key} field"
