"""A curve is anything that can be evaluated at points, with its influence function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import numpy as np

from pycausal._types import Floats, Rows
from pycausal.inference.first_stage import Dependences, Tracked, first_stage
from pycausal.inference.influence import Block
from pycausal.smoothing.local_polynomial import LocalFit, LocalProblem, Places, Window


@dataclass(frozen=True)
class Computed:
    """A block whose rows a function makes."""

    rows: Callable[[Rows], Floats]
    sign: float = 1.0

    def take(self, rows: Rows) -> Floats:
        values = self.rows(rows)
        return values if self.sign == 1 else self.sign * values


@dataclass(frozen=True)
class Evaluation:
    """`centre` is the estimate with its smoothing bias taken out; `influence()` is the centre's."""

    estimate: Floats
    centre: Floats
    influence: Callable[[], list[Block]]
    effective_size: Floats | None = None


class Curve(Protocol):
    def at(self, points: Places) -> Evaluation: ...


@dataclass(frozen=True)
class Component:
    """A response to smooth, with weights whose log has `weight_dependences`."""

    y: Tracked
    weight: Floats
    weight_dependences: Dependences = ()
    sign: float = 1.0


class Adjustment(Protocol):
    """Covariate terms in the local fit, centred so that its intercept is the population's mean."""

    def terms(self, rows: Rows) -> Floats: ...

    def influence(self, fit: LocalFit) -> Block:
        """The error of the means that the terms were centred on."""


@dataclass(frozen=True)
class SmoothedCurve:
    """A signed sum of local polynomial fits.

    Intervals come from a fit of one degree more at the same bandwidth: the robust bias correction
    of Calonico, Cattaneo and Farrell.
    """

    rows: Places
    components: Sequence[Component]
    window: Window
    degree: int
    adjustment: Adjustment | None = field(default=None)

    @property
    def corrected(self) -> bool:
        return self.degree > 0 and self.window.kernel.order == 2 and self.rows.x.shape[1] > 0

    def at(self, points: Places) -> Evaluation:
        top, terms = (
            self.degree + self.corrected,
            self.adjustment.terms if self.adjustment else None,
        )
        problems = [
            LocalProblem(self.rows, each.y.values, each.weight, self.window, points, top, terms)
            for each in self.components
        ]
        fits = [problem.solve(top) for problem in problems]
        plain = [problem.solve(self.degree) for problem in problems] if self.corrected else fits
        signs = np.array([each.sign for each in self.components])
        return Evaluation(
            estimate=signs @ np.array([fit.estimate for fit in plain]),
            centre=signs @ np.array([fit.estimate for fit in fits]),
            influence=partial(self._influence, fits),
            effective_size=np.min([problem.effective_size for problem in problems], axis=0),
        )

    def _influence(self, fits: Sequence[LocalFit]) -> list[Block]:
        blocks: list[Block] = []
        for each, fit in zip(self.components, fits, strict=True):
            blocks.append(Computed(partial(fit.errors, corrected=True), each.sign))
            blocks += first_stage(each.y.dependences, [Computed(fit.weights, each.sign)])
            blocks += first_stage(each.weight_dependences, [Computed(fit.errors, each.sign)])
            blocks += [self.adjustment.influence(fit)] if self.adjustment else []
        return blocks

    def average(self) -> float:
        return float(
            sum(c.sign * np.average(c.y.values, weights=c.weight) for c in self.components)
        )
