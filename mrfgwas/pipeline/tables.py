"""One group's findings as the published tables."""

import numpy as np
import pandas as pd

from mrfgwas.analysis import Findings
from mrfgwas.association.f_test import SMALLEST_P
from mrfgwas.results.stored import (
    EFFECT_COLUMNS,
    INTERACTION_COLUMNS,
    VARIANT_COLUMNS,
    with_columns,
)

_P_VALUES = ("p_cca", "p_nonadditive", "p_interaction", "p_pvim", "q_pvim", "p_fwer")
_SCORES = ("rank", "pvim", "pvim_se", "screened", "selected", "significant")


def variant_table(sites: pd.DataFrame, found: Findings) -> pd.DataFrame:
    """`sites` has a row for each variant of the dataset, with its group and gene."""
    table = sites.assign(
        **{name.upper(): getattr(found, name) for name in _SCORES},
        **{name.upper(): np.maximum(getattr(found, name), SMALLEST_P) for name in _P_VALUES},
        LOCUS=sites["ID"].reindex(found.lead).array,
        REF=sites["REF"].mask(sites["REF"] == ""),
    )
    return with_columns(table, VARIANT_COLUMNS).take(np.argsort(found.rank))


def interaction_table(sites: pd.DataFrame, found: Findings) -> pd.DataFrame:
    pairs = found.pairs
    ends = {
        f"{column}{end}": sites[column].array[rows]
        for end, rows in enumerate((pairs.first, pairs.second), 1)
        for column in ("ID", "GENE", "CHROM", "POS")
    }
    table = pd.DataFrame(ends).assign(
        GROUP=sites["GROUP"].array[pairs.first],
        PVIM1=pairs.pvim_first,
        PVIM2=pairs.pvim_second,
        PVIM_JOINT=pairs.pvim_joint,
        PVIM_INTERACTIVE=pairs.pvim_interactive,
        P_INTERACTION=np.maximum(pairs.p_interaction, SMALLEST_P),
        P_FWER=np.maximum(pairs.p_fwer, SMALLEST_P),
        SIGNIFICANT=pairs.significant,
        RANK=np.arange(1, len(pairs.first) + 1),
        TREES=pairs.trees,
    )
    return with_columns(table, INTERACTION_COLUMNS)


def effect_table(sites: pd.DataFrame, found: Findings, traits: list[str]) -> pd.DataFrame:
    rows = np.repeat(found.hit_rows, len(traits))
    table = sites.take(rows).assign(
        RANK=found.rank[rows],
        TRAIT=traits * len(found.hit_rows),
        PVIM=found.trait_pvim.ravel(),
        BETA=found.trait_slopes.ravel(),
    )
    return with_columns(table, EFFECT_COLUMNS)
