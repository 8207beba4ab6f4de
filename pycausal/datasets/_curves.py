"""Designs for effect curves and dose-response curves."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import special

from pycausal._types import Floats
from pycausal.datasets._simulation import Designs, Simulation, assemble


def _polynomial(coefficients: tuple[float, ...], x: ArrayLike) -> Floats:
    return np.asarray(np.polyval(coefficients, np.asarray(x, dtype=float)))


def _paper_model(model: int, n: int, rng: Generator, *, noise: float = 0.1) -> Simulation:
    """Section 3.2 of Li, Zhou and Zhu. `p`, `m0` and `m1` hold the true working models."""
    x1, *u = rng.uniform(-0.5, 0.5, size=(4, n))
    if model == 1:
        x = np.array([x1, 1 + 2 * x1 + u[0]])
        mean, index, curve = x1**2 + x[1], x.sum(axis=0), (1.0, 2.0, 1.0)
    elif model == 2:
        x = np.array([x1, 1 + x1**2 + u[0], (1 + x1) ** 2 + u[1], (x1 - 1) ** 2 + u[2]])
        mean, index, curve = x.sum(axis=0), x.sum(axis=0), (3.0, 1.0, 3.0)
    else:
        x = np.array([x1, x1 + u[0], (1 + x1) ** 2 + u[1]])
        mean, index, curve = x[1] + x[2], x[1] + x[2], (1.0, 3.0, 1.0)
    chance = special.expit(0.2 * index)
    a = (rng.random(n) < chance).astype(int)
    y = a * (mean + noise * rng.normal(size=n)) + 0.0
    return assemble(y, a, x.T, partial(_polynomial, curve), p=chance, m0=0.0, m1=mean)


def _sine(x: ArrayLike) -> Floats:
    return np.asarray(np.sin(np.pi * np.asarray(x)))


def _bump(x: ArrayLike) -> Floats:
    return np.asarray(np.exp(-8 * np.asarray(x) ** 2))


def _shaped(
    effect: Callable[[Floats], Floats], n: int, rng: Generator, *, noise: float = 1.0
) -> Simulation:
    x = np.column_stack([rng.uniform(-1, 1, n), rng.normal(size=(n, 2))])
    a = (rng.random(n) < special.expit(x @ [0.4, 0.5, -0.3])).astype(int)
    y = x @ [0.5, 1.0, -0.5] + a * effect(x[:, 0]) + noise * rng.normal(size=n)
    return assemble(y, a, x, effect)


def _dose_index(a: Floats, x: Floats) -> Floats:
    slope = 0.1 - 0.1 * x[:, 0] + 0.1 * x[:, 2]
    return np.asarray(1 + x @ [0.2, 0.2, 0.3, -0.1] + a * slope - (0.13 * a) ** 3)


def _dose_truth(binary: bool, dose: ArrayLike) -> Floats:
    """Given the dose the index is normal, so its mean needs only one integral."""
    a = np.asarray(dose, dtype=float)[..., None]
    mean = 1 + 0.1 * a - (0.13 * a) ** 3
    if not binary:
        return np.asarray((mean[..., 0] + 15) / 20)
    spread = np.sqrt((0.2 - 0.1 * a) ** 2 + (0.3 + 0.1 * a) ** 2 + 0.05)
    nodes, weights = special.roots_hermitenorm(60)
    return np.asarray(special.expit(mean + spread * nodes) @ weights / weights.sum())


def _paper_dose(binary: bool, n: int, rng: Generator) -> Simulation:
    """Section 4.2 of Lee, Ma and de Luna. `z1` to `z4` are the covariates of the wrong models."""
    x = rng.normal(size=(n, 4))
    centre = special.expit(x @ [0.1, 0.1, -0.1, 0.2] - 0.8)
    a = 20 * rng.beta(15 * centre, 15 * (1 - centre))
    index = _dose_index(a, x)
    if binary:
        y = (rng.random(n) < special.expit(index)).astype(float)
    else:
        y = (index + 15) / 20 + 0.4 * rng.normal(size=n)
    wrong = {
        "z1": np.exp(x[:, 0] / 2),
        "z2": x[:, 1] / (1 + np.exp(x[:, 0])) + 10,
        "z3": (x[:, 0] * x[:, 2] / 25 + 0.6) ** 3,
        "z4": (x[:, 1] + x[:, 3] + 20) ** 2,
    }
    return assemble(y, a, x, partial(_dose_truth, binary), **wrong)


def _heteroscedastic(n: int, rng: Generator, *, slope: float = 1.0) -> Simulation:
    """The dose's spread grows with x1, so a normal model of constant variance is wrong."""
    x = rng.uniform(-2, 2, n)
    a = x / 2 + np.exp(0.3 * x) * rng.normal(size=n)
    y = slope * a + 2 * x + rng.normal(size=n)
    return assemble(y, a, x[:, None], partial(_polynomial, (slope, 0.0)))


DESIGNS: Designs = {
    **{f"cate_model{model}": partial(_paper_model, model) for model in (1, 2, 3)},
    "cate_flat": partial(_shaped, partial(_polynomial, (1.0,))),
    "cate_sine": partial(_shaped, _sine),
    "cate_bump": partial(_shaped, _bump),
    "dose_binary": partial(_paper_dose, True),
    "dose_normal": partial(_paper_dose, False),
    "dose_heteroscedastic": _heteroscedastic,
}
