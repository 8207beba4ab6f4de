"""Designs for distances. Treatment has no effect in any, so each true distance is zero."""

from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints
from validation.rough_designs.design import (
    Design,
    coin,
    draw_rows,
    formula_of,
    logit,
    noise,
    x1_and_noise,
)


def _costs_with_zeros(rng: Generator, x: Floats, a: Ints) -> Floats:
    spends = coin(rng, special.expit(1 + x[:, 0]))
    return spends * np.exp(0.6 * x[:, 0] + 1.3 * noise(rng, x))


DISTANCES: tuple[Design[float], ...] = (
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
