"""Plots of a detector's statistic, and of the effect in each period."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._types import Label
from pycausal.report import canvas
from pycausal.report.escape import for_plot

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_MOST_PERIOD_LABELS = 6


def effects(
    ax: "Axes", table: pd.DataFrame, tidy: pd.DataFrame, baseline: int, x: str, title: str
) -> "Figure":
    """`table` has a row for every period, and `tidy` for those after the `baseline`."""
    positions, shade = _time_axis(ax, pd.Index(table["time"])), canvas.colour(0)
    ax.axvspan(positions[0], positions[baseline - 1], color="0.9")
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.plot(positions, table["estimate"], markersize=3, label="effect", **canvas.marker(0))
    low, high = table["conf_low"], table["conf_high"]
    ax.vlines(positions, low, high, color=shade, alpha=0.35, label="95% interval")
    for place, position in enumerate(positions[baseline:][tidy["alarm"].to_numpy(dtype=bool)]):
        ax.axvline(position, color="black", ls=":", lw=1, label=None if place else "alarm")
    margin = (high - low).median()
    if margin > 0:  # a tiny period's interval may run off the plot
        bottom, top = ax.get_ylim()
        estimate = table["estimate"][high - low <= 3 * margin]
        ax.set_ylim(max(bottom, estimate.min() - margin), min(top, estimate.max() + margin))
    return canvas.finish(ax, x, "Mean effect", title)


def monitoring(
    ax: "Axes | None", table: pd.DataFrame, baseline: Sequence[Label], x: str, title: str
) -> "Figure":
    """The statistic by period. `baseline` holds the baseline's periods."""
    (ax,) = canvas.panels(ax)
    positions = _time_axis(ax, pd.Index([*baseline, *table["time"]]))
    watched = positions[len(baseline) :]

    ax.axvspan(positions[0], positions[len(baseline) - 1], color="0.9", label="baseline")
    ax.plot(watched, table["statistic"], label="statistic", **canvas.line(0))
    ax.plot(watched, table["threshold"], label="threshold", **canvas.line(1))
    alarm = table["alarm"].to_numpy(dtype=bool)
    if alarm.any():
        style = canvas.marker(2)
        style["color"] = "black"
        ax.plot(watched[alarm], table["statistic"][alarm], label="alarm", **style)

    ax.set_ylim(bottom=0)
    return canvas.finish(ax, x, "Change statistic", title)


def _time_axis(ax: "Axes", times: pd.Index) -> pd.Index:
    """Label the axis for these periods, and return where each is drawn."""
    if times.dtype.kind in "iuf":
        return times
    if times.dtype.kind == "M":
        ax.xaxis.update_units(times)  # type: ignore[no-untyped-call]
        _shorten_dates(ax)
        return times
    _label_periods(ax, times)
    return pd.RangeIndex(len(times))


def _shorten_dates(ax: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    locator = ax.xaxis.get_major_locator()
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _label_periods(ax: "Axes", times: pd.Index) -> None:
    """Name a few evenly spaced periods, which are drawn at 0, 1, 2 and so on."""
    step = math.ceil(len(times) / _MOST_PERIOD_LABELS)
    ticks = np.arange(0, len(times), step)
    ax.set_xticks(ticks, [for_plot(times[tick]) for tick in ticks])
