"""A curve's slope: its derivative at each point of the grid, and its average.

Each is a linear combination of the curve's own values, so it has the curve's errors and its
correction for bias.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._ext import pieces
from pycausal._options import InferenceOptions
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Mask
from pycausal.inference.uncertainty import standard_normals, std_errors
from pycausal.smoothing.windows import Places
from pycausal.targets.curves.curves import CurveErrors, Curves, Effects
from pycausal.targets.curves.domain import Domain

# The step each way, as a share of the default grid's span. A bandwidth is ten or more such steps.
_STEP = 1 / 1000


@dataclass(frozen=True)
class Steps:
    """The slope `at` a point is the curve's rise from `low` to `high`, over the distance."""

    at: Places
    low: Places
    high: Places

    @classmethod
    def about(cls, domain: Domain, grid: Places) -> "Steps":
        """A discrete dose steps from each value to the next. A point mass has no slope."""
        grid = grid.take(domain.holds(grid) & ~np.isin(grid.x[:, 0], domain.masses))
        if domain.levels:
            values = np.unique(grid.x)[:, None]
            middles = (values[1:] + values[:-1]) / 2
            return cls(Places(middles), Places(values[:-1]), Places(values[1:]))
        step = _STEP * np.ptp(domain.central)
        least, greatest = domain.range_at(grid)
        low, high = np.maximum(grid.x - step, least), np.minimum(grid.x + step, greatest)
        steps = cls(grid, Places(low, grid.group), Places(high, grid.group))
        return steps.take((high > low)[:, 0])

    @property
    def ends(self) -> Places:
        return self.low.join(self.high)

    @property
    def signs(self) -> Floats:
        """Turns the curve at the `ends` into the slopes."""
        inverse = np.diag(1 / (self.high.x - self.low.x)[:, 0])
        return np.vstack([-inverse, inverse])

    def take(self, kept: Mask) -> "Steps":
        return Steps(self.at.take(kept), self.low.take(kept), self.high.take(kept))


def slope_table(curves: Effects, grid: Places, inference: InferenceOptions) -> pd.DataFrame:
    if not isinstance(curves, Curves) or len(curves.domain.numbers) != 1:
        raise PycausalError(
            "A slope needs a curve in one numeric column. To compare two points, use contrast()."
        )
    tables = []
    for term, name in enumerate(curves.terms):
        steps = Steps.about(curves.domain, grid)
        if len(steps.at):
            found = curves.curves[term].at(steps.ends)
            is_known = np.isfinite(found.centre.reshape(2, -1).sum(axis=0))
            if not is_known.all():
                steps = steps.take(is_known)
                found = curves.curves[term].at(steps.ends) if is_known.any() else found
        if not len(steps.at):
            raise PycausalError("The grid has no point with a slope. Fit again with another grid=.")
        errors = curves.errors(term, steps.ends, found, steps.signs)
        normals = standard_normals(inference, len(steps.at))
        values = curves.banded(
            found.estimate @ steps.signs, found.centre @ steps.signs, errors, errors.draws(normals)
        )
        tables.append(pd.concat([curves.domain.frame(steps.at), values], axis=1))
        tables[-1].insert(0, "term", name)
    return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True)
class AverageSlope:
    """Over the rows whose doses are from `low` to `high`. `row` has the tidy columns."""

    low: float
    high: float
    row: pd.DataFrame


def average_slope(
    curves: Curves,
    grid: Floats,
    estimate: Floats,
    centre: Floats,
    errors: CurveErrors,
    weight: Floats,
) -> AverageSlope | None:
    """Each step of the grid counts by the `weight` of the domain's rows in it."""
    domain = curves.domain
    is_on_curve = np.isfinite(centre) & ~np.isin(grid, domain.masses)
    places = np.flatnonzero(is_on_curve & domain.holds(Places(grid[:, None])))
    doses, first = np.unique(grid[places], return_index=True)
    if len(doses) < 2:
        return None
    share = _weight_in_steps(doses, domain.rows.x[:, 0], weight)
    if not share.any():
        return None
    places, by_step = places[first], share / share.sum() / np.diff(doses)
    signs = -np.diff(np.r_[0, by_step, 0])[None]
    std_error = std_errors(signs @ errors.covariance[np.ix_(places, places)] @ signs.T)
    df = float(np.median(errors.df[places]))
    row = curves.columns(signs @ estimate[places], signs @ centre[places], std_error, df)
    return AverageSlope(float(doses[0]), float(doses[-1]), pd.DataFrame(row))


def _weight_in_steps(doses: Floats, x: Floats, weight: Floats) -> Floats:
    """Twice the weight between each dose and the next. A row at a dose counts on both sides."""
    total, at_dose = np.zeros((2, len(doses) + 1))
    for rows in row_blocks(len(x), 4):
        step = pieces.count_below(doses, x[rows])
        total += np.bincount(step, weight[rows], len(total))
        is_at_dose = np.r_[doses, np.nan][step] == x[rows]
        at_dose += np.bincount(step[is_at_dose], weight[rows][is_at_dose], len(total))
    return np.asarray((2 * total - at_dose)[1:-1] + at_dose[:-2])
