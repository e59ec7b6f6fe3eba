"""The two plots that say how far to trust a ranking: ranked PVIM, and p-values against chance."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter
from scipy.special import betaincinv

from mrfgwas.report import style
from mrfgwas.report.view import GroupView

_SIZE = style.FULL_WIDTH / 2, 3.7


def rank_plot(group: GroupView) -> Figure:
    figure = style.new_figure(*_SIZE)
    axes = figure.subplots()
    pvim = np.sort(group.variants["PVIM"][group.variants["SCREENED"]].to_numpy())[::-1]
    rank = np.arange(1.0, len(pvim) + 1)
    shown = np.sort(style.visible(np.log(rank), pvim))
    axes.plot(rank[shown], pvim[shown], ".-", color=style.INK, markersize=4, lw=0.7)

    if null := group.summary["null_envelope"]:
        band = null["rank"], null["low"], null["high"]
        axes.fill_between(*band, color=style.NULL, alpha=0.35, lw=0, label="permuted traits")
    for number, cut in enumerate(group.summary["cuts"]):
        label = None if number else "largest ratios"
        axes.axvline(cut + 0.5, color=style.DARK_GREY, ls=":", lw=0.9, label=label)
    if (threshold := group.summary["threshold"]) is not None:
        axes.axhline(threshold, color=style.SELECTED, ls="--", lw=0.8, label="the cut")

    axes.set(xscale="log", xlabel="Rank among the variants in the forest", ylabel="PVIM")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="upper right", frameon=True, edgecolor="none")
    return figure


def qq_plot(group: GroupView) -> Figure:
    figure = style.new_figure(*_SIZE)
    axes = figure.subplots()
    observed = -np.log10(np.sort(group.variants["P_CCA"].dropna().to_numpy()))
    n_tests = max(len(observed), 1)
    expected = -np.log10(np.arange(1, len(observed) + 1) / (n_tests + 1))

    # Under the null, the k-th smallest of n p-values follows Beta(k, n - k + 1).
    k = np.unique(np.geomspace(1, n_tests, 80).round())
    low, high = (-np.log10(betaincinv(k, n_tests - k + 1, share)) for share in (0.975, 0.025))
    diagonal = -np.log10(k / (n_tests + 1))
    axes.fill_between(diagonal, low, high, color=style.NULL, alpha=0.35, lw=0, label="chance, 95%")
    axes.plot(diagonal, diagonal, color=style.DARK_GREY, lw=0.8)

    shown = style.visible(expected, observed)
    inflation = group.summary["inflation"]
    label = "P_CCA" if inflation is None else f"P_CCA, inflation {inflation:.2f}"
    axes.plot(expected[shown], observed[shown], ".", color=style.INK, markersize=4, label=label)
    axes.set(xlabel="Expected -log₁₀ p", ylabel="Observed -log₁₀ p")
    axes.legend(loc="upper left")
    return figure
