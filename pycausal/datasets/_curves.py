"""Designs for effect curves and dose-response curves."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import special

from pycausal._types import Floats
from pycausal.datasets._simulation import Designs, Simulation, assemble, bernoulli

# The size of the Gauss-Hermite rule for the true curve of the binary outcome.
_HERMITE_NODES = 60


def _polynomial(coefficients: tuple[float, ...], x: ArrayLike) -> Floats:
    """The coefficients run from the highest power down."""
    return np.asarray(np.polyval(coefficients, np.asarray(x, dtype=float)))


class _CateModel(NamedTuple):
    """One of Li, Zhou and Zhu's models at each row. In all of them Y(0) is 0."""

    covariates: list[Floats]
    treated_mean: Floats
    propensity: Floats
    effect_coefficients: tuple[float, ...]  # of the polynomial E[Y(1) | x1]


def _model1(x1: Floats, uniforms: Floats) -> _CateModel:
    """The effect is x1² + 2 x1 + 1."""
    x2 = 1 + 2 * x1 + uniforms[0]
    return _CateModel(
        covariates=[x1, x2],
        treated_mean=x1**2 + x2,
        propensity=special.expit(0.2 * (x1 + x2)),
        effect_coefficients=(1.0, 2.0, 1.0),
    )


def _model2(x1: Floats, uniforms: Floats) -> _CateModel:
    """The effect is 3 x1² + x1 + 3."""
    x2 = 1 + x1**2 + uniforms[0]
    x3 = (1 + x1) ** 2 + uniforms[1]
    x4 = (x1 - 1) ** 2 + uniforms[2]
    index = x1 + x2 + x3 + x4
    return _CateModel(
        covariates=[x1, x2, x3, x4],
        treated_mean=index,
        propensity=special.expit(0.2 * index),
        effect_coefficients=(3.0, 1.0, 3.0),
    )


def _model3(x1: Floats, uniforms: Floats) -> _CateModel:
    """The effect is x1² + 3 x1 + 1."""
    x2 = x1 + uniforms[0]
    x3 = (1 + x1) ** 2 + uniforms[1]
    index = x2 + x3
    return _CateModel(
        covariates=[x1, x2, x3],
        treated_mean=index,
        propensity=special.expit(0.2 * index),
        effect_coefficients=(1.0, 3.0, 1.0),
    )


def _paper_model(
    model_at: Callable[[Floats, Floats], _CateModel], n: int, rng: Generator, *, noise: float = 0.1
) -> Simulation:
    """Section 3.2 of Li, Zhou and Zhu. `p`, `m0` and `m1` hold the true working models."""
    x1 = rng.uniform(-0.5, 0.5, size=n)
    # Three more are drawn whether or not the model needs them all. A seed's data depend on it.
    model = model_at(x1, rng.uniform(-0.5, 0.5, size=(3, n)))
    a = bernoulli(model.propensity, rng)
    treated = model.treated_mean + noise * rng.normal(size=n)
    return assemble(
        y=np.where(a, treated, 0.0),
        a=a,
        x=np.array(model.covariates).T,
        truth=partial(_polynomial, model.effect_coefficients),
        p=model.propensity,
        m0=0.0,
        m1=model.treated_mean,
    )


def _flat(x: ArrayLike) -> Floats:
    return _polynomial((1.0,), x)


def _sine(x: ArrayLike) -> Floats:
    return np.asarray(np.sin(np.pi * np.asarray(x)))


def _bump(x: ArrayLike) -> Floats:
    return np.asarray(np.exp(-8 * np.asarray(x) ** 2))


def _shaped(
    effect: Callable[[Floats], Floats], n: int, rng: Generator, *, noise: float = 1.0
) -> Simulation:
    """An effect of the given shape in x1, with a logistic propensity and a linear Y(0)."""
    x1 = rng.uniform(-1, 1, n)
    x = np.column_stack([x1, rng.normal(size=(n, 2))])
    a = bernoulli(special.expit(x @ [0.4, 0.5, -0.3]), rng)
    y = x @ [0.5, 1.0, -0.5] + a * effect(x1) + noise * rng.normal(size=n)
    return assemble(y, a, x, truth=effect)


def _draw_dose(x: Floats, rng: Generator) -> Floats:
    """Lee, Ma and de Luna's dose: A / 20 is Beta(15 λ, 15 (1 - λ)), with logit λ linear in x."""
    mean = special.expit(x @ [0.1, 0.1, -0.1, 0.2] - 0.8)
    return 20 * rng.beta(15 * mean, 15 * (1 - mean))


def _dose_index(a: Floats, x: Floats) -> Floats:
    """μ(a, x) = 1 + 0.2 x1 + 0.2 x2 + 0.3 x3 - 0.1 x4 + a (0.1 - 0.1 x1 + 0.1 x3) - (0.13 a)³."""
    x1, _, x3, _ = x.T
    slope = 0.1 - 0.1 * x1 + 0.1 * x3
    return 1 + x @ [0.2, 0.2, 0.3, -0.1] + a * slope - (0.13 * a) ** 3


def _mean_index(a: Floats) -> Floats:
    """The mean of μ(a, X) over the standard normal X."""
    return 1 + 0.1 * a - (0.13 * a) ** 3


def _sd_of_index(a: Floats) -> Floats:
    """The standard deviation of μ(a, X). x2 and x4 add 0.2² + 0.1² = 0.05 to its variance."""
    return np.sqrt((0.2 - 0.1 * a) ** 2 + (0.3 + 0.1 * a) ** 2 + 0.05)


def _true_normal_curve(dose: ArrayLike) -> Floats:
    """E[(μ(a, X) + 15) / 20]."""
    return np.asarray((_mean_index(np.asarray(dose, dtype=float)) + 15) / 20)


def _true_binary_curve(dose: ArrayLike) -> Floats:
    """E[expit μ(a, X)]. Given the dose the index is normal, so this is only one integral."""
    a = np.asarray(dose, dtype=float)[..., None]
    nodes, weights = special.roots_hermitenorm(_HERMITE_NODES)
    index = _mean_index(a) + _sd_of_index(a) * nodes
    return np.asarray(special.expit(index) @ weights / weights.sum())


def _wrong_covariates(x: Floats) -> dict[str, Floats]:
    """The covariates of the misspecified working models."""
    x1, x2, x3, x4 = x.T
    return {
        "z1": np.exp(x1 / 2),
        "z2": x2 / (1 + np.exp(x1)) + 10,
        "z3": (x1 * x3 / 25 + 0.6) ** 3,
        "z4": (x2 + x4 + 20) ** 2,
    }


def _binary_dose(n: int, rng: Generator) -> Simulation:
    """Section 4.2 of Lee, Ma and de Luna: Y is Bernoulli with mean expit μ(A, X)."""
    x = rng.normal(size=(n, 4))
    a = _draw_dose(x, rng)
    y = bernoulli(special.expit(_dose_index(a, x)), rng).astype(float)
    return assemble(y, a, x, truth=_true_binary_curve, **_wrong_covariates(x))


def _normal_dose(n: int, rng: Generator) -> Simulation:
    """Section 4.2 of Lee, Ma and de Luna: Y is N((μ(A, X) + 15) / 20, 0.4²)."""
    x = rng.normal(size=(n, 4))
    a = _draw_dose(x, rng)
    y = (_dose_index(a, x) + 15) / 20 + 0.4 * rng.normal(size=n)
    return assemble(y, a, x, truth=_true_normal_curve, **_wrong_covariates(x))


def _heteroscedastic(n: int, rng: Generator, *, slope: float = 1.0) -> Simulation:
    """The dose's spread grows with x1, so a normal model of constant variance is wrong."""
    x = rng.uniform(-2, 2, n)
    a = x / 2 + np.exp(0.3 * x) * rng.normal(size=n)
    y = slope * a + 2 * x + rng.normal(size=n)
    return assemble(y, a, x[:, None], truth=partial(_polynomial, (slope, 0.0)))


DESIGNS: Designs = {
    "cate_model1": partial(_paper_model, _model1),
    "cate_model2": partial(_paper_model, _model2),
    "cate_model3": partial(_paper_model, _model3),
    "cate_flat": partial(_shaped, _flat),
    "cate_sine": partial(_shaped, _sine),
    "cate_bump": partial(_shaped, _bump),
    "dose_binary": _binary_dose,
    "dose_normal": _normal_dose,
    "dose_heteroscedastic": _heteroscedastic,
}
