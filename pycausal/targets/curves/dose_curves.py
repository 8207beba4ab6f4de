"""The forms that a dose-response curve takes, besides a plain weighted local polynomial."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Rows
from pycausal.inference.first_stage import first_stage, through
from pycausal.inference.influence import Block, Dense, Product
from pycausal.models.dose_density import DoseModel, DoseWeights
from pycausal.models.dose_families import BASE, BY_DISPERSION, BY_INDEX, LOG_DENSITY
from pycausal.models.dose_outcome import Surface
from pycausal.smoothing.local_polynomial import Places, Window
from pycausal.targets.curves.curve import Computed, Evaluation, SmoothedCurve

_LARGEST_LOG_WEIGHT = 100  # a row far outside a window must give 0, and not 0 times infinity


@dataclass(frozen=True)
class RegressionCurve:
    """The outcome model's mean: alone, or as part of a `smoothed` pseudo-outcome."""

    surface: Surface
    smoothed: SmoothedCurve | None = None

    @property
    def bias_corrected(self) -> bool:
        return self.smoothed is not None and self.smoothed.bias_corrected

    def at(self, points: Places) -> Evaluation:
        of_surface = partial(self.surface.influence, points.x[:, 0])
        if self.smoothed is None:
            mean = self.surface.mean(points.x[:, 0])
            return Evaluation(estimate=mean, centre=mean, influence=of_surface)
        found = self.smoothed.at(points)
        return replace(found, influence=lambda: [*found.influence(), *of_surface()])


@dataclass(frozen=True)
class UnnormalisedCurve:
    """Equation 12 of Lee, Ma and de Luna as printed: mean(K(A - a) Y / density(a | X)).

    A parametric model's density is taken at the point a. Any other is known only at the row's dose.
    """

    dose: Floats
    weighted: Floats  # each row's share times its outcome
    share: Floats
    weights: DoseWeights
    window: Window

    @property
    def bias_corrected(self) -> bool:
        return False

    def at(self, points: Places) -> Evaluation:
        sums = [self._terms(points, rows).sum(axis=0) for rows in self._blocks(points)]
        estimate = np.sum(sums, axis=0)
        influence = partial(self._influence, points, estimate)
        return Evaluation(estimate=estimate, centre=estimate, influence=influence)

    def _blocks(self, points: Places) -> list[slice]:
        return row_blocks(len(self.dose), 3 * len(points))

    def _terms(self, points: Places, rows: Rows) -> Floats:
        """Each row's term of the mean, at each point."""
        terms = self.window.weights(Places(self.dose[rows, None]), points)
        terms *= self.weighted[rows, None] / self.window.kernel.mass(self.window.bandwidth[0])
        model = self.weights.model
        if model is None:
            return terms / np.asarray(self.weights.density)[rows, None]
        statistics = self._statistics(model, points)
        log_density = model.forms(rows)[:, LOG_DENSITY] @ statistics[:, :BASE].T
        terms *= np.exp(np.minimum(-log_density - statistics[:, BASE], _LARGEST_LOG_WEIGHT))
        return terms

    def _statistics(self, model: DoseModel, points: Places) -> Floats:
        # Past the data a model's density may not exist, and the estimate is not reported.
        low, high = self._range
        return model.family.statistics(np.clip(points.x[:, 0], low, high))

    @cached_property
    def _range(self) -> tuple[float, float]:
        return self.dose.min(), self.dose.max()

    def _influence(self, points: Places, estimate: Floats) -> list[Block]:
        terms = Computed(partial(self._terms, points))
        own: list[Block] = [terms, Dense(Product(self.share), -estimate[None])]
        model = self.weights.model
        if model is None:
            return own + first_stage(self.weights.dependences, [terms])
        statistics = self._statistics(model, points)[:, :BASE].T
        derivative = np.zeros((len(model.parameters), len(points)))
        for rows in self._blocks(points):
            values, forms = self._terms(points, rows), model.forms(rows)
            derivative[:-1] -= model.design[rows].T @ (values * (forms[:, BY_INDEX] @ statistics))
            derivative[-1] -= (values * (forms[:, BY_DISPERSION] @ statistics)).sum(axis=0)
        return [*own, *through(model.stage, derivative)]
