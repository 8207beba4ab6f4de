"""The look that every plot shares. Nothing here touches matplotlib's global settings."""

import textwrap
from typing import Any

import numpy as np

from pycausal._types import Floats
from pycausal.report.escape import for_plot

# Okabe and Ito's palette. Line styles, markers and hatches keep series apart in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_HATCHES = ("", "///", "...", "\\\\\\", "xxx")
GREY = "#555555"


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def line(series: int) -> dict[str, Any]:
    return {"color": colour(series), "linestyle": _LINES[series % len(_LINES)], "linewidth": 1.8}


def marker(series: int) -> dict[str, Any]:
    return {"color": colour(series), "marker": _MARKERS[series % len(_MARKERS)], "linestyle": ""}


def bar(series: int) -> dict[str, Any]:
    hatch = _HATCHES[series % len(_HATCHES)]
    return {"facecolor": (colour(series), 0.45), "edgecolor": colour(series), "hatch": hatch}


def panels(ax: Any, count: int = 1, height: float = 4.2) -> list[Any]:
    """Axes to draw on: a new figure's, or the user's, divided if several are needed."""
    columns = min(count, 2)
    rows = -(-count // columns)
    if ax is None:
        from matplotlib import pyplot

        size = (7, height) if count == 1 else (10, 3.8 * rows)
        figure = pyplot.figure(figsize=size, dpi=120, layout="constrained")
        return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    if count == 1:
        return [ax]
    ax.set_axis_off()
    corners = [(p % columns / columns, 1 - (p // columns + 0.85) / rows) for p in range(count)]
    return [ax.inset_axes((x, y, 0.8 / columns, 0.75 / rows)) for x, y in corners]


def finish(ax: Any, x: str, y: str, title: str = "", legend: bool = True) -> Any:
    """Label the axes, put the legend clear of the data, and return the figure."""
    ax.set_xlabel(for_plot(x))
    ax.set_ylabel(textwrap.fill(for_plot(y), 42))
    ax.spines[["top", "right"]].set_visible(False)
    # A multiplier above the axis, such as 1e-5, would run into the legend.
    if ax.get_yscale() == "linear" and not 1e-4 < np.abs(ax.get_ylim()).max() < 1e6:
        ax.yaxis.set_major_formatter("{x:.10g}")
    handles, labels = ax.get_legend_handles_labels()
    rows = 0
    if legend and handles:
        columns = int(np.clip(72 // (max(map(len, labels)) + 6), 1, 4))
        rows = -(-len(handles) // columns)
        ax.legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9,
            borderaxespad=0.2, borderpad=0.1, columnspacing=1.4,
        )  # fmt: skip
    ax.set_title(for_plot(title), loc="left", fontsize=11, pad=6 + 14 * rows)
    return ax.figure


def rug(ax: Any, values: Floats, shade: str = GREY, level: int = 0) -> None:
    """Tick marks along the foot of the plot, without changing its limits."""
    limits = ax.get_xlim()
    low = np.full(len(values), 0.025 * level)
    ax.vlines(
        values, low, low + 0.02, transform=ax.get_xaxis_transform(), color=shade, alpha=0.4, lw=0.6
    )
    ax.set_xlim(limits)


def label_rows(ax: Any, labels: list[str]) -> None:
    """Name the rows of a dot plot, first at the top."""
    size = 9 if len(labels) <= 40 else 7
    ax.set_yticks(range(len(labels)), [for_plot(label) for label in labels], fontsize=size)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def height_for(rows: int) -> float:
    return float(np.clip(1.6 + (0.26 if rows <= 40 else 0.125) * rows, 2.6, 30))
