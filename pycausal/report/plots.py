"""Plots that several targets share: intervals, balance, overlap and weights."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.report import canvas
from pycausal.report.escape import for_plot

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_DODGE = 0.6  # the share of a row's height over which its series are spread
_BALANCE_GUIDE = 0.1  # the customary limit for a standardised difference

_BINS = 40
# A histogram may take a log scale once its largest value is this many times its smallest.
_LOG_SCALE_RATIO = 30
# A log scale goes down to this share of the largest value. Smaller values join the first bin.
_LOG_SCALE_FLOOR = 1e-6


def forest(
    ax: "Axes | None",
    table: pd.DataFrame,
    labels: Sequence[str],
    x: str,
    y: str,
    title: str,
    lines: Mapping[str, float],
    null: float | None = 0.0,
    log: bool = False,
) -> "Figure":
    """Estimates and intervals, one row per label and, if labels repeat, one series per term.

    `labels` has an entry for each row of `table`. `lines` are named reference values, and `null` is
    the value of no effect.
    """
    (ax,) = canvas.panels(ax, height=canvas.height_for(len(labels)))
    rows = list(dict.fromkeys(labels))
    heights = np.array([rows.index(label) for label in labels], dtype=float)
    if len(rows) == len(labels):
        _intervals(ax, table, heights, series=0, name=None)
    else:
        terms = list(dict.fromkeys(table["term"]))
        for series, term in enumerate(terms):
            chosen = (table["term"] == term).to_numpy()
            offset = _DODGE * ((series + 0.5) / len(terms) - 0.5)
            _intervals(ax, table[chosen], heights[chosen] + offset, series, for_plot(term))
    if null is not None:
        ax.axvline(null, color=canvas.GREY, linewidth=0.8)
    for series, (name, value) in enumerate(lines.items()):
        ax.axvline(value, color=canvas.colour(series), ls=":", lw=1.4, label=for_plot(name))
    if log:
        ax.set_xscale("log")
        canvas.label_ratios(ax.xaxis, ax.get_xlim())
    canvas.label_rows(ax, rows)
    return canvas.finish(ax, x, y, title)


def _intervals(
    ax: "Axes", table: pd.DataFrame, heights: Floats, series: int, name: str | None
) -> None:
    """One series of a forest plot, with its noise floors if it has any."""
    ax.hlines(heights, table["conf_low"], table["conf_high"], color=canvas.colour(series))
    ax.plot(table["estimate"], heights, markersize=4.5, label=name, **canvas.marker(series))
    if "noise_floor" in table:
        (crosses,) = ax.plot(table["noise_floor"], heights, "x", color=canvas.GREY, markersize=4)
        if series == 0:  # one legend entry serves every series
            crosses.set_label("noise floor")


def love(ax: "Axes | None", table: pd.DataFrame, measure: str, x: str) -> "Figure":
    """Each covariate's largest imbalance over the contrasts, before and after weighting."""
    before = f"{measure}_before"
    after = f"{measure}_after"
    worst = table[[before, after]].abs().groupby(table["covariate"], sort=False).max()
    worst = worst.sort_values(before, ascending=False)

    (ax,) = canvas.panels(ax, height=canvas.height_for(len(worst)))
    rows = np.arange(len(worst))
    ax.hlines(rows, worst[before], worst[after], color="0.85", zorder=1)
    ax.plot(worst[before], rows, mfc="white", label="before weighting", **canvas.marker(1))
    ax.plot(worst[after], rows, label="after weighting", **canvas.marker(0))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.axvline(
        _BALANCE_GUIDE, color=canvas.GREY, linewidth=0.8, linestyle=":", label=str(_BALANCE_GUIDE)
    )
    canvas.label_rows(ax, list(worst.index))
    title = "Covariate balance"
    if table["term"].nunique() > 1:
        title += ", largest over contrasts"
    return canvas.finish(ax, x, "Covariate", title)


def histograms(
    ax: "Axes | None", panels: Mapping[str, Mapping[str, Floats]], title: str, log: bool = False
) -> "Figure":
    """For each axis label, the distribution of a quantity in each group.

    `log` allows a log scale, which is then used where the values span a wide range.
    """
    for axes, (x, groups) in zip(canvas.panels(ax, len(panels)), panels.items(), strict=True):
        low, high = _value_range(groups)
        if log and high > _LOG_SCALE_RATIO * low:
            scale = "log"
            edges = np.geomspace(max(low, _LOG_SCALE_FLOOR * high), high, _BINS + 1)
        else:
            scale = "linear"
            edges = np.linspace(low, high, _BINS + 1)
        for series, (name, values) in enumerate(groups.items()):
            counts, _ = np.histogram(np.clip(values, edges[0], high), edges)
            shares = counts / len(values)
            axes.stairs(shares, edges, fill=True, color=canvas.colour(series), alpha=0.15)
            axes.stairs(shares, edges, label=for_plot(name), **canvas.line(series))
        axes.set_xscale(scale)
        figure = canvas.finish(axes, x, "Share of rows", title, legend=len(groups) > 1)
    return figure


def _value_range(groups: Mapping[str, Floats]) -> tuple[float, float]:
    """The range of all the groups' values, widened by a tenth each way if they are all equal."""
    pooled = np.concatenate(list(groups.values()))
    low = pooled.min()
    high = pooled.max()
    if high - low < 1e-9 * high:
        return low * 0.9, high * 1.1
    return low, high
