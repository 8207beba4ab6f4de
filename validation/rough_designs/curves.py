"""Designs for curves. Each truth is a function of the grid.

With the option `by`, it is the effect of `a` at each value of that column. Otherwise it is the mean
outcome at each dose `d`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints
from validation.rough_designs.design import (
    Design,
    coin,
    draw_rows,
    formula_of,
    frame_of,
    logit,
    noise,
    normal_quadrature,
)

Curve: TypeAlias = Callable[[Floats], Floats]
Dosing: TypeAlias = Callable[[Generator, Floats], Floats]


def _effect_of_x1(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + a * x[:, 0] + noise(rng, x)


def _lognormal(rng: Generator, x: Floats, a: Ints) -> Floats:
    return np.exp(0.4 * x[:, 0] + noise(rng, x))


def _rare_event(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, special.expit(-3 + 0.6 * x[:, 0]))


def _no_effect(grid: Floats) -> Floats:
    return np.zeros(len(grid))


def _draw_skewed_modifier(rng: Generator, *, n: int) -> pd.DataFrame:
    """The effect is x1, and so the logarithm of the modifier."""
    frame = draw_rows(rng, n=n, assign=logit(0.0, 0.5), outcome=_effect_of_x1)
    return frame.assign(exp_x1=np.exp(frame["x1"]))


def _lognormal_dose(rng: Generator, x: Floats) -> Floats:
    return np.exp(0.4 * x[:, 0] + 0.7 * noise(rng, x))


def _dose_with_zeros(rng: Generator, x: Floats) -> Floats:
    shape = 3
    mean = np.exp(0.2 * x[:, 0])
    is_dosed = coin(rng, special.expit(0.8 + 0.8 * x[:, 0]))
    return is_dosed * rng.gamma(shape, mean / shape)


def _whole_dose(rng: Generator, x: Floats) -> Floats:
    """Like years of schooling."""
    return np.clip(np.round(13 + x[:, 0] + 2 * noise(rng, x)), 8, 18)


def _jump_from_zero(dose: Floats) -> Floats:
    return (dose > 0) + 0.3 * dose


def _step_at_sixteen(dose: Floats) -> Floats:
    return 0.1 * dose + 0.4 * (dose >= 16)


def _draw_doses(rng: Generator, *, n: int, dosing: Dosing, response: Curve) -> pd.DataFrame:
    """y = x1 + response(d) + e, whose mean at a fixed dose is the response."""
    x = rng.normal(size=(n, 2))
    dose = dosing(rng, x)
    return frame_of(x, y=x[:, 0] + response(dose) + noise(rng, x), d=dose)


def _dose_design(name: str, *, n: int, dosing: Dosing, response: Curve) -> Design[Curve]:
    return Design(
        name=name,
        draw=partial(_draw_doses, n=n, dosing=dosing, response=response),
        formula=formula_of(treatment="d"),
        truth=response,
    )


CURVES: tuple[Design[Curve], ...] = (
    Design(
        name="skewed modifier",
        draw=partial(_draw_skewed_modifier, n=1000),
        formula=formula_of(),
        truth=np.log,
        options={"by": "exp_x1"},
    ),
    Design(
        name="lognormal outcome",
        draw=partial(draw_rows, n=1000, assign=logit(-0.5, 0.6), outcome=_lognormal),
        formula=formula_of(),
        truth=_no_effect,
        options={"by": "x1"},
    ),
    Design(
        name="rare outcome",
        draw=partial(draw_rows, n=1500, assign=logit(-0.7, 0.6), outcome=_rare_event),
        formula=formula_of(),
        truth=_no_effect,
        options={"by": "x1"},
    ),
    _dose_design("skewed dose", n=1000, dosing=_lognormal_dose, response=np.log1p),
    _dose_design("dose with zeros", n=1000, dosing=_dose_with_zeros, response=_jump_from_zero),
    _dose_design("whole doses with a step", n=1500, dosing=_whole_dose, response=_step_at_sixteen),
)


def _mostly_zeros(rng: Generator, x: Floats) -> Floats:
    is_dosed = coin(rng, special.expit(-0.46 + 0.8 * x[:, 0]))
    return is_dosed * rng.gamma(3, np.exp(0.2 * x[:, 0]) / 3)


MOSTLY_ZEROS = _dose_design("60% zeros", n=1000, dosing=_mostly_zeros, response=_no_effect)


def _proportion(rng: Generator, x: Floats) -> Floats:
    mean = special.expit(0.5 * x[:, 0] - 0.5)
    return rng.beta(3 * mean, 3 * (1 - mean))


def _waiting_time(rng: Generator, x: Floats) -> Floats:
    return rng.exponential(np.exp(0.4 * x[:, 0]))


def _spreading(rng: Generator, x: Floats) -> Floats:
    return 0.4 * x[:, 0] + np.exp(0.2 * x[:, 0]) * noise(rng, x)


def _censored(rng: Generator, x: Floats) -> Floats:
    return np.clip(20 + 6 * x[:, 0] + 15 * noise(rng, x), 0, 40)


def _visits(rng: Generator, x: Floats) -> Floats:
    return rng.poisson(np.exp(1 + 0.25 * x[:, 0]))


def _wave(dose: Floats) -> Floats:
    return np.sin(2 * dose)


def _hours(dose: Floats) -> Floats:
    return dose / 40 + 0.5 * (dose == 40)


OTHER_DOSES: tuple[Design[Curve], ...] = (
    _dose_design("beta, from 0 to 1", n=1000, dosing=_proportion, response=np.square),
    _dose_design("exponential", n=1000, dosing=_waiting_time, response=np.sqrt),
    _dose_design("changing spread", n=1000, dosing=_spreading, response=_wave),
    _dose_design("masses at 0 and 40", n=1000, dosing=_censored, response=_hours),
    _dose_design("Poisson", n=1000, dosing=_visits, response=np.sqrt),
)


def _effect_of_both(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + a * (x[:, 0] + np.sin(x[:, 1])) + noise(rng, x)


def _effect_on_the_treated(grid: Floats) -> Floats:
    nodes, weights = normal_quadrature()
    weights = weights * special.expit(0.8 * nodes)
    return nodes @ weights / weights.sum() + np.sin(grid)


def _multiplied_risk(rng: Generator, x: Floats, a: Ints) -> Floats:
    risk = 0.4 * special.expit(0.8 * x[:, 0])
    return coin(rng, risk * np.where(a, _risk_ratio(x[:, 1]), 1))


def _risk_ratio(grid: Floats) -> Floats:
    return 1.5 + 0.7 * np.tanh(grid)


EFFECT_SCALES: tuple[Design[Curve], ...] = (
    Design(
        name="effect on the treated",
        draw=partial(draw_rows, n=1500, assign=logit(0.0, 0.8), outcome=_effect_of_both),
        formula=formula_of(),
        truth=_effect_on_the_treated,
        options={"by": "x2", "estimand": "ATT"},
    ),
    Design(
        name="risk ratio",
        draw=partial(draw_rows, n=3000, assign=logit(0.0, 0.8), outcome=_multiplied_risk),
        formula=formula_of(),
        truth=_risk_ratio,
        options={"by": "x2", "scale": "ratio"},
    ),
)
