"""Plots of counterfactual distributions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.report import canvas
from pycausal.report.escape import for_plot
from pycausal.report.numbers import significant


def densities(
    ax: Any,
    curves: Mapping[str, pd.DataFrame],
    masses: Mapping[str, pd.DataFrame],
    rugs: Sequence[Floats],
    reference: int,
    outcome: str,
    window: tuple[float, float],
    title: str,
) -> Any:
    """Densities with uniform bands and the gap shaded. Point masses get an inset of bars."""
    (ax,) = canvas.panels(ax)
    base = list(curves.values())[reference]
    for series, (name, curve) in enumerate(curves.items()):
        x, shade = curve["x"], canvas.colour(series)
        ax.plot(x, curve["density"], label=for_plot(name), **canvas.line(series))
        ax.fill_between(x, curve["band_low"], curve["band_high"], color=shade, alpha=0.14, lw=0)
    if len(curves) == 2:
        other = list(curves.values())[1 - reference]
        style = {"facecolor": "none", "edgecolor": canvas.GREY, "hatch": "||||", "lw": 0}
        ax.fill_between(
            base["x"], base["density"], other["density"], alpha=0.5, label="gap", **style
        )
    ax.fill_between([], [], color="0.5", alpha=0.2, lw=0, label="uniform band")
    ax.set_xlim(window)
    top = max(curve["band_high"].max() for curve in curves.values())
    ax.set_ylim(-top * (0.02 + 0.027 * len(rugs)), top * 1.04)
    for series, values in enumerate(rugs):
        canvas.rug(ax, values, canvas.colour(series), series)
    if masses:
        peak = base["x"].to_numpy()[base["density"].to_numpy().argmax()]
        inset = ax.inset_axes((0.72 if peak < np.mean(window) else 0.12, 0.62, 0.26, 0.3))
        _bars(inset, masses)
        inset.set_title("Probability of point masses", fontsize=8)
        inset.tick_params(labelsize=8)
    return canvas.finish(ax, outcome, "Density", title)


def probabilities(ax: Any, masses: Mapping[str, pd.DataFrame], outcome: str, title: str) -> Any:
    (ax,) = canvas.panels(ax)
    _bars(ax, masses)
    ax.plot([], [], "k|", markersize=10, label="pointwise interval")
    return canvas.finish(ax, outcome, "Probability", title)


def _bars(ax: Any, masses: Mapping[str, pd.DataFrame]) -> None:
    width = 0.8 / len(masses)
    for series, (name, table) in enumerate(masses.items()):
        at = np.arange(len(table)) - 0.4 + (series + 0.5) * width
        ax.bar(at, table["density"], width * 0.92, label=for_plot(name), **canvas.bar(series))
        ax.vlines(at, table["conf_low"], table["conf_high"], color="black", linewidth=1)
    labels = [for_plot(significant(x, 6) if isinstance(x, float) else x) for x in table["x"]]
    crowded = sum(map(len, labels)) > 50
    turn = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(range(len(labels)), labels, **turn)


def contours(ax: Any, surfaces: Sequence[tuple[str, str, str, Floats, Floats, Floats]]) -> Any:
    """For each (title, x name, y name, x, y, z), filled contours of a difference in density."""
    from matplotlib.ticker import MaxNLocator

    for panel, (title, across, up, x, y, z) in zip(
        canvas.panels(ax, len(surfaces), height=5), surfaces, strict=True
    ):
        largest = max(np.abs(z).max(), 1e-300)
        ticks = MaxNLocator(12, symmetric=True).tick_values(-largest, largest)
        levels = np.delete(ticks, len(ticks) // 2)  # one neutral colour on both sides of 0
        filled = panel.contourf(x, y, z.T, levels, cmap="RdBu")
        dashes = [(0, (6, 5)) if level < 0 else "solid" for level in levels]
        panel.contour(x, y, z.T, levels, colors="0.2", linewidths=0.7, linestyles=dashes)
        label = "Difference in density (dashed: negative)"
        panel.figure.colorbar(filled, ax=panel, label=label, format="%g", ticks=levels)
        figure = canvas.finish(panel, across, up, title)
    return figure


def bandwidth_path(ax: Any, table: pd.DataFrame, chosen: float, x: str, title: str) -> Any:
    (ax,) = canvas.panels(ax)
    for series, (term, part) in enumerate(table.groupby("term", sort=False)):
        at, shade = part["bandwidth"], canvas.colour(series)
        ax.plot(at, part["estimate"], label=for_plot(term), **canvas.line(series))
        ax.fill_between(at, part["conf_low"], part["conf_high"], color=shade, alpha=0.18, lw=0)
        ax.plot(at, part["noise_floor"], ":", color=shade)
    ax.plot([], [], ":", color=canvas.GREY, label="noise floor")
    ax.axvline(chosen, color=canvas.GREY, linewidth=0.8, label="bandwidth used")
    ax.set_xscale("log")
    ticks = table["bandwidth"].unique()[::2]
    ax.set_xticks(ticks, [significant(tick, 2) for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, x, "L1 distance", title)
