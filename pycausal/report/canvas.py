"""The look that every plot shares. Nothing here touches matplotlib's global settings."""

import math
import textwrap
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np

from pycausal._types import Floats
from pycausal.report.escape import for_plot, one_line

if TYPE_CHECKING:
    # matplotlib is loaded only to draw. Other packages take these two names from here, for their
    # annotations, and "as" marks them as exported.
    from matplotlib.axes import Axes as Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure as Figure

# Okabe and Ito's palette. Line styles, markers and hatches keep series apart in grey.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv"
_HATCHES = ("", "///", "...", "\\\\\\", "xxx")
GREY = "#555555"

# Sizes of new figures, in inches.
_SINGLE_WIDTH = 7
_GRID_WIDTH = 10
_GRID_ROW_HEIGHT = 3.8
_STACKED_HEIGHT = 2.9

# Lengths of text, in characters.
_Y_LABEL_LINE = 42
_LEGEND_LINE = 72
_PANEL_LEGEND_LINE = 48
_LEGEND_KEY = 6  # the room that an entry's symbol and spacing take

_MOST_LEGEND_COLUMNS = 4
_MOST_ROOMY_ROWS = 40  # a dot plot with more rows gets smaller labels and closer rows

# A rug's ticks, and the step from one rug to the next, as shares of the plot's height.
_RUG_HEIGHT = 0.02
_RUG_STEP = 0.025


class LineStyle(TypedDict):
    color: str
    linestyle: str
    linewidth: float


class MarkerStyle(TypedDict):
    color: str
    marker: str
    linestyle: str


class BarStyle(TypedDict):
    facecolor: tuple[str, float]  # with its opacity
    edgecolor: str
    hatch: str


def colour(series: int) -> str:
    return _COLOURS[series % len(_COLOURS)]


def line(series: int) -> LineStyle:
    return LineStyle(color=colour(series), linestyle=_LINES[series % len(_LINES)], linewidth=1.8)


def marker(series: int) -> MarkerStyle:
    return MarkerStyle(color=colour(series), marker=_MARKERS[series % len(_MARKERS)], linestyle="")


def bar(series: int) -> BarStyle:
    return BarStyle(
        facecolor=(colour(series), 0.45),
        edgecolor=colour(series),
        hatch=_HATCHES[series % len(_HATCHES)],
    )


def panels(
    ax: "Axes | None", count: int = 1, height: float = 4.2, stacked: bool = False
) -> "list[Axes]":
    """Axes to draw on: a new figure's, or the user's, divided if several are needed.

    `height` is that of a new figure with one panel, in inches.
    """
    columns = 1 if stacked else min(count, 2)
    rows = math.ceil(count / columns)
    if ax is None:
        return _new_panels(count, rows, columns, height)
    if count == 1:
        return [ax]
    return _inset_panels(ax, count, rows, columns)


def _new_panels(count: int, rows: int, columns: int, height: float) -> "list[Axes]":
    from matplotlib import pyplot

    size = (_SINGLE_WIDTH, height)
    if columns > 1:
        size = (_GRID_WIDTH, _GRID_ROW_HEIGHT * rows)
    elif rows > 1:
        size = (_SINGLE_WIDTH, _STACKED_HEIGHT * rows)
    figure = pyplot.figure(figsize=size, dpi=120, layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _inset_panels(ax: "Axes", count: int, rows: int, columns: int) -> "list[Axes]":
    """A grid inside the user's axes. Each panel leaves part of its cell free for labels."""
    ax.set_axis_off()
    width = 0.8 / columns
    height = 0.75 / rows
    insets = []
    for place in range(count):
        row, column = divmod(place, columns)
        left = column / columns
        bottom = 1 - (row + 0.85) / rows
        insets.append(ax.inset_axes((left, bottom, width, height)))
    return insets


def finish(ax: "Axes", x: str, y: str, title: str = "", legend: bool = True) -> "Figure":
    """Label the axes, put the legend clear of the data, and return the figure."""
    ax.set_xlabel(for_plot(x))
    ax.set_ylabel(textwrap.fill(for_plot(y), _Y_LABEL_LINE))
    ax.spines[["top", "right"]].set_visible(False)
    # A multiplier above the axis, such as 1e-5, would run into the legend.
    if ax.get_yscale() == "linear" and not 1e-4 < np.abs(ax.get_ylim()).max() < 1e6:
        ax.yaxis.set_major_formatter("{x:.10g}")
    legend_rows = 0
    if legend:
        legend_rows = _legend_above(ax)
    ax.set_title(for_plot(title), loc="left", fontsize=11, pad=_title_pad(legend_rows))
    # It is a subfigure only if the user's own axes are in one.
    return cast("Figure", ax.figure)


def retitled(figure: "Figure", ax: "Axes | None", title: str | None) -> "Figure":
    """One panel's title is replaced. Several keep their own, under this one. "" clears them."""
    if title is None:
        return figure
    drawn = figure.axes if ax is None else cast("list[Axes]", [ax, *ax.child_axes])
    titled = [axes for axes in drawn if axes.get_title(loc="left")]
    text = textwrap.fill(one_line(title), _LEGEND_LINE).replace("$", r"\$")
    if len(titled) == 1 or not title:
        for axes in titled:
            legend = axes.get_legend()
            rows = 0 if legend is None else _legend_above(axes)
            axes.set_title(text, loc="left", fontsize=11, pad=_title_pad(rows))
    elif ax is None:
        figure.suptitle(text, x=0.01, ha="left", fontsize=12)
    else:
        ax.set_title(text, loc="left", fontsize=12)
    return figure


def _title_pad(legend_rows: int) -> int:
    """In points above the axes."""
    return 6 + 14 * legend_rows


def _legend_above(ax: "Axes") -> int:
    """Draw any legend above the axes, and return the number of rows that it takes."""
    _, labels = ax.get_legend_handles_labels()
    if not labels:
        return 0
    entry_length = max(map(len, labels)) + _LEGEND_KEY
    line_length = _LEGEND_LINE
    place = ax.get_subplotspec()
    if place is None or place.get_geometry()[1] > 1:  # it shares the figure's width
        line_length = _PANEL_LEGEND_LINE
    columns = int(np.clip(line_length // entry_length, 1, _MOST_LEGEND_COLUMNS))
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize=9,
        borderaxespad=0.2,
        borderpad=0.1,
        columnspacing=1.4,
    )
    return math.ceil(len(labels) / columns)


def rug(ax: "Axes", values: Floats, shade: str = GREY, level: int = 0) -> None:
    """Tick marks along the foot of the plot, without changing its limits."""
    limits = ax.get_xlim()
    bottom = np.full(len(values), _RUG_STEP * level)
    top = bottom + _RUG_HEIGHT
    ax.vlines(
        values, bottom, top, transform=ax.get_xaxis_transform(), color=shade, alpha=0.4, lw=0.6
    )
    ax.set_xlim(limits)


def label_rows(ax: "Axes", labels: list[str]) -> None:
    """Name the rows of a dot plot, first at the top."""
    font_size = 9
    if len(labels) > _MOST_ROOMY_ROWS:
        font_size = 7
    ax.set_yticks(range(len(labels)), [for_plot(label) for label in labels], fontsize=font_size)
    ax.set_ylim(len(labels) - 0.4, -0.6)


def label_ratios(axis: "Axis", limits: tuple[float, float]) -> None:
    """Plain numbers on a log axis, as many as its span has room for."""
    from matplotlib import ticker

    span = limits[1] / limits[0]
    locator: ticker.Locator = ticker.LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    if span < 6:
        locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def height_for(rows: int) -> float:
    """The height of a dot plot, in inches."""
    margins = 1.6
    row_height = 0.26
    if rows > _MOST_ROOMY_ROWS:
        row_height = 0.125
    return float(np.clip(margins + row_height * rows, 2.6, 30))
