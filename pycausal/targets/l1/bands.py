"""Each arm's density at the points shown, with pointwise intervals and a uniform band."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_count
from pycausal._errors import PycausalError
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Label, Unchecked
from pycausal.inference.covariance import variances
from pycausal.inference.risks import wilson
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    standard_normals,
    std_errors,
)
from pycausal.targets.l1.density import Density
from pycausal.targets.l1.errors import Draws, Errors, normal_draws
from pycausal.targets.l1.grid import Grid
from pycausal.targets.l1.influence import density_influence
from pycausal.targets.l1.masses import MassSizes, mass_sizes
from pycausal.targets.l1.nodes import Nodes
from pycausal.targets.l1.space import Space
from pycausal.targets.l1.transform import Ranks

_VALUES = ("density", "conf_low", "conf_high", "band_low", "band_high")
_POINTS_ON_EACH_OF_TWO_AXES = 36


def column_names(space: Space) -> list[str]:
    """The outcomes' names in the table, where they must not clash with its own."""
    reserved = ("arm", *_VALUES, "point_mass")
    return [f"{name}_" if name in reserved else name for name in space.names]


@dataclass(frozen=True)
class Shown:
    """Where `densities()` reports: `points` in the outcome's units, and as `nodes`.

    By default these are the nodes at which the errors were worked out. `per_unit` turns a
    density on a transformed scale into one in the outcome's units.
    """

    points: Floats
    nodes: Nodes
    is_default: bool
    per_unit: Floats | float = 1.0

    @classmethod
    def of(cls, space: Space, grid: Grid | None, nodes: Nodes, given: Unchecked) -> "Shown":
        if grid is None:
            return cls(nodes.points, nodes, is_default=True)
        if given is None and space.dim != 2 and not space.whole and space.transform is None:
            return cls(space.restore(nodes.points), nodes, is_default=True)
        if given is None or is_count(given):
            points = _own_points(space, grid, nodes, given)
        else:
            points = _given_points(space, given)
        if space.transform is None:
            position = grid.lattice.position(space.shorten(points))
            if given is None and space.whole and len(points) == len(nodes.points):
                return cls(points, nodes, is_default=True)
            return cls(points, grid.nodes_at(position), is_default=False)
        on_scale, per_unit = space.transform.for_densities(points[:, 0])
        on_scale = np.maximum(space.axes[0].shorten(on_scale), grid.lattice.origin)  # not -inf
        position = grid.lattice.position(on_scale[:, None])
        return cls(points, grid.nodes_at(position), is_default=False, per_unit=per_unit[:, None])


def _own_points(space: Space, grid: Grid, nodes: Nodes, count: int | None) -> Floats:
    """The points to show in the outcome's units, if the user gave none or only their count."""
    if count is not None or space.dim > 1:
        points = space.restore(_regular_points(grid, nodes, count))
        return np.unique(np.rint(points), axis=0) if space.whole else points
    if space.whole:
        return space.restore(grid.lattice.origin + np.argwhere(grid.inside()))
    if isinstance(space.transform, Ranks):
        return space.transform.points()[:, None]
    return space.restore(nodes.points)


def _regular_points(grid: Grid, nodes: Nodes, given: int | None) -> Floats:
    count = given or _POINTS_ON_EACH_OF_TWO_AXES
    _limits.check(count**grid.dim, _limits.GRID_POINTS, "Grid points", "grid= counts each axis.")
    axes = []
    for values, step in zip(nodes.points.T, grid.lattice.step, strict=True):
        axis = np.linspace(values.min(), values.max(), count)
        if given is None:
            # On the lattice, nothing has to be interpolated.
            whole_steps = step * np.ceil((axis[1] - axis[0]) / step)
            axis = np.arange(axis[0], axis[-1] + step / 2, whole_steps)
        axes.append(axis)
    return np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def _given_points(space: Space, given: Unchecked) -> Floats:
    try:
        if isinstance(given, pd.DataFrame):
            given = given[list(space.names)]
        points = np.asarray(given, dtype=float).reshape(len(given), space.dim)
    except (KeyError, TypeError, ValueError):
        points = np.empty((0, space.dim))
    if not len(points) or not np.isfinite(points).all():
        raise PycausalError(
            f"grid must be a count, or finite points with {space.dim} value(s) each."
        )
    return points


@dataclass(frozen=True)
class ArmBand:
    """One arm's estimate and errors at the nodes, and at the points shown."""

    nodes: Nodes
    at_nodes: Floats
    draws: Draws
    shown: Floats
    shown_error: Floats
    confidence: Confidence
    masses: MassSizes | None = None  # for score intervals

    @classmethod
    def of_one_study(
        cls, errors: Errors, arm: int, shown: Shown, shown_refits: Floats | None
    ) -> "ArmBand":
        density, draws = errors.densities[arm], errors.of_arm(arm)
        if shown.is_default:
            std_error = std_errors(draws.covariance)
        elif shown_refits is not None:
            std_error = shown_refits[:, arm].std(axis=0, ddof=1) * density.fit.refit_scale(arm)
        else:
            influence = density_influence(density, shown.nodes)
            variance = variances(influence, density.fit.sampling)
            variance = variance + density.by_split(shown.nodes).var(axis=0)
            std_error = np.sqrt(np.maximum(variance, 0))
        masses = None
        if errors.scores_masses:
            masses = mass_sizes([density], [np.diag(draws.covariance)])
        return cls(
            nodes=errors.nodes,
            at_nodes=density.at(errors.nodes),
            draws=draws,
            shown=density.at(shown.nodes),
            shown_error=std_error,
            confidence=density.fit.confidence(errors.inference.level, arm, arm),
            masses=masses,
        )

    @classmethod
    def over_sites(
        cls, densities: list[Density], nodes: Nodes, shown: Shown, inference: InferenceOptions
    ) -> "ArmBand":
        """The mean of the sites' densities, with the error of their spread."""
        at_nodes = np.array([each.at(nodes) for each in densities])
        at_shown = np.array([each.at(shown.nodes) for each in densities])
        spread = draws_covariance(at_nodes) / len(densities)
        return cls(
            nodes=nodes,
            at_nodes=at_nodes.mean(axis=0),
            draws=normal_draws(spread, nodes.is_smooth, standard_normals(inference, len(nodes))),
            shown=at_shown.mean(axis=0),
            shown_error=at_shown.std(axis=0, ddof=1) / np.sqrt(len(densities)),
            confidence=Confidence(inference.level, df=len(densities) - 1),
        )

    def values(self) -> Floats:
        """A row for each point shown, in the columns `_VALUES`."""
        confidence, std_error = self.confidence, std_errors(self.draws.covariance)
        one_row = self._single_row_size(std_error)
        floored_error = np.hypot(std_error, one_row * self.nodes.is_smooth)
        band_critical = float(confidence.band_critical(self.draws.values, floored_error))
        is_mass = np.arange(len(self.shown)) < self.nodes.masses
        columns = [self.shown]
        for critical in (confidence.critical, band_critical):
            low, high = _limits_of(self.shown, self.shown_error, one_row * ~is_mass, critical)
            if self.masses is not None:
                score_low, score_high = wilson(self.masses.risk[0], self.masses.size[0], critical)
                low[is_mass] = np.minimum(score_low, self.shown[is_mass])
                high[is_mass] = np.maximum(score_high, self.shown[is_mass])
            for end in (low, high):
                at_most_certain = np.minimum(end, np.maximum(self.shown, 1))
                columns.append(np.where(is_mass, at_most_certain, end))
        return np.array(columns).T

    def _single_row_size(self, std_error: Floats) -> float:
        """A density's variance per unit of height: what one row adds to it."""
        volume = self.nodes.volume * self.nodes.is_smooth
        return float(volume @ std_error**2 / max(volume @ np.abs(self.at_nodes), 1e-300))


def _limits_of(
    estimate: Floats, std_error: Floats, one_row: Floats, critical: float
) -> tuple[Floats, Floats]:
    """Limits that keep a width where the sample has few rows or none, as Wald's do not.

    The upper is the score limit for a variance of one_row * density. The lower adds one row's
    worth of error, since in the tails the estimate is a model's and its own error says little.
    """
    low = np.maximum(estimate - critical * np.hypot(std_error, one_row), 0)
    shift = critical**2 * one_row / 2
    high = estimate + shift + np.sqrt((critical * std_error) ** 2 + shift**2)
    return np.minimum(low, estimate), np.maximum(high, 0)


def density_table(space: Space, label: Label, shown: Shown, values: Floats) -> pd.DataFrame:
    """One arm's rows of `densities()`: the point masses, then the smoothed values."""
    masses, points, names = len(space.atoms), shown.points, column_names(space)
    values = np.vstack([values[:masses], values[masses:] * shown.per_unit])
    if shown.is_default and space.dim == 1 and not space.whole:
        # Zeros on both sides of each empty stretch keep a plot from bridging it.
        gap_ends = space.axes[0].gap_ends()
        points = np.r_[points[:, 0], gap_ends]
        smoothed = np.vstack([values[masses:], np.zeros((len(gap_ends), len(_VALUES)))])
        order = np.argsort(points, kind="stable")
        points, values = points[order, None], np.vstack([values[:masses], smoothed[order]])

    table: dict[str, object] = {"arm": [label] * len(values)}
    if masses:
        table[names[0]] = [*space.atom_labels, *points.ravel()]
    else:
        table.update(zip(names, points.T, strict=True))
    table.update(zip(_VALUES, values.T, strict=True))
    if masses and space.dim:
        table["point_mass"] = np.arange(len(values)) < masses
    return pd.DataFrame(table)
