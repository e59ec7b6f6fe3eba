"""PVIM along the genome, mirrored against the p-values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.formats.contigs import contig_sort_key
from mrfgwas.report import style
from mrfgwas.report.view import GroupView

_MOST_LABELS = 15
_LABEL_GAP = 0.024  # of the axis
_LETTER_WIDTH = 0.0085  # of the axis, for the names of contigs

_SELECTED: dict[str, Any] = {"s": 20, "color": style.SELECTED, "marker": "o", "linewidths": 0}
_SIGNIFICANT: dict[str, Any] = {"s": 24, "color": style.SIGNIFICANT, "marker": "D", "linewidths": 0}
_OTHER_TESTS = {"P_NONADDITIVE": ("non-additive test", "s"), "P_INTERACTION": ("interaction", "^")}


class _Genome(NamedTuple):
    x: Floats  # each variant's place, from 0 to 1
    odd: Flags  # whether it lies on every other contig
    centres: dict[str, float]


def manhattan_plot(group: GroupView) -> Figure:
    figure = style.new_figure(style.FULL_WIDTH, 5.6)
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    genome = _lay_out(group.variants)
    _draw_importance(above, genome, group)
    _draw_p_values(below, genome, group.variants)
    _name_hits(above, pd.Series(genome.x, group.variants.index), group.loci.head(_MOST_LABELS))
    _name_contigs(below, genome)
    above.tick_params(bottom=False)
    figure.align_ylabels()
    if any(axes.get_legend_handles_labels()[0] for axes in (above, below)):
        figure.legend(loc="outside lower center", ncols=5)
    return figure


def _lay_out(variants: pd.DataFrame) -> _Genome:
    names = sorted(variants["CHROM"].fillna("0").unique(), key=contig_sort_key)
    contig = pd.Index(names).get_indexer(variants["CHROM"].fillna("0"))
    position = _positions(variants)
    first, last = (position.groupby(contig).agg(end).to_numpy() for end in ("min", "max"))
    lengths = last - first
    gap = max(lengths.sum(), 1) * min(0.008, 0.25 / len(names))
    starts = np.cumsum(lengths + gap) - lengths - gap / 2
    total = lengths.sum() + gap * len(names)
    x = (starts[contig] + position.to_numpy() - first[contig]) / total
    centres = (starts + lengths / 2) / total
    return _Genome(x, contig % 2 == 1, dict(zip(names, centres, strict=True)))


def _positions(variants: pd.DataFrame) -> pd.Series:
    """On a contig without positions, variants are spread by name rather than piled on one spot."""
    position = pd.Series(variants["POS"].to_numpy(float, na_value=0))
    contig = variants["CHROM"].fillna("0").to_numpy()
    unplaced = (position.groupby(contig).transform("max") == 0).to_numpy()
    if unplaced.any():
        order = pd.Series(variants["ID"].to_numpy()[unplaced]).groupby(contig[unplaced]).rank()
        position[unplaced] = order.to_numpy() * (position.max() or 1) / len(position)
    return position


def _draw_background(axes: Axes, genome: _Genome, y: Floats) -> None:
    shown = style.visible(genome.x, y)
    for odd, colour in ((False, style.DARK_GREY), (True, style.LIGHT_GREY)):
        rows = shown[genome.odd[shown] == odd]
        axes.plot(genome.x[rows], y[rows], ".", color=colour, markersize=3.5, rasterized=True)


def _mark(axes: Axes, x: Floats, y: Floats, chosen: Flags, **look: Any) -> None:
    if chosen.any():
        axes.scatter(x[chosen], y[chosen], zorder=3, **look)


def _draw_importance(axes: Axes, genome: _Genome, group: GroupView) -> None:
    pvim = group.variants["PVIM"].to_numpy()
    significant = group.variants["SIGNIFICANT"].to_numpy()
    only_selected = group.variants["SELECTED"].to_numpy() & ~significant
    _draw_background(axes, genome, pvim)
    _mark(axes, genome.x, pvim, only_selected, label="above the cut only", **_SELECTED)
    _mark(axes, genome.x, pvim, significant, label="significant", **_SIGNIFICANT)
    if (threshold := group.summary["threshold"]) is not None:
        axes.axhline(threshold, color=style.SELECTED, ls="--", lw=0.8, label="the cut")
    axes.set(ylabel="PVIM", xlim=(-0.005, 1.005))


def _draw_p_values(axes: Axes, genome: _Genome, variants: pd.DataFrame) -> None:
    strength = -np.log10(variants["P_CCA"].to_numpy())
    significant = variants["SIGNIFICANT"].to_numpy()
    _draw_background(axes, genome, strength)
    _mark(axes, genome.x, strength, variants["SELECTED"].to_numpy() & ~significant, **_SELECTED)
    _mark(axes, genome.x, strength, significant, **_SIGNIFICANT)
    for column, (label, marker) in _OTHER_TESTS.items():
        other = -np.log10(variants[column].to_numpy())
        look = {"s": 26, "marker": marker, "facecolors": "none", "edgecolors": style.SIGNIFICANT}
        stronger = significant & (other > strength)
        _mark(axes, genome.x, other, stronger, label=f"{label}, where stronger", **look)
    axes.set(ylabel="-log₁₀ p", xlabel="Chromosome", ylim=(axes.get_ylim()[1], 0))


def _name_hits(axes: Axes, x: pd.Series, loci: pd.DataFrame) -> None:
    if loci.empty:
        return
    loci = loci.assign(X=x[loci.index]).sort_values("X")
    # Labels at least a gap apart, and as near their points as can be, is an isotonic regression.
    offsets = _LABEL_GAP * np.arange(len(loci))
    places = isotonic_regression(loci["X"] - offsets).x.clip(0.01, 0.97 - offsets[-1]) + offsets
    line = {"arrowstyle": "-", "color": style.LIGHT_GREY, "lw": 0.6, "shrinkA": 0, "shrinkB": 3}
    top = axes.get_xaxis_transform()
    for locus, place in zip(loci.itertuples(), places, strict=True):
        axes.annotate("", (locus.X, locus.PVIM), (place, 1.02), textcoords=top, arrowprops=line)
        axes.text(
            place,
            1.03,
            style.short(locus.LABEL, 16),
            transform=top,
            rotation=50,
            rotation_mode="anchor",
            fontsize=8,
            color=style.SIGNIFICANT if locus.SIGNIFICANT else style.SELECTED,
        )


def _name_contigs(axes: Axes, genome: _Genome) -> None:
    ticks: dict[float, str] = {}
    free_from = -1.0
    for name, centre in genome.centres.items():
        label = style.short(name.removeprefix("chr"), 12)
        reach = _LETTER_WIDTH * (len(label) + 0.3) / 2
        if centre - reach >= free_from:
            ticks[centre], free_from = label, centre + reach
    axes.set_xticks(list(ticks), list(ticks.values()), fontsize=8)
