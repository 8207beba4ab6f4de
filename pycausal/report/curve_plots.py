"""Plots of effect curves and dose-response curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._types import Floats, Mask
from pycausal.report import canvas
from pycausal.report.escape import for_plot

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_UNIFORM_OPACITY = 0.12
_POINTWISE_OPACITY = 0.2
_POINTWISE_KEY_OPACITY = 0.3  # darker, since on the plot it lies over the uniform band
_ZOOM_BANDS = 3  # the plot reaches at most this many typical band widths beyond the curve


@dataclass(frozen=True)
class CurvePanel:
    """Each series has the tidy columns and `x`, and so have any `points` that stand apart.

    `average` is the average effect, if it is shown.
    """

    title: str
    series: Mapping[str, pd.DataFrame]
    average: float | None
    points: pd.DataFrame | None = None


def curves(
    ax: "Axes | None",
    panels: Sequence[CurvePanel],
    rug: Floats,
    x: str,
    y: str,
    ratio: bool = False,
    probability: bool = False,
) -> "Figure":
    """Curves with pointwise intervals and uniform bands. A `probability` stays within 0 and 1."""
    for axes, panel in zip(canvas.panels(ax, len(panels)), panels, strict=True):
        if ratio:
            axes.set_yscale("log")
        for series, (name, table) in enumerate(panel.series.items()):
            _curve_with_bands(axes, table.sort_values("x"), series, name)
        tables = list(panel.series.values())
        if panel.points is not None and len(panel.points):
            _points_with_bands(axes, panel.points, "point mass" if tables else "estimate")
            tables.append(panel.points)
        _band_keys(axes, series_count=len(panel.series))
        if panel.average is not None:
            axes.axhline(float(ratio), color=canvas.GREY, linewidth=0.8)
            label = "overall" if ratio else "average effect"
            axes.axhline(panel.average, color="black", ls=":", lw=1.2, label=label)
        _zoom(axes, pd.concat(tables), ratio)
        if ratio:
            canvas.label_ratios(axes.yaxis, axes.get_ylim())
        if probability:
            bottom, top = np.clip(axes.get_ylim(), 0, 1)
            axes.set_ylim(bottom, top)
        canvas.rug(axes, rug)
        figure = canvas.finish(axes, x, y, panel.title)
    return figure


def _points_with_bands(ax: "Axes", table: pd.DataFrame, name: str) -> None:
    x, shade = table["x"], canvas.colour(0)
    for kind, opacity in (("band", _UNIFORM_OPACITY), ("conf", _POINTWISE_OPACITY)):
        ax.vlines(x, table[f"{kind}_low"], table[f"{kind}_high"], color=shade, alpha=opacity, lw=9)
    ax.plot(x, table["estimate"], label=name, **canvas.marker(0))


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
    if series_count <= 1:
        shade = canvas.colour(0)
    ax.fill_between([], [], color=shade, alpha=_POINTWISE_KEY_OPACITY, lw=0, label="pointwise")
    ax.fill_between([], [], color=shade, alpha=_UNIFORM_OPACITY, lw=0, label="uniform")


def _zoom(ax: "Axes", table: pd.DataFrame, ratio: bool) -> None:
    """Let a band run off the plot where it flares, so that the rest stays legible.

    The estimates there may run off with it.
    """
    forward, back = (np.log, np.exp) if ratio else (np.positive, np.positive)
    with np.errstate(divide="ignore"):
        values = forward(table[["estimate", "band_low", "band_high"]])
    width = values["band_high"] - values["band_low"]
    if not 0 < width.median() < np.inf:
        return
    steady = values["estimate"][width <= _ZOOM_BANDS * width.median()]
    margin = _ZOOM_BANDS * width.median()
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, back(steady.min() - margin)), min(top, back(steady.max() + margin)))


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


def support(
    ax: "Axes | None", dose: Floats, size: Floats, is_point: Mask, rug: Floats, x: str
) -> "Figure":
    """The effective number of rows behind the curve at each dose."""
    (ax,) = canvas.panels(ax)
    ax.plot(dose[~is_point], size[~is_point], **canvas.line(0))
    if is_point.any():
        ax.plot(dose[is_point], size[is_point], **canvas.marker(0))
    ax.set_ylim(0, 1.05 * size.max())
    canvas.rug(ax, rug)
    return canvas.finish(ax, x, "Effective rows in the window", "Support along the dose")
