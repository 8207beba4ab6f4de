"""Densities with their bands, and the regions that a treatment makes more likely."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_count
from pycausal._errors import PycausalError
from pycausal._types import Floats
from pycausal.inference.uncertainty import Confidence
from pycausal.study.study import Arms
from pycausal.targets.l1.grid import Grid, Nodes
from pycausal.targets.l1.space import Space

_SMALLEST_GAIN = 1e-5
_RESERVED = ("arm", "density", "conf_low", "conf_high", "band_low", "band_high", "point_mass")


def column_names(space: Space) -> list[str]:
    return [f"{name}_" if name in _RESERVED else name for name in space.names]


def shown_points(space: Space, grid: Grid, nodes: Nodes, given: Any) -> Floats | None:
    """Where `densities()` reports, in the outcome's units, if not at the nodes themselves."""
    dim = space.dim
    if given is None and dim != 2:
        return None
    if given is None or is_count(given):
        count = given or 36
        _limits.check(count**dim, _limits.GRID_POINTS, "Grid points", "grid= counts each axis.")
        ends = zip(nodes.points.min(axis=0), nodes.points.max(axis=0), strict=True)
        lines = [np.linspace(low, high, count) for low, high in ends]
        if given is None:
            # On the lattice, nothing has to be interpolated.
            steps = zip(lines, grid.lattice.step, strict=True)
            lines = [
                np.arange(x[0], x[-1] + h / 2, h * np.ceil((x[1] - x[0]) / h)) for x, h in steps
            ]
        axes = np.meshgrid(*lines, indexing="ij")
        return space.restore(np.column_stack([axis.ravel() for axis in axes]))
    try:
        given = given[list(space.names)] if isinstance(given, pd.DataFrame) else given
        points = np.asarray(given, dtype=float).reshape(len(given), dim)
    except (KeyError, TypeError, ValueError):
        points = np.empty((0, dim))
    if not len(points) or not np.isfinite(points).all():
        raise PycausalError(f"grid must be a count, or finite points with {dim} value(s) each.")
    return points


def single_row_size(nodes: Nodes, estimate: Floats, std_error: Floats) -> Floats:
    """A density's variance per unit of height: what one row adds to it. It is 0 for a mass."""
    smooth = np.arange(len(nodes)) >= nodes.masses
    volume = nodes.volume * smooth
    return np.asarray(smooth * (volume @ std_error**2) / max(volume @ np.abs(estimate), 1e-300))


def density_bounds(estimate: Floats, std_error: Floats, size: Floats, critical: float) -> Floats:
    """Limits that keep a width where the sample has few rows or none, as Wald's do not.

    The upper is the score limit for a variance of size * density. The lower adds one row's worth
    of error, since in the tails the estimate is a model's and its own error says little.
    """
    shift = critical**2 * size / 2
    half = np.sqrt((critical * std_error) ** 2 + shift**2)
    low = np.minimum(np.maximum(estimate - critical * np.hypot(std_error, size), 0), estimate)
    return np.array([low, np.maximum(estimate + shift + half, 0)])


def density_table(
    space: Space,
    label: Any,
    points: Floats,
    estimate: Floats,
    std_error: Floats,
    size: float,
    confidence: Confidence,
    band_critical: float,
    closed: bool,
) -> pd.DataFrame:
    """One arm's rows of `densities()`. `closed` adds zeros on both sides of each empty stretch."""
    masses = len(space.atoms)
    is_mass = np.arange(len(estimate)) < masses
    columns = [estimate]
    for critical in (confidence.critical, band_critical):
        bounds = density_bounds(estimate, std_error, size * ~is_mass, critical)
        columns += list(np.where(is_mass, np.minimum(bounds, np.maximum(estimate, 1)), bounds))
    values = np.array(columns).T
    if closed and space.dim == 1 and len(space.axes[0].cuts):
        axis = space.axes[0]
        edges = np.r_[axis.cuts + axis.shifts[:-1], axis.cuts + axis.shifts[1:]]
        order = np.argsort(np.r_[points[:, 0], edges], kind="stable")
        points = np.r_[points[:, 0], edges][order, None]
        padded = np.vstack([values[masses:], np.zeros((len(edges), values.shape[1]))])
        values = np.vstack([values[:masses], padded[order]])
    where: dict[str, Any] = dict(zip(column_names(space), points.T, strict=False))
    if masses:
        name = column_names(space)[0]
        where = {name: [*space.atom_labels, *where.get(name, ())]}
    table = {
        "arm": [label] * len(values),
        **where,
        **dict(zip(_RESERVED[1:], values.T, strict=False)),
    }
    if masses and space.dim:
        table["point_mass"] = np.arange(len(values)) < masses
    return pd.DataFrame(table)


def region_table(
    space: Space, arms: Arms, grid: Grid | None, estimates: Sequence[tuple[Floats, Floats]]
) -> pd.DataFrame:
    """`estimates` holds each arm's masses and folded density."""
    rows = []
    for arm in arms.others:
        masses, smooth = (
            a - b for a, b in zip(estimates[arm], estimates[arms.reference], strict=True)
        )
        found = [(at, at, gain) for at, gain in zip(space.atom_labels, masses, strict=True)]
        found += _connected(space, grid, smooth) if grid is not None else []
        rows += [(arms.term(arm), *region) for region in found if region[2] > _SMALLEST_GAIN]
    return pd.DataFrame(rows, columns=["term", "low", "high", "probability_gain"])


def _connected(space: Space, grid: Grid, gap: Floats) -> list[tuple[Any, Any, float]]:
    from scipy import ndimage

    labels, count = ndimage.label(gap > 1e-9 * max(np.abs(gap).max(), 1e-6 / grid.inside().sum()))
    gains = np.bincount(labels.ravel(), (gap * grid.inside()).ravel(), count + 1)[1:]
    regions = []
    for box, gain in zip(ndimage.find_objects(labels), gains, strict=True):
        corners = np.array([(side.start - 0.5, side.stop - 0.5) for side in box]).T
        ends = space.restore(grid.lattice.origin + corners * grid.lattice.step)
        low, high = np.clip(ends, *space.bounds).tolist()
        regions.append(
            (*((low[0], high[0]) if space.dim == 1 else (tuple(low), tuple(high))), gain)
        )
    return regions
