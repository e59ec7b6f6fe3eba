"""The report: one HTML file that needs nothing else."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from mrfgwas.formats.contigs import contig_sort_key
from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report import prose
from mrfgwas.report.figures import embedded_figures
from mrfgwas.report.hub_graph import leading_pairs
from mrfgwas.report.view import GroupView, group_views
from mrfgwas.results.stored import Results

_MOST_LOCI = 200


def render_page(results: Results, models: Mapping[str, ShapeModel], title: str) -> str:
    """`models` holds the shape model of each group that has one."""
    templates = Environment(
        loader=PackageLoader("mrfgwas.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["number"] = _number
    groups = group_views(results)
    return templates.get_template("report.html").render(
        title=title,
        manifest=results.manifest,
        verdict=prose.verdict(results.manifest, groups),
        caution=prose.caution(results.manifest["settings"]),
        methods=prose.methods(results.manifest),
        groups=[_section(group, models.get(group.name)) for group in groups],
    )


def _section(group: GroupView, model: ShapeModel | None) -> dict[str, Any]:
    loci = group.loci.head(_MOST_LOCI)
    contigs = sorted(loci["CHROM"].dropna().unique(), key=contig_sort_key)
    contig_order = pd.Index(contigs).get_indexer(loci["CHROM"])
    return {
        "name": group.name,
        "summary": group.summary,
        "n_loci": len(group.loci),
        "loci": _records(loci.assign(PLACE=contig_order * 10**12 + loci["POS"].fillna(0))),
        "pairs": _records(leading_pairs(group)),
        "figures": embedded_figures(group, model),
    }


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _number(value: float | None) -> str:
    if value is None:
        return "NA"
    return f"{value:.3g}" if isinstance(value, float) else f"{value:,}"
