"""Plots that several targets share: intervals, balance, overlap and weights."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.report import canvas
from pycausal.report.escape import for_plot


def forest(
    ax: Any,
    table: pd.DataFrame,
    labels: Sequence[str],
    x: str,
    y: str,
    title: str,
    lines: Mapping[str, float],
    null: float | None = 0.0,
) -> Any:
    """Estimates and intervals, one row per label and one series per term."""
    rows = list(dict.fromkeys(labels))
    terms = list(dict.fromkeys(table["term"])) if len(rows) < len(labels) else [None]
    (ax,) = canvas.panels(ax, height=canvas.height_for(len(labels)))
    place = np.array([rows.index(label) for label in labels], dtype=float)
    for series, term in enumerate(terms):
        chosen = np.ones(len(table), bool) if term is None else (table["term"] == term).to_numpy()
        part, at = table[chosen], place[chosen] + 0.6 * ((series + 0.5) / len(terms) - 0.5)
        ax.hlines(at, part["conf_low"], part["conf_high"], color=canvas.colour(series))
        name = None if term is None else for_plot(term)
        ax.plot(part["estimate"], at, markersize=4.5, label=name, **canvas.marker(series))
        if "noise_floor" in part:
            name = None if series else "noise floor"
            ax.plot(part["noise_floor"], at, "x", color=canvas.GREY, markersize=4, label=name)
    if null is not None:
        ax.axvline(null, color=canvas.GREY, linewidth=0.8)
    for series, (name, value) in enumerate(lines.items()):
        ax.axvline(value, color=canvas.colour(series), ls=":", lw=1.4, label=for_plot(name))
    canvas.label_rows(ax, rows)
    return canvas.finish(ax, x, y, title)


def love(ax: Any, table: pd.DataFrame, measure: str, x: str) -> Any:
    """Each covariate's largest imbalance over the contrasts, before and after weighting."""
    columns = [f"{measure}_before", f"{measure}_after"]
    worst = table[columns].abs().groupby(table["covariate"], sort=False).max()
    worst = worst.sort_values(columns[0], ascending=False)
    (ax,) = canvas.panels(ax, height=canvas.height_for(len(worst)))
    rows = np.arange(len(worst))
    ax.hlines(rows, worst[columns[0]], worst[columns[1]], color="0.85", zorder=1)
    ax.plot(worst[columns[0]], rows, mfc="white", label="before weighting", **canvas.marker(1))
    ax.plot(worst[columns[1]], rows, label="after weighting", **canvas.marker(0))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.axvline(0.1, color=canvas.GREY, linewidth=0.8, linestyle=":", label="0.1")
    canvas.label_rows(ax, list(worst.index))
    several = ", largest over contrasts" if table["term"].nunique() > 1 else ""
    return canvas.finish(ax, x, "Covariate", f"Covariate balance{several}")


def histograms(
    ax: Any, panels: Mapping[str, Mapping[str, Floats]], title: str, log: bool = False
) -> Any:
    """For each axis label, the distribution of a quantity in each group."""
    for panel, (x, groups) in zip(canvas.panels(ax, len(panels)), panels.items(), strict=True):
        pooled = np.concatenate(list(groups.values()))
        low, high = pooled.min(), pooled.max()
        if high - low < 1e-9 * high:
            low, high = low * 0.9, high * 1.1
        wide = log and high > 30 * low
        floor = max(low, 1e-6 * high)
        edges = np.geomspace(floor, high, 41) if wide else np.linspace(low, high, 41)
        for series, (name, values) in enumerate(groups.items()):
            shares = np.histogram(np.clip(values, edges[0], high), edges)[0] / len(values)
            panel.stairs(shares, edges, fill=True, color=canvas.colour(series), alpha=0.15)
            panel.stairs(shares, edges, label=for_plot(name), **canvas.line(series))
        panel.set_xscale("log" if wide else "linear")
        figure = canvas.finish(panel, x, "Share of rows", title, legend=len(groups) > 1)
    return figure
