"""Plots of effect curves, dose-response curves and change statistics."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._types import Floats, Label
from pycausal.report import canvas
from pycausal.report.escape import for_plot

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_UNIFORM_OPACITY = 0.12
_POINTWISE_OPACITY = 0.2
_POINTWISE_KEY_OPACITY = 0.3  # darker, since on the plot it lies over the uniform band
_ZOOM_BANDS = 3  # the plot reaches at most this many typical band widths beyond the curve
_MOST_PERIOD_LABELS = 6


@dataclass(frozen=True)
class CurvePanel:
    """Each series has the tidy columns and `x`. `average` is the average effect, if it is shown."""

    title: str
    series: Mapping[str, pd.DataFrame]
    average: float | None


def curves(
    ax: "Axes | None", panels: Sequence[CurvePanel], rug: Floats, x: str, y: str, probability: bool
) -> "Figure":
    """Curves with pointwise intervals and uniform bands. A `probability` stays within 0 and 1."""
    for axes, panel in zip(canvas.panels(ax, len(panels)), panels, strict=True):
        for series, (name, table) in enumerate(panel.series.items()):
            _curve_with_bands(axes, table.sort_values("x"), series, name)
        _band_keys(axes, series_count=len(panel.series))
        if panel.average is not None:
            axes.axhline(0, color=canvas.GREY, linewidth=0.8)
            axes.axhline(panel.average, color="black", ls=":", lw=1.2, label="average effect")
        _zoom(axes, pd.concat(panel.series.values()))
        if probability:
            bottom, top = np.clip(axes.get_ylim(), 0, 1)
            axes.set_ylim(bottom, top)
        canvas.rug(axes, rug)
        figure = canvas.finish(axes, x, y, panel.title)
    return figure


def _curve_with_bands(ax: "Axes", table: pd.DataFrame, series: int, name: str) -> None:
    x = table["x"]
    shade = canvas.colour(series)
    ax.plot(x, table["estimate"], label=for_plot(name), **canvas.line(series))
    ax.fill_between(
        x, table["band_low"], table["band_high"], color=shade, alpha=_UNIFORM_OPACITY, lw=0
    )
    ax.fill_between(
        x, table["conf_low"], table["conf_high"], color=shade, alpha=_POINTWISE_OPACITY, lw=0
    )


def _band_keys(ax: "Axes", series_count: int) -> None:
    """Legend entries for the two bands: in the curve's colour, or grey if they serve several."""
    shade = "0.3"
    if series_count == 1:
        shade = canvas.colour(0)
    ax.fill_between([], [], color=shade, alpha=_POINTWISE_KEY_OPACITY, lw=0, label="pointwise")
    ax.fill_between([], [], color=shade, alpha=_UNIFORM_OPACITY, lw=0, label="uniform")


def _zoom(ax: "Axes", table: pd.DataFrame) -> None:
    """Let a band run off the plot where it flares at an end, so that the curve stays legible."""
    typical_width = (table["band_high"] - table["band_low"]).median()
    bottom, top = ax.get_ylim()
    if typical_width > 0:
        margin = _ZOOM_BANDS * typical_width
        estimate = table["estimate"]
        ax.set_ylim(max(bottom, estimate.min() - margin), min(top, estimate.max() + margin))


def heat_maps(
    ax: "Axes | None", panels: Mapping[str, pd.DataFrame], x: str, y: str, z: str
) -> "Figure":
    """Each table has `x`, `y` and the tidy columns. Marks show where the band excludes 0."""
    # The panels share one colour scale, centred on 0.
    largest = max(table["estimate"].abs().max() for table in panels.values())
    limit = max(largest, 1e-300)
    all_axes = canvas.panels(ax, len(panels), height=5)
    for axes, (title, table) in zip(all_axes, panels.items(), strict=True):
        grid = table.pivot_table(values="estimate", index="y", columns="x", dropna=False)
        mesh = axes.pcolormesh(grid.columns, grid.index, grid, cmap="RdBu", vmin=-limit, vmax=limit)
        _mark_cells(axes, table[table["band_low"] > 0], "+", "uniform band above 0")
        _mark_cells(axes, table[table["band_high"] < 0], "_", "uniform band below 0")
        axes.figure.colorbar(mesh, ax=axes, label=for_plot(z))
        figure = canvas.finish(axes, x, y, title)
    return figure


def _mark_cells(ax: "Axes", cells: pd.DataFrame, mark: str, label: str) -> None:
    if len(cells) > 0:
        ax.plot(cells["x"], cells["y"], mark, color="black", markersize=4, label=label)


def support(ax: "Axes | None", dose: Floats, size: Floats, rug: Floats, x: str) -> "Figure":
    """The effective number of rows behind the curve at each dose."""
    (ax,) = canvas.panels(ax)
    ax.plot(dose, size, **canvas.line(0))
    ax.set_ylim(0, 1.05 * size.max())
    canvas.rug(ax, rug)
    return canvas.finish(ax, x, "Effective rows in the window", "Support along the dose")


def monitoring(
    ax: "Axes | None", table: pd.DataFrame, baseline: Sequence[Label], x: str, title: str
) -> "Figure":
    """The statistic by period. `baseline` holds the baseline's periods."""
    (ax,) = canvas.panels(ax)
    times = pd.Index([*baseline, *table["time"]])
    are_numbers = times.dtype.kind in "iuf"
    are_dates = times.dtype.kind == "M"
    are_labels = not (are_numbers or are_dates)
    positions = times
    if are_labels:
        positions = np.arange(len(times))
    watched = positions[len(baseline) :]

    ax.axvspan(positions[0], positions[len(baseline) - 1], color="0.9", label="baseline")
    ax.plot(watched, table["statistic"], label="statistic", **canvas.line(0))
    ax.plot(watched, table["threshold"], label="threshold", **canvas.line(1))
    alarm = table["alarm"].to_numpy(dtype=bool)
    if alarm.any():
        style = canvas.marker(2)
        style["color"] = "black"
        ax.plot(watched[alarm], table["statistic"][alarm], label="alarm", **style)

    if are_dates:
        _shorten_dates(ax)
    elif are_labels:
        _label_periods(ax, times)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, x, "Change statistic", title)


def _shorten_dates(ax: "Axes") -> None:
    from matplotlib.dates import ConciseDateFormatter

    locator = ax.xaxis.get_major_locator()
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _label_periods(ax: "Axes", times: pd.Index) -> None:
    """Name a few evenly spaced periods, which are drawn at 0, 1, 2 and so on."""
    step = math.ceil(len(times) / _MOST_PERIOD_LABELS)
    ticks = np.arange(0, len(times), step)
    ax.set_xticks(ticks, [for_plot(times[tick]) for tick in ticks])
