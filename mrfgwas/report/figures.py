"""All figures of a group."""

from collections.abc import Mapping
from pathlib import Path

from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report.diagnostics import qq_plot, rank_plot
from mrfgwas.report.drawing import Drawing
from mrfgwas.report.hub_graph import hub_plot
from mrfgwas.report.manhattan import manhattan_plot
from mrfgwas.report.regions import region_plots
from mrfgwas.report.shapes import shape_plot
from mrfgwas.report.trait_map import trait_plot
from mrfgwas.report.view import GroupView, group_views
from mrfgwas.results.stored import Results


def embedded_figures(group: GroupView, model: ShapeModel | None) -> dict[str, Drawing]:
    """By the names that their files take."""
    figures = {
        "manhattan": manhattan_plot(group),
        "ranks": rank_plot(group),
        "qq": qq_plot(group),
        "traits": trait_plot(group),
        "shapes": None if model is None else shape_plot(group, model),
        "interactions": hub_plot(group),
        **{f"signal-{number}": figure for number, figure in region_plots(group).items()},
    }
    return {name: figure for name, figure in figures.items() if figure is not None}


def save_figures(results: Results, models: Mapping[str, ShapeModel], folder: Path) -> None:
    """The files alone. `render_page` can save them along with the page."""
    from mrfgwas.report.files import save_drawings

    groups = group_views(results)
    save_drawings({g.name: embedded_figures(g, models.get(g.name)) for g in groups}, folder)
