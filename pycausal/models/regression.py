"""One regression, of a number or of a class, by any working model, with its dependences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.inference.first_stage import (
    Dependences,
    Parametric,
    Smoothed,
    Smoother,
    Stage,
    Tracked,
    scaled,
)
from pycausal.inference.influence import Product
from pycausal.models import glm, learners
from pycausal.models.crossfit import Learned, Task, cross_fit, splits
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.study.design import Design, take_rows


@dataclass(frozen=True)
class Probabilities:
    """Each row's class probabilities. `clipping` holds any earlier values, and their floor."""

    values: Floats
    parametric: tuple[glm.ClassModel, Stage, Floats] | None = None
    by_class: tuple[Dependences, ...] = ()
    clipping: tuple[Floats, Floats] | None = None

    def dependences(self, direction: Floats) -> Dependences:
        """The dependences of each row's sum of direction * values."""
        direction = np.broadcast_to(direction, self.values.shape)
        fitted = self.values
        if self.clipping is not None:
            fitted, floor = self.clipping
            excess, room = np.maximum(fitted - floor, 0), 1 - floor.sum()
            total = excess.sum(axis=1, keepdims=True)
            centred = direction - (direction * excess).sum(axis=1, keepdims=True) / total
            direction = centred * (excess > 0) * room / total
        if self.parametric is not None:
            model, stage, design = self.parametric
            return (Parametric(stage, model.slope(design, fitted, direction)),)
        if len(self.by_class) == 1:
            return scaled(self.by_class[0], direction[:, 1] - direction[:, 0])
        return tuple(
            d for k, each in enumerate(self.by_class) for d in scaled(each, direction[:, k])
        )

    def column(self, position: int) -> Tracked:
        direction = np.eye(self.values.shape[1])[position]
        return Tracked(self.values[:, position], self.dependences(direction))


@dataclass(frozen=True)
class Regression:
    """Fit on the rows of `design` that have a `share`, and predict at each of `queries`."""

    model: Any
    design: Design
    queries: Sequence[Design]
    share: Floats
    folds: Ints | None
    options: Options

    def numbers(self, response: Floats) -> list[Tracked]:
        if not learners.is_parametric(self.model):
            learned = self.learn(response[:, None], 0, self._needs_smoother)
            dependences = self._smoothed(learned, response[:, None])
            pairs = zip(learned.predictions, dependences, strict=True)
            return [Tracked(values[:, 0], each[0] if each else ()) for values, each in pairs]
        x = self.design.white
        coefficients, inverse = glm.fit_linear(x, response, self.share)
        stage = glm.linear_stage(x, self.share * (response - x @ coefficients), inverse)
        values = [query.white @ coefficients for query in self.queries]
        for train, test in self._splits:
            held = glm.fit_linear(take_rows(x, train), response[train], self.share[train])[0]
            for query, fitted in zip(self.queries, values, strict=True):
                fitted[test] = query.white[test] @ held
        ones = np.broadcast_to(1.0, len(x))
        return [
            Tracked(fitted, (Parametric(stage, Product(ones, query.white)),))
            for query, fitted in zip(self.queries, values, strict=True)
        ]

    def classes(self, codes: Ints, count: int) -> list[Probabilities]:
        if not learners.is_parametric(self.model):
            learned = self.learn(codes, count, self._needs_smoother)
            dependences = self._smoothed(learned, learners.indicators(codes, count))
            pairs = zip(learned.predictions, dependences, strict=True)
            return [Probabilities(values, by_class=each) for values, each in pairs]
        x, probit = self.design.white, self.model == "probit"
        model = glm.fit_classes(x, codes, count, self.share, probit)
        own = model.predict(x)
        stage = model.stage(x, codes, self.share, own)
        values = [own if q is self.design else model.predict(q.white) for q in self.queries]
        for train, test in self._splits:
            held = glm.fit_classes(
                take_rows(x, train), codes[train], count, self.share[train], probit
            )
            for query, fitted in zip(self.queries, values, strict=True):
                fitted[test] = held.predict(query.white[test])
        return [
            Probabilities(fitted, (model, stage, query.white))
            for query, fitted in zip(self.queries, values, strict=True)
        ]

    def learn(self, response: Floats, classes: int, as_smoother: bool) -> Learned:
        queries = [query.raw for query in self.queries]
        x, names = self.design.raw, self.design.names
        task = Task(self.model, x, names, response, self.share, classes, queries, as_smoother)
        return cross_fit(task, self.folds, self.options)

    @property
    def _splits(self) -> list[tuple[Ints, Ints]]:
        return [] if self.folds is None else splits(self.folds, self.share > 0)

    @property
    def _needs_smoother(self) -> bool:
        # A doubly robust score is orthogonal to a flexible model's error.
        plug_in = self.options.adjustment in ("or", "ipw") and self.options.bootstrap != "refit"
        return plug_in and learners.is_kernel(self.model)

    def _smoothed(self, learned: Learned, response: Floats) -> list[tuple[Dependences, ...]]:
        """Per query and response column, the dependences of a kernel regression."""
        if not learned.smoothers:
            return [()] * len(self.queries)
        included, x = self.share > 0, self.design.raw
        estimator = learned.learner.estimator if learned.learner else None
        residual = (response - self._fitted(learned.smoothers, response)) * included[:, None]
        directions = [()] * len(self.queries)
        if estimator is not None and not isinstance(estimator, list):
            # In-sample residuals are too small, so each row is fitted from the others.
            parts = (None, x[included], self.share[included], response[included])
            residual[included] = response[included] - estimator._smoother(*parts)[1]
            if hasattr(estimator, "_direction_slopes"):
                directions = self._directions(estimator, learned.smoothers, residual[:, 0])
        ones = np.ones(len(x))
        return [
            tuple((Smoothed(smoother, column, ones), *extra) for column in residual.T)
            for smoother, extra in zip(learned.smoothers, directions, strict=True)
        ]

    def _fitted(self, smoothers: Sequence[Smoother], values: Floats) -> Floats:
        """Smooth the values at each row's observed design, which is among the queries."""
        fitted = np.zeros(values.shape)
        for query, smoother in zip(self.queries, smoothers, strict=True):
            same = np.isclose(query.raw, self.design.raw).all(axis=1)
            fitted[same] = smoother.apply(values)[same]
        return fitted

    def _directions(self, estimator: Any, smoothers: Sequence[Smoother], residual: Floats) -> Any:
        """The error of a dimension reduction's directions, as in a partially linear model."""
        slopes = estimator._direction_slopes(self.design.raw)
        if not slopes.shape[1]:
            return [()] * len(smoothers)
        net = slopes - self._fitted(smoothers, slopes)
        stage = glm.linear_stage(net, self.share * residual, pseudo_inverse(gram(net, self.share)))
        return [
            (Parametric(stage, Product(estimator._direction_slopes(q.raw) - s.apply(slopes))),)
            for q, s in zip(self.queries, smoothers, strict=True)
        ]
