"""The error of a fitted kernel regression, for estimates that are not orthogonal to it.

The fit is S @ response, so its error is S @ noise: the exact form of the scores in Theorems 3 and
4 of Li, Zhou and Zhu. A dimension reduction adds the error of its directions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Model
from pycausal.inference.first_stage import Dependences, Parametric, Smoothed, Smoother
from pycausal.inference.influence import Product
from pycausal.inference.matrices import gram
from pycausal.models import glm
from pycausal.models.newton import pseudo_inverse
from pycausal.study.design import Design


@dataclass(frozen=True)
class KernelFit:
    """A regression on the rows of `design` that have a `share`, with a smoother for each query.

    `estimator` is None if there is no single one, as under cross-fitting.
    """

    design: Design
    share: Floats
    queries: Sequence[Design]
    smoothers: Sequence[Smoother]
    estimator: Model

    def dependences(self, response: Floats) -> list[tuple[Dependences, ...]]:
        """For each query, the dependences of each column's prediction."""
        residual = self._residual(response)
        of_directions = self._direction_error(residual[:, 0])
        ones = np.ones(len(residual))
        return [
            tuple((Smoothed(smoother, column, ones), *extra) for column in residual.T)
            for smoother, extra in zip(self.smoothers, of_directions, strict=True)
        ]

    def _residual(self, response: Floats) -> Floats:
        included = self.share > 0
        residual = (response - self._smoothed(response)) * included[:, None]
        if self.estimator is not None:
            # In-sample residuals are too small, so each row is fitted from the others.
            x, weight, y = self.design.raw[included], self.share[included], response[included]
            _, from_the_others = self.estimator._smoother(None, x, weight, y)
            residual[included] = y - from_the_others
        return residual

    def _smoothed(self, values: Floats) -> Floats:
        """Smooth the values at each row's observed design, which is among the queries."""
        fitted = np.zeros(values.shape)
        for query, smoother in zip(self.queries, self.smoothers, strict=True):
            observed = np.isclose(query.raw, self.design.raw).all(axis=1)
            fitted[observed] = smoother.apply(values)[observed]
        return fitted

    def _direction_error(self, residual: Floats) -> list[Dependences]:
        """For each query, the error of any estimated directions, as in a partially linear model."""
        none: list[Dependences] = [()] * len(self.queries)
        if not hasattr(self.estimator, "_direction_slopes"):
            return none
        slopes = self.estimator._direction_slopes(self.design.raw)
        if not slopes.shape[1]:
            return none
        net = slopes - self._smoothed(slopes)
        stage = glm.linear_stage(net, self.share * residual, pseudo_inverse(gram(net, self.share)))
        errors: list[Dependences] = []
        for query, smoother in zip(self.queries, self.smoothers, strict=True):
            slope = self.estimator._direction_slopes(query.raw) - smoother.apply(slopes)
            errors.append((Parametric(stage, Product(slope)),))
        return errors
