"""Fitted working models that predict new rows from their terms, in the user's units.

`Linear`, `LogLinear` and `Local` are plain arrays, so they can be saved without a pickle.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from pycausal._types import Floats, Model
from pycausal.models import learners, log_link
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother
from pycausal.study.design import Design


@dataclass(frozen=True)
class Linear:
    """A generalised linear model, whose index is intercept + (x - centre) @ slopes."""

    centre: Floats
    coefficients: Floats  # the intercept first
    link: str

    @classmethod
    def of(cls, design: Design, whitened_coefficients: Floats, link: str) -> "Linear":
        intercept, slopes = whitened_coefficients[0], whitened_coefficients[1:]
        coefficients = np.r_[intercept, design.whitener.transform @ slopes]
        return cls(design.whitener.centre, coefficients, link)

    def __call__(self, x: Floats) -> Floats:
        index = self.coefficients[0] + ((x - self.centre) * self.coefficients[1:]).sum(axis=1)
        if self.link == "logit":
            return special.expit(index)
        if self.link == "probit":
            return special.ndtr(index)
        return index


@dataclass(frozen=True)
class LogLinear:
    """exp(intercept + (x - centre) @ slopes). Offsets are the last columns, with slopes of 1."""

    centre: Floats
    coefficients: Floats  # the intercept first

    @classmethod
    def of(cls, design: Design, whitened_coefficients: Floats) -> "LogLinear":
        index = Linear.of(design, whitened_coefficients, "identity")
        offsets = len(design.offset_names)
        return cls(
            centre=np.r_[index.centre, np.zeros(offsets)],
            coefficients=np.r_[index.coefficients, np.ones(offsets)],
        )

    def __call__(self, x: Floats) -> Floats:
        index = Linear(self.centre, self.coefficients, "identity")
        return log_link.mean_at(index(x))


@dataclass(frozen=True)
class Local:
    """A kernel regression, which keeps its training rows."""

    x: Floats
    y: Floats
    weight: Floats
    bandwidth: Floats
    kernel: str
    order: int
    degree: int

    def __call__(self, x: Floats) -> Floats:
        kernel = Kernel(self.kernel, self.order)
        _, fitted = local_smoother(
            x, self.x, self.weight, kernel, self.bandwidth, self.degree, self.y[:, None]
        )
        return fitted[:, 0]


@dataclass(frozen=True)
class Flexible:
    """Any other learner."""

    learner: learners.Learner
    name: str

    def __call__(self, x: Floats) -> Floats:
        with learners.side_by_side():
            return self.learner.predict(x)[:, -1]


# Each gives a number for every row: a mean, or the chance of the second of two classes.
Predictor: TypeAlias = Linear | LogLinear | Local | Flexible


def from_learner(learner: learners.Learner, model: Model, design: Design) -> Predictor:
    """The plainest predictor that gives the learner's predictions."""
    from pycausal.models.kernel import KernelRegressor

    if learner.constant is not None:
        coefficients = np.r_[learner.constant[-1], np.zeros(len(design.names))]
        return Linear(design.whitener.centre, coefficients, link="identity")
    estimator = learner.estimator
    if type(estimator) is KernelRegressor:
        return Local(
            x=estimator._x,
            y=estimator._y,
            weight=estimator._weight,
            bandwidth=estimator.bandwidth_,
            kernel=estimator.kernel,
            order=estimator.order,
            degree=estimator.degree_,
        )
    return Flexible(learner, learners.describe(model))
