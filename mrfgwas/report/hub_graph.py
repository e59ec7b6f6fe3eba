"""Interacting pairs as a graph, with hubs marked."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from mrfgwas.compute.arrays import Floats
from mrfgwas.report import style
from mrfgwas.report.view import GroupView

_TOP_PAIRS = 10
_MOST_PAIRS = 20

_EDGES = {
    True: {"color": style.SIGNIFICANT, "linestyle": "-"},
    False: {"color": style.DARK_GREY, "linestyle": ":"},
}


def leading_pairs(group: GroupView) -> pd.DataFrame:
    """The significant pairs and those with the highest scores."""
    pairs = group.interactions
    pairs = pairs[pairs["SIGNIFICANT"] | (pairs["RANK"] <= _TOP_PAIRS)]
    return pairs.sort_values("SIGNIFICANT", ascending=False, kind="stable").head(_MOST_PAIRS)


def hub_plot(group: GroupView) -> Figure | None:
    pairs = leading_pairs(group)
    if pairs.empty:
        return None
    # Round the circle in order of first mention, which keeps a hub's partners together.
    ids = pairs[["ID1", "ID2"]].to_numpy().ravel()
    genes = dict(zip(ids, pairs[["GENE1", "GENE2"]].to_numpy().ravel(), strict=True))
    angles = 2 * np.pi * np.arange(len(genes)) / len(genes)
    places = dict(zip(genes, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))

    figure = style.new_figure(style.FULL_WIDTH / 2, style.FULL_WIDTH / 2)
    axes = figure.subplots()
    widths = 0.8 + 2.7 * pairs["PVIM_INTERACTIVE"] / (pairs["PVIM_INTERACTIVE"].max() or 1)
    for pair, width in zip(pairs.itertuples(), widths.fillna(0.8), strict=True):
        start, end = places[pair.ID1], places[pair.ID2]
        curve = Path([start, 0.2 * (start + end), end], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
        axes.add_patch(PathPatch(curve, fill=False, lw=width, **_EDGES[bool(pair.SIGNIFICANT)]))
    for name, gene in genes.items():
        label = style.short(name if pd.isna(gene) else gene, 14)
        _draw_node(axes, places[name], label, name in group.summary["hubs"])

    axes.set(xlim=(-1.8, 1.8), ylim=(-1.8, 1.8), aspect="equal")
    axes.set_axis_off()
    key = [
        Line2D([], [], label="significant", **_EDGES[True]),  # type: ignore[arg-type]
        Line2D([], [], label="not significant", **_EDGES[False]),  # type: ignore[arg-type]
        Line2D([], [], label="hub", color=style.SELECTED, marker="o", markersize=10, lw=0),
    ]
    figure.legend(handles=key, loc="outside lower center", ncols=3)
    return figure


def _draw_node(axes: Axes, place: Floats, label: str, is_hub: bool) -> None:
    x, y = place
    axes.plot(x, y, "o", color=style.SELECTED if is_hub else style.INK, ms=11 if is_hub else 5)
    on_left = x < -1e-9
    axes.text(
        1.08 * x,
        1.08 * y,
        label,
        rotation=np.degrees(np.arctan2(y, x)) + 180 * on_left,
        rotation_mode="anchor",
        ha="right" if on_left else "left",
        va="center",
        fontsize=8,
        fontweight="bold" if is_hub else "normal",
    )
