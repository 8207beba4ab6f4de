"""Designs for distances. Treatment has no effect in any, so each true distance is zero."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints
from validation.rough_designs.design import (
    UNEQUAL_CLUSTERS,
    Design,
    Outcome,
    coin,
    draw_clusters,
    draw_rows,
    formula_of,
    logit,
    noise,
    x1_and_noise,
)


def _lognormal(rng: Generator, x: Floats, a: Ints) -> Floats:
    return np.exp(x[:, 0] + 0.8 * noise(rng, x))


def _varying_spread(rng: Generator, x: Floats, a: Ints) -> Floats:
    return np.exp(0.5 * x[:, 0]) * noise(rng, x)


def _negative_binomial(rng: Generator, x: Floats, a: Ints) -> Floats:
    size = 2
    mean = np.exp(1.5 + 0.7 * x[:, 0])
    return rng.negative_binomial(size, size / (size + mean))


def _costs_with_zeros(rng: Generator, x: Floats, a: Ints) -> Floats:
    spends = coin(rng, special.expit(1 + x[:, 0]))
    return spends * np.exp(0.6 * x[:, 0] + 1.3 * noise(rng, x))


def _with_wrong_propensity(name: str, outcome: Outcome) -> Design[float]:
    """The propensity model leaves out the confounder, so all rests on the outcome's model."""
    return Design(
        name=f"{name}, propensity wrong",
        draw=partial(draw_rows, n=1500, assign=logit(0.0, 0.8), outcome=outcome),
        formula=formula_of(),
        truth=0.0,
        options={"propensity_formula": "x2"},
    )


DISTANCES: tuple[Design[float], ...] = (
    _with_wrong_propensity("lognormal", _lognormal),
    _with_wrong_propensity("varying spread", _varying_spread),
    _with_wrong_propensity("counts", _negative_binomial),
    Design(
        name="12 unequal clusters",
        draw=partial(draw_clusters, sizes=UNEQUAL_CLUSTERS, clusters_per_arm=(8, 4)),
        formula=formula_of(),
        truth=0.0,
        options={"cluster": "cluster"},
    ),
    Design(
        name="costs with zeros",
        draw=partial(draw_rows, n=800, assign=logit(-0.5, 0.8), outcome=_costs_with_zeros),
        formula=formula_of(),
        truth=0.0,
    ),
    Design(
        name="poor overlap",
        draw=partial(draw_rows, n=800, assign=logit(0.0, 1.8), outcome=x1_and_noise),
        formula=formula_of(),
        truth=0.0,
    ),
)
