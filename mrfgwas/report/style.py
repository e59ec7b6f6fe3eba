"""The look that all figures share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from mrfgwas.compute.arrays import Floats, Ints

# Okabe and Ito's colours, which colour-blind readers can tell apart. Markers differ as well.
SIGNIFICANT, SELECTED, NULL = "#D55E00", "#0072B2", "#E69F00"
INK, DARK_GREY, LIGHT_GREY = "#1f2933", "#7b8794", "#bcc4cc"

FULL_WIDTH = 11.0  # inches

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a gene called $x$ is not a formula
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": DARK_GREY,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals want text that can be edited
}


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save within this block, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="Matplotlib currently does not support")
        yield


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def short(text: object, length: int = 20) -> str:
    """A label that fits, on one line."""
    label = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return label if len(label) <= length else label[: length - 1] + "…"


def visible(x: Floats, y: Floats, n_columns: int = 1500, n_rows: int = 300) -> Ints:
    """One point from each cell of a grid finer than a marker. The others would be hidden."""

    def cells(values: Floats, n_cells: int) -> Ints:
        return ((values - values.min()) * (n_cells / (np.ptp(values) or 1))).astype(np.int64)

    finite = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    if not len(finite):
        return finite
    grid = cells(x[finite], n_columns) * (n_rows + 1) + cells(y[finite], n_rows)
    return finite[np.unique(grid, return_index=True)[1]]
