"""What a design returns, and the steps that the designs share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
from numpy.random import Generator

from pycausal._types import Floats, Ints

# By design: a function of the bandwidth, of x1 or of the dose, a series of contrasts, a period, or
# None. A union would make every caller narrow it first.
Truth: TypeAlias = Any


class Simulation(NamedTuple):
    """A simulated frame, the formula that fits it, and the true value of its target.

    Examples
    --------
    >>> from pycausal.datasets import simulate
    >>> simulate("l1_null", 100).truth(0.3)
    0.0
    """

    data: pd.DataFrame
    formula: str
    truth: Truth


# A design takes n and a generator. Its keyword-only parameters are the user's settings, so
# `partial` must bind anything else by position.
Designs = dict[str, Callable[..., Simulation]]


def bernoulli(chance: Floats, rng: Generator) -> Ints:
    """Draw a 0 or a 1 for each chance, from one uniform each."""
    return (rng.random(len(chance)) < chance).astype(int)


def assemble(y: Floats, a: Floats, x: Floats, truth: Truth, **extra: Floats | float) -> Simulation:
    """Name the columns y, a, x1, x2, ... The `extra` ones are left out of the formula."""
    covariates = {f"x{j}": column for j, column in enumerate(x.T, start=1)}
    formula = "y ~ a"
    if covariates:
        formula += f" | {' + '.join(covariates)}"
    return Simulation(
        data=pd.DataFrame({"y": y, "a": a, **covariates, **extra}),
        formula=formula,
        truth=truth,
    )
