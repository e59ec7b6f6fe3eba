"""Pictures of simulated faces, and of the studies' results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report import style
from mrfgwas.simulation.catalogue import Comparison

_N_FACES = 4
_TURN = 0.35  # radians; a face seen straight on hides its depth
_LIGHT = np.array([-0.4, 0.4, 0.82])
_CLAY = np.array([0.93, 0.87, 0.80])
_TRENDS = {
    "MAX_VARIANCE": "Largest variance of a PVIM",
    "RELATIVE_VARIANCE": "That variance over c0²",
    "ALL_KEPT": "All true features pass c0 / 2",
    "ALL_ON_TOP": "True features rank first",
}
_LINES: dict[object, dict[str, Any]] = {
    "paper": {"color": style.SIGNIFICANT, "marker": "s"},
    "default": {"color": style.SELECTED, "marker": "o"},
}


def draw_faces(path: Path, face: ShapeModel, scores: Floats, ids: list[str]) -> None:
    """Show the range of a cohort: each face is the farthest from the mean and those before it."""
    shown: list[int] = []
    distances = np.linalg.norm(scores - scores.mean(axis=0), axis=1)
    for _ in range(_N_FACES):
        shown.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(scores - scores[shown[-1]], axis=1))
    with _saved(path, 9, 3) as figure:
        panels = figure.subplots(1, _N_FACES, sharex=True, sharey=True)
        for axes, sample in zip(panels, shown, strict=True):
            points = face.shapes(scores[sample])
            if len(face.triangles):
                _draw_surface(axes, points, face.triangles)
            else:
                axes.plot(*points.T[:2], ".", color=style.INK, markersize=40 / len(points) ** 0.5)
            axes.set(aspect="equal", title=ids[sample])
            axes.set_axis_off()


def draw_comparison(path: Path, study: Comparison, replicates: pd.DataFrame) -> None:
    by_method = dict(list(replicates.groupby("METHOD", sort=False)))
    with _saved(path, 9, 1.3 + 0.26 * len(by_method)) as figure:
        sizes, rates = figure.subplots(1, 2, sharey=True)
        _draw_boxes(sizes, [rows["S"] for rows in by_method.values()])
        _draw_boxes(rates, [100 * rows["T"] for rows in by_method.values()])
        places = range(len(by_method))
        means = [rows["S"].mean() for rows in by_method.values()]
        published = [study.methods[method].size for method in by_method]
        sizes.plot(means, places, "o", color=style.SELECTED, markersize=4, label="Mean")
        if np.isfinite(published).any():
            sizes.plot(published, places, "x", color=style.SIGNIFICANT, label="The paper's mean")
        sizes.axvline(study.design.n_true, color=style.LIGHT_GREY, zorder=0, label="Best possible")
        sizes.set(xscale="log", xlabel="Minimum selection size S")
        sizes.set_yticks(places, list(by_method))
        sizes.invert_yaxis()
        rates.set_xscale("symlog", linthresh=100 / study.design.n_features, linscale=0.4)
        rates.set(xlabel="False selection rate T (%)", xlim=(0, None))
        _plain_numbers(sizes.xaxis, rates.xaxis)
        figure.suptitle(study.title)
        figure.legend(loc="outside lower center", ncols=3)


def draw_convergence(path: Path, summary: pd.DataFrame) -> None:
    with _saved(path, 9, 2.8) as figure:
        for axes, column in zip(figure.subplots(1, len(_TRENDS)), _TRENDS, strict=True):
            for method, rows in summary.groupby("METHOD"):
                axes.plot(rows["N"], rows[column], label=method, **_LINES[method])
            axes.set(xscale="log", xlabel="Samples")
            axes.set_xticks(summary["N"].unique()[1::2])
            axes.set_title(_TRENDS[column], size=9)
            if column.startswith("ALL"):
                axes.set_ylim(-0.04, 1.04)
            elif summary[column].notna().any():
                axes.set_yscale("log")
            _plain_numbers(axes.xaxis, axes.yaxis)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)


@contextmanager
def _saved(path: Path, width: float, height: float) -> Iterator[Figure]:
    with style.house_style():
        figure = style.new_figure(width, height)
        yield figure
        figure.savefig(path, format="png", dpi=100)


def _draw_surface(axes: Axes, points: Floats, triangles: Ints) -> None:
    cos, sin = np.cos(_TURN), np.sin(_TURN)
    corners = (points @ np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]]))[triangles]
    corners = corners[np.argsort(corners[:, :, 2].mean(axis=1))]  # the nearest is drawn last
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1).clip(min=1e-300)
    colours = (0.25 + 0.75 * facing)[:, None] * _CLAY
    axes.add_collection(PolyCollection(corners[:, :, :2], color=colours, linewidths=0.3))
    axes.autoscale_view()


def _draw_boxes(axes: Axes, samples: list[pd.Series]) -> None:
    lines = {"color": style.DARK_GREY}
    axes.boxplot(
        samples,
        positions=range(len(samples)),
        orientation="horizontal",
        widths=0.6,
        manage_ticks=False,
        boxprops=lines,
        whiskerprops=lines,
        capprops=lines,
        medianprops={"color": style.INK, "linewidth": 1.5},
        flierprops={"marker": ".", "markersize": 3, "markeredgecolor": style.DARK_GREY},
    )


def _plain_numbers(*scales: Axis) -> None:
    for axis in scales:
        axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axis.set_minor_formatter(NullFormatter())
