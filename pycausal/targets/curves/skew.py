"""The lean of a curve of a skewed outcome, from the rows' weights in each arm's local fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.inference.skew import Residuals, lean_of
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.local_polynomial import LocalProblem
from pycausal.smoothing.order import plain_quantiles
from pycausal.smoothing.windows import Places, Window
from pycausal.study.dose_values import position_among
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Curve
from pycausal.targets.curves.window import CurveSmoothing

_STRETCHES = 10  # of the first column, each with its own line, and perhaps its own scale
_TIED = 1e-18


@dataclass(frozen=True)
class CurveSkew:
    """The residuals' common `skewness`, and each row's `deviation` in multiples of `unit`.

    `signs` is terms by arms. A dose has one arm, and each of its `apart` values is a group.
    """

    rows: Places
    arm: Ints
    weight: Floats
    window: Window
    degree: int
    signs: Floats
    apart: Floats
    skewness: float
    deviation: Floats
    unit: float

    @classmethod
    def of(
        cls, study: Study, rows: Places, residual: Floats, weight: Floats, fit: CurveSmoothing
    ) -> Self | None:
        """None if no estimate can have a lean. `fit` is the local fit behind the errors."""
        if study.is_binary:
            return None
        arm, signs, apart = np.zeros(study.n, np.intp), np.ones((1, 1)), study.dose_values.apart
        if study.arms:
            identity = np.eye(len(study.arms))
            arm, signs = (
                study.treatment,
                identity[study.arms.others] - identity[study.arms.reference],
            )
        rows, weight = _grouped(rows, apart), np.abs(weight)
        x = rows.x[:, 0]
        cell = np.searchsorted(plain_quantiles(x, np.arange(1, _STRETCHES) / _STRETCHES), x)
        if rows.group is not None:
            cell += _STRETCHES * rows.group
        cell = cell * signs.shape[1] + arm
        shape = Residuals.of(
            _less_trend(residual, x, cell), weight, cell, (int(cell.max()) + 1,)
        ).pooled()
        skewness = shape.skewness.item()
        if not lean_of(np.ones(1), shape.skewness).any():  # even where one row had all the weight
            return None
        deviation = shape.deviation[cell]
        window, degree = fit.window, fit.degree
        return cls(rows, arm, weight, window, degree, signs, apart, skewness, deviation, shape.unit)

    def lean(self, term: int, points: Places, combinations: Floats | None = None) -> Floats:
        """At the points, or of the `combinations` of them in its columns."""
        points, variance, third = _grouped(points, self.apart), np.zeros(1), np.zeros(1)
        for arm in np.flatnonzero(self.signs[term]):
            weight = self.weight * (self.arm == arm)
            problem = LocalProblem(self.rows, weight, weight, self.window, points, self.degree)
            squares, cubes = problem.solve(self.degree).powers(self.deviation, combinations)
            variance, third = variance + squares, third + self.signs[term, arm] * cubes
        return lean_of(variance, self.skewness * third) * self.unit


def local_fit(smoothing: CurveSmoothing, curve: Curve) -> CurveSmoothing:
    """The fit from which the curve's errors come."""
    return replace(smoothing, degree=smoothing.degree + curve.bias_corrected)


def global_fit(rows: Places, degree: int) -> CurveSmoothing:
    """One polynomial through all the rows, which stands in for an outcome model."""
    window = Window(Kernel("gaussian", 2), 100 * np.ptp(rows.x, axis=0))
    return CurveSmoothing(window, degree, "given")


def _less_trend(y: Floats, x: Floats, cell: Ints) -> Floats:
    """A steep curve over a skewed column would lend its skew to the residuals."""
    centred = x - (np.bincount(cell, x) / np.maximum(np.bincount(cell), 1))[cell]
    squares = np.bincount(cell, centred * centred)
    varies = squares > _TIED * (x @ x)
    slope = np.bincount(cell, centred * (y - y.mean())) / np.where(varies, squares, np.inf)
    return np.asarray(y - slope[cell] * centred)


def _grouped(places: Places, apart: Floats) -> Places:
    if not len(apart):
        return places
    return Places(places.x, position_among(places.x[:, 0], apart))
