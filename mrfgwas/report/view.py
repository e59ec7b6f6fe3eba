"""One group's part of the results, as the page and the figures need it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from mrfgwas.results.stored import Results, hits_among


@dataclass(frozen=True)
class GroupView:
    name: str
    variants: pd.DataFrame  # by rank
    interactions: pd.DataFrame
    effects: pd.DataFrame
    signals: pd.DataFrame
    summary: dict[str, Any]  # the group's entry in the manifest

    @property
    def has_signal_search(self) -> bool:
        """Results of the first format have loci alone."""
        return self.summary["signals"] is not None

    @property
    def findings(self) -> pd.DataFrame:
        """The signals, or the significant loci where none were looked for."""
        return self.signals if self.has_signal_search else self.loci[self.loci["SIGNIFICANT"]]

    @cached_property
    def loci(self) -> pd.DataFrame:
        """The best-ranked hit of each locus, significant loci first.

        HITS counts the locus's hits. P_FWER and SIGNIFICANT are those of its strongest one.
        """
        hits = hits_among(self.variants)
        by_locus = hits.groupby(hits["LOCUS"].fillna(hits["ID"]), sort=False)
        loci = hits.assign(
            HITS=by_locus["RANK"].transform("size"),
            P_FWER=by_locus["P_FWER"].transform("min"),
            SIGNIFICANT=by_locus["SIGNIFICANT"].transform("max"),
            LABEL=hits["GENE"].fillna(hits["ID"]),
        )[by_locus.cumcount() == 0]
        return loci.sort_values("SIGNIFICANT", ascending=False, kind="stable")

    def effects_of(self, loci: pd.DataFrame, column: str) -> pd.DataFrame:
        """A row for each locus that has effects, by rank, and a column for each trait."""
        table = self.effects.dropna(subset="RANK").pivot(
            index="RANK", columns="TRAIT", values=column
        )
        ranks = loci["RANK"][loci["RANK"].isin(table.index)]
        return table.loc[ranks, self.effects["TRAIT"].unique()]


def group_views(results: Results) -> list[GroupView]:
    tables = results.variants, results.interactions, results.effects, results.signals
    views = []
    for name, summary in results.manifest["groups"].items():
        variants, pairs, effects, signals = (table[table["GROUP"] == name] for table in tables)
        views.append(GroupView(name, variants, pairs, effects, signals, summary))
    return views
