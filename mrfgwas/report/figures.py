"""All figures of a group, for the page and as files."""

import base64
import io
from collections.abc import Iterator, Mapping
from pathlib import Path

from matplotlib.figure import Figure

from mrfgwas.formats.atomic import file_name_parts, published
from mrfgwas.formats.shape_model import ShapeModel
from mrfgwas.report.diagnostics import qq_plot, rank_plot
from mrfgwas.report.hub_graph import hub_plot
from mrfgwas.report.manhattan import manhattan_plot
from mrfgwas.report.shapes import shape_plot
from mrfgwas.report.style import house_style
from mrfgwas.report.trait_map import trait_plot
from mrfgwas.report.view import GroupView, group_views
from mrfgwas.results.stored import Results

_SCREEN_DPI = 144
_PRINT_DPI = 300


def embedded_figures(group: GroupView, model: ShapeModel | None) -> dict[str, dict[str, object]]:
    """Each figure as a data URL, with its width on the page in CSS pixels."""
    images: dict[str, dict[str, object]] = {}
    with house_style():
        for name, figure in _figures(group, model):
            png = io.BytesIO()
            figure.savefig(png, format="png", dpi=_SCREEN_DPI, metadata={"Software": None})
            url = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
            images[name] = {"url": url, "width": round(96 * figure.get_figwidth())}
    return images


def save_figures(results: Results, models: Mapping[str, ShapeModel], folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    groups = group_views(results)
    stems = file_name_parts(group.name for group in groups)
    with house_style():
        for group, stem in zip(groups, stems, strict=True):
            for name, figure in _figures(group, models.get(group.name)):
                for kind in ("png", "pdf"):
                    with published(folder / f"{stem}.{name}.{kind}") as temporary:
                        figure.savefig(temporary, format=kind, dpi=_PRINT_DPI)


def _figures(group: GroupView, model: ShapeModel | None) -> Iterator[tuple[str, Figure]]:
    figures = {
        "manhattan": manhattan_plot(group),
        "ranks": rank_plot(group),
        "qq": qq_plot(group),
        "traits": trait_plot(group),
        "shapes": None if model is None else shape_plot(group, model),
        "interactions": hub_plot(group),
    }
    return ((name, figure) for name, figure in figures.items() if figure is not None)
