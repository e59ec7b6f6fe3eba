"""How the top variants move a shape: colour on a mesh, arrows on bare landmarks."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report import style
from mrfgwas.report.view import GroupView

_MOST_LOCI = 5
_VIEWS = {"x-y": [0, 1, 2], "z-y": [2, 1, 0]}  # the coordinates that run right, up and out
_LONGEST_ARROW = 0.15  # of the shape's extent
_COLOURS = colormaps["RdBu_r"]


def shape_plot(group: GroupView, model: ShapeModel) -> Figure | None:
    slopes = group.effects_of(group.loci, "BETA").head(_MOST_LOCI)
    if slopes.empty:
        return None
    scores = slopes.reindex(columns=list(model.names)).fillna(0).to_numpy()
    moves = model.shapes(scores) - model.mean
    largest = np.linalg.norm(moves, axis=2).max() or 1.0
    is_mesh = model.mean.shape[1] == 3 and len(model.triangles) > 0
    views = list(_VIEWS.items())[: model.mean.shape[1] - 1]

    figure = style.new_figure(min(style.FULL_WIDTH, 1.5 + 2.2 * len(moves)), 0.6 + 2.5 * len(views))
    grid = figure.subplots(len(views), len(moves), squeeze=False)
    loci = group.loci.set_index("RANK").loc[slopes.index]
    magnified = _LONGEST_ARROW * np.ptp(model.mean, axis=0).max() / largest
    for column, move, locus in zip(grid.T, moves, loci.itertuples(), strict=True):
        for axes, (_, order) in zip(column, views, strict=True):
            if is_mesh:
                _draw_mesh(axes, model.mean, model.triangles, move / largest, order)
            else:
                _draw_arrows(axes, model.mean[:, order[:2]], magnified * move[:, order[:2]])
            axes.set(aspect="equal", xticks=[], yticks=[])
            axes.spines[:].set_visible(False)
        gene = "" if locus.LABEL == locus.ID else f"\n{style.short(locus.LABEL)}"
        column[0].set_title(f"{style.short(locus.ID)} {style.short(locus.A1, 4)}{gene}", size=9)
    for axes, (name, _) in zip(grid[:, 0], views, strict=True):
        axes.set_ylabel(name)
    if is_mesh:
        scale = ScalarMappable(Normalize(-largest, largest), _COLOURS)
        figure.colorbar(scale, ax=grid, label="Inward (-) or outward (+), per allele", shrink=0.7)
    else:
        figure.supxlabel(f"Arrows: the move per allele, times {magnified:,.3g}", size=9)
    return figure


def _draw_mesh(axes: Axes, mean: Floats, triangles: Ints, move: Floats, order: list[int]) -> None:
    corners = mean[triangles]
    centres = corners.mean(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    if np.sum(normals * (centres - mean.mean(axis=0))) < 0:  # the mesh is wound inward
        normals = -normals
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)
    outward = np.sum(normals * move[triangles].mean(axis=1), axis=1)
    light = 0.55 + 0.45 * np.abs(normals[:, order] @ [-0.3, 0.4, 0.866])
    colours = _COLOURS((outward + 1) / 2)[:, :3] * light.clip(max=1)[:, None]
    far_first = np.argsort(centres[:, order[2]])
    faces = list(corners[far_first][:, :, order[:2]])
    surface = PolyCollection(faces, color=colours[far_first], linewidths=0.2, rasterized=True)
    axes.add_collection(surface)
    axes.autoscale_view()


def _draw_arrows(axes: Axes, points: Floats, arrows: Floats) -> None:
    shown = slice(None, None, -(-len(points) // 200))  # more arrows would be a blur
    axes.plot(*points.T, ".", color=style.DARK_GREY, markersize=5 if len(points) < 200 else 1)
    axes.update_datalim(points + arrows)
    axes.quiver(
        *points[shown].T,
        *arrows[shown].T,
        color=style.SIGNIFICANT,
        angles="xy",
        scale_units="xy",
        scale=1,
        width=0.01 if len(points) < 50 else 0.005,
        zorder=3,
    )
    axes.margins(0.08)
