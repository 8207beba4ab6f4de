"""A curve is anything that can be evaluated at points, with its influence function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from pycausal._types import Floats, Rows
from pycausal.balancing.dose_local import LocalBalance
from pycausal.inference.first_stage import Dependences, Tracked, first_stage
from pycausal.inference.influence import Block, mean_of
from pycausal.smoothing.local_polynomial import LocalFit, LocalProblem, Places, Window


@dataclass(frozen=True)
class Computed:
    """A block of an influence whose rows a function makes."""

    rows: Callable[[Rows], Floats]
    sign: float = 1.0

    def take(self, rows: Rows) -> Floats:
        values = self.rows(rows)
        if self.sign == 1:
            return values
        return self.sign * values


@dataclass(frozen=True)
class Evaluation:
    """`centre` is the estimate with its smoothing bias taken out; `influence()` is the centre's.

    With repeated splits, `by_split` has a row for each one's centre. `imbalance` is a part of the
    centre's error that is known, and that the influence leaves out.
    """

    estimate: Floats
    centre: Floats
    influence: Callable[[], list[Block]]
    effective_size: Floats | None = None
    by_split: Floats | None = None
    imbalance: Floats | None = None

    @property
    def other_errors(self) -> Floats | None:
        """Rows whose mean outer product is the covariance that the influence lacks."""
        if self.by_split is not None:
            return self.by_split - self.by_split.mean(axis=0)
        if self.imbalance is not None:
            return np.nan_to_num(self.imbalance)[None]
        return None


class Curve(Protocol):
    @property
    def bias_corrected(self) -> bool:
        """Does its centre differ from its estimate?"""

    def at(self, points: Places) -> Evaluation: ...


@dataclass(frozen=True)
class _AveragedCurve:
    splits: Sequence[Curve]

    @property
    def bias_corrected(self) -> bool:
        return self.splits[0].bias_corrected

    def at(self, points: Places) -> Evaluation:
        found = [curve.at(points) for curve in self.splits]
        centres = np.array([each.centre for each in found])
        return Evaluation(
            estimate=np.mean([each.estimate for each in found], axis=0),
            centre=centres.mean(axis=0),
            influence=lambda: mean_of([each.influence() for each in found]),
            effective_size=found[0].effective_size,
            by_split=centres,
        )


def averaged(splits: Sequence[Curve]) -> Curve:
    """The mean of one curve's fits on repeated splits."""
    if len(splits) == 1:
        return splits[0]
    return _AveragedCurve(splits)


@dataclass(frozen=True)
class Component:
    """A response to smooth, with weights whose log has `weight_dependences`.

    `inflation` is a factor on each row's residual, for its leverage in the weights' own fit.
    """

    y: Tracked
    weight: Floats
    weight_dependences: Dependences = ()
    sign: float = 1.0
    inflation: Floats | None = None


@dataclass(frozen=True)
class SmoothedCurve:
    """A signed sum of local polynomial fits, each of which may `balance` the covariates too.

    By default the estimate is local linear, and its bias and error come from the local quadratic
    fit at the same bandwidth: the robust bias correction of Calonico, Cattaneo and Farrell.
    """

    rows: Places
    components: Sequence[Component]
    window: Window
    degree: int
    balance: LocalBalance | None = None

    @property
    def bias_corrected(self) -> bool:
        is_smoothed = self.rows.x.shape[1] > 0
        return is_smoothed and self.degree > 0 and self.window.kernel.order == 2

    def at(self, points: Places) -> Evaluation:
        problems = [self._problem(component, points) for component in self.components]
        plain_fits = fits = [problem.solve(self.degree) for problem in problems]
        if self.bias_corrected:
            fits = [problem.solve(self.degree + 1) for problem in problems]
        signs = np.array([component.sign for component in self.components])
        return Evaluation(
            estimate=signs @ np.array([fit.estimate for fit in plain_fits]),
            centre=signs @ np.array([fit.estimate for fit in fits]),
            influence=partial(self._influence, fits),
            effective_size=np.min([problem.effective_size for problem in problems], axis=0),
        )

    def _problem(self, component: Component, points: Places) -> LocalProblem:
        return LocalProblem(
            rows=self.rows,
            y=component.y.values,
            weight=component.weight,
            window=self.window,
            points=points,
            degree=self.degree + 1 if self.bias_corrected else self.degree,
            terms=None if self.balance is None else self.balance.terms,
        )

    def _influence(self, fits: Sequence[LocalFit]) -> list[Block]:
        blocks: list[Block] = []
        for component, fit in zip(self.components, fits, strict=True):
            own = Computed(partial(_own_errors, fit, component.inflation), component.sign)
            by_response = Computed(fit.weights, component.sign)
            by_log_weight = Computed(fit.errors, component.sign)
            blocks.append(own)
            blocks += first_stage(component.y.dependences, [by_response])
            blocks += first_stage(component.weight_dependences, [by_log_weight])
            if self.balance is not None:
                blocks.append(self.balance.influence(fit))
        return blocks


def _own_errors(fit: LocalFit, inflation: Floats | None, rows: Rows) -> Floats:
    errors = fit.errors(rows, hc3=True)
    if inflation is not None:
        errors *= inflation[rows, None]
    return errors
