"""Plots of effect curves, dose-response curves and change statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.report import canvas
from pycausal.report.escape import for_plot


@dataclass(frozen=True)
class CurvePanel:
    """Each series has the tidy columns and `x`."""

    title: str
    series: Mapping[str, pd.DataFrame]
    average: float | None


def curves(
    ax: Any, panels: Sequence[CurvePanel], rug: Floats, x: str, y: str, probability: bool
) -> Any:
    for axes, panel in zip(canvas.panels(ax, len(panels)), panels, strict=True):
        for series, (name, table) in enumerate(panel.series.items()):
            table, shade = table.sort_values("x"), canvas.colour(series)
            axes.plot(table["x"], table["estimate"], label=for_plot(name), **canvas.line(series))
            for kind, alpha in (("band", 0.12), ("conf", 0.2)):
                ends = table[f"{kind}_low"], table[f"{kind}_high"]
                axes.fill_between(table["x"], *ends, color=shade, alpha=alpha, lw=0)
        grey = canvas.colour(0) if len(panel.series) == 1 else "0.3"
        axes.fill_between([], [], color=grey, alpha=0.3, lw=0, label="pointwise")
        axes.fill_between([], [], color=grey, alpha=0.12, lw=0, label="uniform")
        if panel.average is not None:
            axes.axhline(0, color=canvas.GREY, linewidth=0.8)
            axes.axhline(panel.average, color="black", ls=":", lw=1.2, label="average effect")
        _zoom(axes, pd.concat(panel.series.values()))
        if probability:
            axes.set_ylim(np.clip(axes.get_ylim(), 0, 1))
        canvas.rug(axes, rug)
        figure = canvas.finish(axes, x, y, panel.title)
    return figure


def _zoom(ax: Any, table: pd.DataFrame) -> None:
    """Let a band run off the plot where it flares at an end, so that the curve stays legible."""
    typical, (low, high) = (table["band_high"] - table["band_low"]).median(), ax.get_ylim()
    if typical > 0:
        lowest, highest = table["estimate"].agg(["min", "max"])
        ax.set_ylim(max(low, lowest - 3 * typical), min(high, highest + 3 * typical))


def heat_maps(ax: Any, panels: Mapping[str, pd.DataFrame], x: str, y: str, z: str) -> Any:
    """Each table has `x`, `y` and the tidy columns. Marks show where the band excludes 0."""
    size = max(max(table["estimate"].abs().max() for table in panels.values()), 1e-300)
    for axes, (title, table) in zip(canvas.panels(ax, len(panels), 5), panels.items(), strict=True):
        grid = table.pivot_table("estimate", "y", "x", dropna=False)
        mesh = axes.pcolormesh(grid.columns, grid.index, grid, cmap="RdBu", vmin=-size, vmax=size)
        for sign, mark, clear in (
            ("above", "+", table["band_low"] > 0),
            ("below", "_", table["band_high"] < 0),
        ):
            if clear.any():
                at = table["x"][clear], table["y"][clear]
                axes.plot(*at, mark, color="black", markersize=4, label=f"uniform band {sign} 0")
        axes.figure.colorbar(mesh, ax=axes, label=for_plot(z))
        figure = canvas.finish(axes, x, y, title)
    return figure


def support(ax: Any, dose: Floats, size: Floats, rug: Floats, x: str) -> Any:
    (ax,) = canvas.panels(ax)
    ax.plot(dose, size, **canvas.line(0))
    ax.set_ylim(0, 1.05 * size.max())
    canvas.rug(ax, rug)
    return canvas.finish(ax, x, "Effective rows in the window", "Support along the dose")


def monitoring(ax: Any, table: pd.DataFrame, baseline: Sequence[Any], x: str, title: str) -> Any:
    """The statistic by period. `baseline` holds the baseline's periods."""
    (ax,) = canvas.panels(ax)
    times = pd.Index([*baseline, *table["time"]])
    labelled = times.dtype.kind not in "iufM"
    at = np.arange(len(times)) if labelled else times
    watched, alarm = at[len(baseline) :], table["alarm"].to_numpy(dtype=bool)
    ax.axvspan(at[0], at[len(baseline) - 1], color="0.9", label="baseline")
    ax.plot(watched, table["statistic"], label="statistic", **canvas.line(0))
    ax.plot(watched, table["threshold"], label="threshold", **canvas.line(1))
    if alarm.any():
        style = canvas.marker(2) | {"color": "black"}
        ax.plot(watched[alarm], table["statistic"][alarm], label="alarm", **style)
    if labelled:
        ticks = at[:: -(-len(at) // 6)]
        ax.set_xticks(ticks, [for_plot(times[tick]) for tick in ticks])
    elif times.dtype.kind == "M":
        from matplotlib import dates

        concise: Any = dates.ConciseDateFormatter
        ax.xaxis.set_major_formatter(concise(ax.xaxis.get_major_locator()))
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, x, "Change statistic", title)
