"""Working models that are fitted once, on the baseline, and then applied to each new period."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import special

from pycausal._options import Options
from pycausal._types import Floats
from pycausal.models import glm, learners
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother
from pycausal.study.design import Design

_LINKS: dict[str, Any] = {"identity": np.asarray, "logit": special.expit, "probit": special.ndtr}


@dataclass(frozen=True)
class Linear:
    centre: Floats
    coefficients: Floats  # the intercept first
    link: str

    def __call__(self, x: Floats) -> Floats:
        index = self.coefficients[0] + ((x - self.centre) * self.coefficients[1:]).sum(axis=1)
        return np.asarray(_LINKS[self.link](index))


@dataclass(frozen=True)
class Local:
    x: Floats
    y: Floats
    weight: Floats
    bandwidth: Floats
    kernel: str
    order: int
    degree: int

    def __call__(self, x: Floats) -> Floats:
        settings = (Kernel(self.kernel, self.order), self.bandwidth, self.degree)
        return local_smoother(x, self.x, self.weight, *settings, self.y[:, None])[1][:, 0]


@dataclass(frozen=True)
class Learned:
    learner: learners.Learner
    name: str

    def __call__(self, x: Floats) -> Floats:
        with learners.serial_openmp():
            return self.learner.predict(x)[:, -1]


Predictor = Linear | Local | Learned
SAVED: dict[str, Any] = {"linear": Linear, "local": Local}


def fit_predictor(
    model: Any, design: Design, y: Floats, rows: Floats, binary: bool, options: Options
) -> Predictor:
    x, white, y, weight = design.raw[rows], design.white[rows], y[rows], np.ones(rows.sum())
    if learners.is_parametric(model):
        link = "probit" if model == "probit" else "logit" if binary else "identity"
        if binary:
            fitted = glm.fit_classes(
                white, y.astype(np.intp), 2, weight, link == "probit"
            ).coefficients[0]
        else:
            fitted = glm.fit_linear(white, y, weight)[0]
        return Linear(
            design.whitener.centre, np.r_[fitted[0], design.whitener.transform @ fitted[1:]], link
        )
    seed = int(options.rng("learners").integers(2**31))
    response = y.astype(np.intp) if binary else y[:, None]
    with learners.serial_openmp():
        learner = learners.fit_learner(model, x, design.names, response, weight, 2 * binary, seed)
    if learner.constant is not None:
        return Linear(
            design.whitener.centre, np.r_[learner.constant[-1], np.zeros(x.shape[1])], "identity"
        )
    if type(learner.estimator).__name__ == "KernelRegressor" and learners.is_kernel(model):
        own = learner.estimator
        return Local(
            own._x, own._y, own._weight, own.bandwidth_, own.kernel, own.order, own.degree_
        )
    return Learned(learner, learners.describe(model))


def as_saved(predictor: Linear | Local) -> dict[str, Any]:
    return {"kind": "linear" if isinstance(predictor, Linear) else "local", **asdict(predictor)}
