"""A curve is anything that can be evaluated at points, with its influence function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol

import numpy as np

from pycausal._types import Floats, Rows
from pycausal.balancing.dose_local import LocalBalance
from pycausal.inference.first_stage import Dependences, Parametric, Tracked, first_stage
from pycausal.inference.influence import Block, mean_of
from pycausal.smoothing.cells import Cells
from pycausal.smoothing.local_polynomial import LocalFit, LocalProblem
from pycausal.smoothing.windows import Places, Window
from pycausal.targets.curves.many_rows import OwnErrors, first_stage_by_cell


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
    centre's error that is known, and that the influence leaves out. `support()` counts the
    effective rows behind a local constant fit.
    """

    estimate: Floats
    centre: Floats
    influence: Callable[[], list[Block]]
    effective_size: Floats | None = None
    by_split: Floats | None = None
    imbalance: Floats | None = None
    support: Callable[[], Floats] | None = None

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
            support=found[0].support,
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
        weight = reduce(np.add, [component.weight for component in self.components])
        cells = Cells.of(self.rows, weight, self.window, points, has_terms=self.balance is not None)
        problems = [self._problem(component, points, cells) for component in self.components]
        plain_fits = fits = [problem.solve(self.degree) for problem in problems]
        if self.bias_corrected:
            fits = [problem.solve(self.degree + 1) for problem in problems]
        signs = np.array([component.sign for component in self.components])
        is_off = np.any([problem.is_off_the_rows() for problem in problems], axis=0)
        return Evaluation(
            estimate=np.where(is_off, np.nan, signs @ [fit.estimate for fit in plain_fits]),
            centre=np.where(is_off, np.nan, signs @ [fit.estimate for fit in fits]),
            influence=partial(self._influence, fits),
            effective_size=np.min([problem.effective_size for problem in problems], axis=0),
            support=partial(_support, problems[0]),
        )

    def _problem(self, component: Component, points: Places, cells: Cells | None) -> LocalProblem:
        return LocalProblem(
            rows=self.rows,
            y=component.y.values,
            weight=component.weight,
            window=self.window,
            points=points,
            degree=self.degree + 1 if self.bias_corrected else self.degree,
            terms=None if self.balance is None else self.balance.terms,
            shared_cells=cells,
        )

    def _influence(self, fits: Sequence[LocalFit]) -> list[Block]:
        blocks: list[Block] = []
        for component, fit in zip(self.components, fits, strict=True):
            sign = component.sign
            blocks.append(OwnErrors(fit, component.inflation, sign))
            blocks += _through_response(fit, component.y.dependences, sign)
            blocks += _through_weights(fit, component.weight_dependences, sign)
            if self.balance is not None:
                blocks.append(self.balance.influence(fit))
        return blocks


def _through_response(fit: LocalFit, dependences: Dependences, sign: float) -> list[Block]:
    """An estimate's derivative in a row's response is that row's weight in it."""
    if fit.is_tabulated and (parametric := _if_all_parametric(dependences)):
        return first_stage_by_cell(parametric, fit.weights_by_cell(), sign)
    return first_stage(dependences, [Computed(fit.weights, sign)])


def _through_weights(fit: LocalFit, dependences: Dependences, sign: float) -> list[Block]:
    """Its derivative in a row's log weight is that weight times the row's residual."""
    if fit.is_tabulated and (parametric := _if_all_parametric(dependences)):
        return first_stage_by_cell(parametric, fit.errors_by_cell, sign)
    return first_stage(dependences, [Computed(fit.errors, sign)])


def _if_all_parametric(dependences: Dependences) -> list[Parametric]:
    parametric = [each for each in dependences if isinstance(each, Parametric)]
    return parametric if len(parametric) == len(dependences) else []


def _support(problem: LocalProblem) -> Floats:
    if problem.terms is None:
        return problem.effective_size
    return problem.solve(0).effective_size()
