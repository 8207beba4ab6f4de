"""The forms that a dose-response curve takes, besides a plain weighted local polynomial."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import first_stage, through
from pycausal.inference.influence import Block, Dense, Mapped, Product
from pycausal.models.dose_density import DoseModel, DoseWeights
from pycausal.models.dose_families import BASE, BY_DISPERSION, BY_INDEX, LOG_DENSITY
from pycausal.models.dose_outcome import Surface
from pycausal.smoothing.windows import Places, Window
from pycausal.study.dose_values import position_among
from pycausal.targets.curves.curve import Computed, Curve, Evaluation

_LARGEST_LOG_WEIGHT = 100  # a row far outside a window must give 0, and not 0 times infinity


@dataclass(frozen=True)
class RegressionCurve:
    """The outcome model's mean: alone, or as part of a `smoothed` pseudo-outcome.

    Alone, its bias and its error come from any `richer` model.
    """

    surface: Surface
    smoothed: Curve | None = None
    richer: Surface | None = None

    @property
    def bias_corrected(self) -> bool:
        if self.smoothed is None:
            return self.richer is not None
        return self.smoothed.bias_corrected

    def at(self, points: Places) -> Evaluation:
        doses = points.x[:, 0]
        of_surface = partial((self.richer or self.surface).influence, doses)
        if self.smoothed is None:
            mean = self.surface.mean(doses)
            centre = mean if self.richer is None else self.richer.mean(doses)
            return Evaluation(estimate=mean, centre=centre, influence=of_surface)
        found = self.smoothed.at(points)
        return replace(found, influence=lambda: [*found.influence(), *of_surface()])


@dataclass(frozen=True)
class ImbalancedCurve:
    """A weighted curve, whose error is split into that of the covariates and that of the rest.

    Where the weights have a long tail, most samples lack the rare heavy rows. The covariates are
    then out of balance, and the sandwich is too small to show it. But that part of the error can be
    seen: it is the `plain` curve less that of the `residuals` about a regression on the covariates.
    `explained` is each row's share times its centred fit, which is the error of their mean.
    """

    plain: Curve
    residuals: Curve
    explained: Floats

    @property
    def bias_corrected(self) -> bool:
        return self.plain.bias_corrected

    def at(self, points: Places) -> Evaluation:
        found, rest = self.plain.at(points), self.residuals.at(points)
        of_mean = Dense(Product(self.explained), np.ones((1, len(points))))
        return replace(
            found,
            influence=lambda: [*rest.influence(), of_mean],
            imbalance=found.centre - rest.centre,
        )


@dataclass(frozen=True)
class TwoPartCurve:
    """One curve `at_values`, in which each of them is a group, and another `elsewhere`."""

    values: Floats
    at_values: Curve
    elsewhere: Curve

    @property
    def bias_corrected(self) -> bool:
        return self.elsewhere.bias_corrected

    def at(self, points: Places) -> Evaluation:
        group = position_among(points.x[:, 0], self.values)
        is_value = group < len(self.values)
        if is_value.all():
            return self.at_values.at(Places(points.x, group))
        if not is_value.any():
            return self.elsewhere.at(points)
        first = self.at_values.at(Places(points.x, group).take(is_value))
        second = self.elsewhere.at(points.take(~is_value))
        order = np.argsort(np.argsort(~is_value, kind="stable"))
        identity = np.eye(len(points))
        support = None
        if first.support is not None and second.support is not None:
            support = partial(_in_order, first.support, second.support, order)
        return Evaluation(
            estimate=np.r_[first.estimate, second.estimate][order],
            centre=np.r_[first.centre, second.centre][order],
            influence=lambda: [
                Mapped(first.influence(), identity[is_value]),
                Mapped(second.influence(), identity[~is_value]),
            ],
            support=support,
        )


def _in_order(first: Callable[[], Floats], second: Callable[[], Floats], order: Ints) -> Floats:
    return np.r_[first(), second()][order]


@dataclass(frozen=True)
class UnnormalisedValues:
    """Horvitz and Thompson's mean(1(A = a) Y / P(a | X)), at doses that are each a `group`."""

    group: Ints
    y: Floats
    share: Floats
    weights: DoseWeights

    @property
    def bias_corrected(self) -> bool:
        return False

    def at(self, points: Places) -> Evaluation:
        # A stabilised weight is P(a) / P(a | X).
        is_own = self.group[:, None] == points.group
        size = self.share @ is_own
        weighted = self.share * self.weights.values * self.y
        terms = Dense(Product(weighted, is_own), np.diag(1 / np.where(size > 0, size, np.inf)))
        estimate = weighted @ is_own @ terms.table

        def influence() -> list[Block]:
            own = [terms, Dense(Product(self.share), -estimate[None])]
            return [*own, *first_stage(self.weights.dependences, [terms])]

        known = np.where(size > 0, estimate, np.nan)
        return Evaluation(estimate=known, centre=known, influence=influence)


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
