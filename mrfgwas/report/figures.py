"""All figures of a group."""

from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report.diagnostics import qq_plot, rank_plot
from mrfgwas.report.drawing import Drawing
from mrfgwas.report.hub_graph import hub_plot
from mrfgwas.report.manhattan import manhattan_plot
from mrfgwas.report.regions import region_plots
from mrfgwas.report.shapes import shape_plot
from mrfgwas.report.trait_map import trait_plot
from mrfgwas.report.view import GroupView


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
