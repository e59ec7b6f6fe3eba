"""Interacting pairs as a graph, with hubs marked."""

import numpy as np
import pandas as pd

from mrfgwas.compute.arrays import Floats
from mrfgwas.report import style
from mrfgwas.report.drawing import SMALL, Dots, Drawing, Lines, Marker, Pen, Text
from mrfgwas.report.view import GroupView

_TOP_PAIRS = 10
_MOST_PAIRS = 20
_SIDE, _RADIUS = style.FULL_WIDTH / 2, 135
_CENTRE = np.array([_SIDE / 2, _SIDE / 2 - 12])

_EDGES = {True: Pen(style.SIGNIFICANT, 2), False: Pen(style.DARK_GREY, 2, (1, 1.6))}
_HUB, _NODE = Marker(style.SELECTED, 14), Marker(style.INK, 7)


def leading_pairs(group: GroupView) -> pd.DataFrame:
    """The significant pairs and those with the highest scores."""
    pairs = group.interactions
    pairs = pairs[pairs["SIGNIFICANT"] | (pairs["RANK"] <= _TOP_PAIRS)]
    return pairs.sort_values("SIGNIFICANT", ascending=False, kind="stable").head(_MOST_PAIRS)


def hub_plot(group: GroupView) -> Drawing | None:
    pairs = leading_pairs(group)
    if pairs.empty:
        return None
    # Round the circle in order of first mention, which keeps a hub's partners together.
    ids = pairs[["ID1", "ID2"]].to_numpy().ravel()
    genes = dict(zip(ids, pairs[["GENE1", "GENE2"]].to_numpy().ravel(), strict=True))
    angles = 2 * np.pi * np.arange(len(genes)) / len(genes)
    places = dict(zip(genes, np.column_stack([np.cos(angles), -np.sin(angles)]), strict=True))

    drawing = Drawing(_SIDE, _SIDE)
    widths = 1 + 3.6 * pairs["PVIM_INTERACTIVE"] / (pairs["PVIM_INTERACTIVE"].max() or 1)
    for pair, width in zip(pairs.itertuples(), widths.fillna(1), strict=True):
        curve = _CENTRE + _RADIUS * _bowed(places[pair.ID1], places[pair.ID2])
        drawing.add(Lines([curve], _EDGES[bool(pair.SIGNIFICANT)]._replace(width=width)))
    for (name, place), angle in zip(places.items(), np.degrees(angles), strict=True):
        is_hub, on_left = name in group.summary["hubs"], place[0] < -1e-9
        x, y = _CENTRE + (_RADIUS + 11) * place
        label = style.short(name if pd.isna(genes[name]) else genes[name], 14)
        text = Text(x, y, label, "end" if on_left else "start", SMALL, angle=angle + 180 * on_left)
        drawing.add(
            Dots((_CENTRE + _RADIUS * place)[None], _HUB if is_hub else _NODE),
            text._replace(bold=is_hub, fallback=style.short(name, 14)),
        )
    key = {"significant": _EDGES[True], "not significant": _EDGES[False]}
    drawing.key({**key, "hub": _HUB._replace(size=11)}, _SIDE - 10)
    return drawing


def _bowed(start: Floats, end: Floats) -> Floats:
    """A quadratic Bézier curve that bends towards the centre."""
    t = np.linspace(0, 1, 25)[:, None]
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * 0.2 * (start + end) + t**2 * end
