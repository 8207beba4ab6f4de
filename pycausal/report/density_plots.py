"""Plots of counterfactual distributions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pycausal._numbers import significant
from pycausal._types import Floats, Label
from pycausal.report import canvas
from pycausal.report.escape import for_plot

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_BAR_GROUP_WIDTH = 0.8  # of the bars at one value, as a share of the step between values
_MOST_LEVEL_CHARACTERS = 50  # labels that are longer than this in all are slanted
_MOST_CONTOUR_BANDS = 12


class Surface(NamedTuple):
    """A difference in density on a grid of two outcomes."""

    title: str
    x_name: str
    y_name: str
    x: Floats
    y: Floats
    difference: Floats  # x by y


def densities(
    ax: "Axes | None",
    curves: Mapping[str, pd.DataFrame],
    masses: Mapping[str, pd.DataFrame],
    rugs: Sequence[Floats],
    reference: int,
    outcome: str,
    window: tuple[float, float],
    title: str,
) -> "Figure":
    """Densities with uniform bands and the gap shaded. Point masses get an inset of bars."""
    (ax,) = canvas.panels(ax)
    for series, (name, curve) in enumerate(curves.items()):
        x = curve["x"]
        shade = canvas.colour(series)
        ax.plot(x, curve["density"], label=for_plot(name), **canvas.line(series))
        ax.fill_between(x, curve["band_low"], curve["band_high"], color=shade, alpha=0.14, lw=0)
    by_arm = list(curves.values())
    if len(by_arm) == 2:
        _hatch_gap(ax, by_arm[reference], by_arm[1 - reference])
    ax.fill_between([], [], color="0.5", alpha=0.2, lw=0, label="uniform band")

    ax.set_xlim(window)
    top = max(curve["band_high"].max() for curve in by_arm)
    # A band that flares, where the rows are few, must not flatten the densities.
    shown = pd.concat(curve["density"][curve["x"].between(*window)] for curve in by_arm)
    if shown.max() > 0:
        top = min(top, 2 * shown.max())
    room_for_rugs = top * (0.02 + 0.027 * len(rugs))
    ax.set_ylim(-room_for_rugs, top * 1.04)
    for series, values in enumerate(rugs):
        canvas.rug(ax, values, shade=canvas.colour(series), level=series)
    if masses:
        _point_mass_inset(ax, masses, by_arm[reference], window)
    return canvas.finish(ax, outcome, "Density", title)


def counts(
    ax: "Axes | None",
    tables: Mapping[str, pd.DataFrame],
    outcome: str,
    window: tuple[float, float],
    title: str,
) -> "Figure":
    """Each arm's probabilities of the whole numbers, as steps with uniform bands."""
    (ax,) = canvas.panels(ax)
    for series, (name, table) in enumerate(tables.items()):
        # A point mass amid the smoothed values shares its number with them.
        steps = table.groupby("x")[["density", "band_low", "band_high"]].sum()
        steps = steps.reindex(_with_neighbours(steps.index.to_numpy()), fill_value=0)
        x, shade = steps.index, canvas.colour(series)
        ax.step(x, steps["density"], where="mid", label=for_plot(name), **canvas.line(series))
        ax.fill_between(
            x, steps["band_low"], steps["band_high"], step="mid", color=shade, alpha=0.14, lw=0
        )
    ax.fill_between([], [], color="0.5", alpha=0.2, lw=0, label="uniform band")
    ax.set_xlim(np.floor(window[0]) - 0.5, np.ceil(window[1]) + 0.5)
    ax.set_ylim(bottom=0)
    ax.locator_params(axis="x", integer=True)
    return canvas.finish(ax, outcome, "Probability", title)


def _with_neighbours(values: Floats) -> Floats:
    """So that a step is one unit wide, also at an end or beside a gap."""
    return np.unique(np.r_[values - 1, values, values + 1])


def _hatch_gap(ax: "Axes", reference: pd.DataFrame, other: pd.DataFrame) -> None:
    """Hatch the area between two densities on the same grid."""
    ax.fill_between(
        reference["x"],
        reference["density"],
        other["density"],
        alpha=0.5,
        label="gap",
        facecolor="none",
        edgecolor=canvas.GREY,
        hatch="||||",
        lw=0,
    )


def _point_mass_inset(
    ax: "Axes",
    masses: Mapping[str, pd.DataFrame],
    reference: pd.DataFrame,
    window: tuple[float, float],
) -> None:
    """Draw the bars in the upper corner that is away from the reference density's mode."""
    mode = reference["x"].to_numpy()[reference["density"].to_numpy().argmax()]
    left = 0.12
    if mode < np.mean(window):
        left = 0.72
    inset = ax.inset_axes((left, 0.62, 0.26, 0.3))
    _bars(inset, masses)
    inset.set_title("Probability of point masses", fontsize=8)
    inset.tick_params(labelsize=8)


def probabilities(
    ax: "Axes | None", masses: Mapping[str, pd.DataFrame], outcome: str, title: str
) -> "Figure":
    """Each arm's probabilities of a discrete outcome's values, with pointwise intervals."""
    (ax,) = canvas.panels(ax)
    _bars(ax, masses)
    ax.plot([], [], "k|", markersize=10, label="pointwise interval")
    return canvas.finish(ax, outcome, "Probability", title)


def _bars(ax: "Axes", masses: Mapping[str, pd.DataFrame]) -> None:
    """A group of bars for each value, with a bar for each arm. The arms have the same values."""
    width = _BAR_GROUP_WIDTH / len(masses)
    for series, (name, table) in enumerate(masses.items()):
        centres = np.arange(len(table)) - _BAR_GROUP_WIDTH / 2 + (series + 0.5) * width
        ax.bar(centres, table["density"], width * 0.92, label=for_plot(name), **canvas.bar(series))
        ax.vlines(centres, table["conf_low"], table["conf_high"], color="black", linewidth=1)
    labels = [_value_label(value) for value in table["x"]]
    ticks = range(len(labels))
    if sum(map(len, labels)) > _MOST_LEVEL_CHARACTERS:
        ax.set_xticks(ticks, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        ax.set_xticks(ticks, labels)


def _value_label(value: Label) -> str:
    if isinstance(value, float):
        return for_plot(significant(value, 6))
    return for_plot(value)


def contours(
    ax: "Axes | None", surfaces: Sequence[tuple[str, str, str, Floats, Floats, Floats]]
) -> "Figure":
    """Filled contours of each `Surface`, which may be given as a plain tuple in the same order."""
    all_axes = canvas.panels(ax, len(surfaces), height=5)
    for axes, surface in zip(all_axes, map(Surface._make, surfaces), strict=True):
        _filled_contours(axes, surface)
        figure = canvas.finish(axes, surface.x_name, surface.y_name, surface.title)
    return figure


def _filled_contours(ax: "Axes", surface: Surface) -> None:
    levels = _contour_levels(surface.difference)
    heights = surface.difference.T  # matplotlib takes y by x
    filled = ax.contourf(surface.x, surface.y, heights, levels, cmap="RdBu")
    styles = [_contour_style(level) for level in levels]
    ax.contour(
        surface.x, surface.y, heights, levels, colors="0.2", linewidths=0.7, linestyles=styles
    )
    label = "Difference in density (dashed: negative)"
    ax.figure.colorbar(filled, ax=ax, label=label, format="%g", ticks=levels)


def _contour_levels(difference: Floats) -> Floats:
    """Round levels, symmetric about 0. Leaving 0 out gives one neutral colour on both its sides."""
    from matplotlib.ticker import MaxNLocator

    largest = max(np.abs(difference).max(), 1e-300)
    ticks = MaxNLocator(_MOST_CONTOUR_BANDS, symmetric=True).tick_values(-largest, largest)
    return np.delete(ticks, len(ticks) // 2)


def _contour_style(level: float) -> str | tuple[int, tuple[int, int]]:
    if level < 0:
        return (0, (6, 5))  # matplotlib's (offset, (dash, gap))
    return "solid"


def bandwidth_path(
    ax: "Axes | None", table: pd.DataFrame, chosen: float, x: str, title: str
) -> "Figure":
    """Each distance, with its interval and noise floor, as the bandwidth varies."""
    (ax,) = canvas.panels(ax)
    for series, (term, path) in enumerate(table.groupby("term", sort=False)):
        bandwidth = path["bandwidth"]
        shade = canvas.colour(series)
        ax.plot(bandwidth, path["estimate"], label=for_plot(term), **canvas.line(series))
        ax.fill_between(
            bandwidth, path["conf_low"], path["conf_high"], color=shade, alpha=0.18, lw=0
        )
        ax.plot(bandwidth, path["noise_floor"], ":", color=shade)
    ax.plot([], [], ":", color=canvas.GREY, label="noise floor")
    ax.axvline(chosen, color=canvas.GREY, linewidth=0.8, label="bandwidth used")
    ax.set_xscale("log")
    ticks = table["bandwidth"].unique()[::2]
    ax.set_xticks(ticks, [significant(tick, 2) for tick in ticks])
    ax.set_xticks([], minor=True)
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, x, "L1 distance", title)
