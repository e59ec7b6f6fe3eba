"""The eight site columns of a VCF, which pvar and INFO files share."""

import numpy as np

from mrfgwas.compute.arrays import Floats
from mrfgwas.formats.genotypes.base import FileSites
from mrfgwas.formats.genotypes.lines import Fields

SCORE_KEYS = ("R2", "DR2", "INFO")  # Minimac; Beagle; IMPUTE, GLIMPSE and the Sanger service
CHROM, POS, ID, REF, ALT, QUAL, FILTER, INFO, FORMAT = range(9)


def read_sites(fields: Fields) -> FileSites:
    sites = FileSites.describe(
        fields.repeated_texts(CHROM), fields.positions(POS), *map(fields.texts, (ID, ALT, REF))
    )
    sites.ref[:] = sites.a2
    sites.info[:] = stated_scores(fields, INFO)
    return sites


def stated_scores(fields: Fields, column: int) -> Floats:
    """Each site's score under the first key that it has, or NaN."""
    scores = np.full(len(fields.lines), np.nan)
    for key in SCORE_KEYS:
        if (unknown := np.isnan(scores)).any():
            scores[unknown] = fields.keyed_numbers(column, key)[unknown]
    return scores


def score_key(fields: Fields, column: int) -> str | None:
    """The first key under which any of these sites has a score."""
    used = (key for key in SCORE_KEYS if not np.isnan(fields.keyed_numbers(column, key)).all())
    return next(used, None)


def stated_origin(key: str | None) -> str | None:
    return key and f"read from the {key} field"
