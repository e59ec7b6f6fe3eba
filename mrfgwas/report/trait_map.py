"""Which traits each hit moves."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from mrfgwas.report import style
from mrfgwas.report.view import GroupView

_MOST_LOCI = 15
_MOST_TRAITS = 50


def trait_plot(group: GroupView) -> Figure | None:
    pvim = group.effects_of(group.loci, "PVIM").clip(lower=0)
    pvim = pvim[pvim.sum(axis=1) > 0].head(_MOST_LOCI)
    if pvim.empty or pvim.shape[1] == 1:
        return None
    shares = pvim.div(pvim.sum(axis=1), axis=0)
    shares = shares.loc[:, shares.columns.isin(shares.max().nlargest(_MOST_TRAITS).index)]
    loci = group.loci.set_index("RANK").loc[shares.index]
    names = [
        style.short(name) if name == label else f"{style.short(name)} ({style.short(label, 14)})"
        for name, label in zip(loci["ID"], loci["LABEL"], strict=True)
    ]
    traits = [style.short(trait, 24) for trait in shares.columns]

    width = min(style.FULL_WIDTH, 4.2 + 0.4 * len(traits))
    height = 1.1 + 0.24 * len(names) + 0.06 * max(map(len, traits))
    figure = style.new_figure(width, max(height, 2.2))
    axes = figure.subplots()
    cells = axes.pcolormesh(shares.to_numpy(), cmap="Blues", vmin=0, edgecolors="white", lw=0.5)
    axes.set_xticks(np.arange(len(traits)) + 0.5, traits, rotation=90, fontsize=8)
    axes.set_yticks(np.arange(len(names)) + 0.5, names, fontsize=8)
    axes.invert_yaxis()
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    percent = PercentFormatter(1, decimals=0)
    figure.colorbar(cells, label="Share of PVIM", format=percent, aspect=8 + len(names), pad=0.02)
    return figure
