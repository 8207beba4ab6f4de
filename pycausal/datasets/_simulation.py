"""What a design returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from pycausal._types import Floats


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
    truth: Any


Designs = dict[str, Callable[..., Simulation]]


def assemble(y: Floats, a: Floats, x: Floats, truth: Any, **extra: Any) -> Simulation:
    covariates = {f"x{j + 1}": column for j, column in enumerate(x.T)}
    formula = "y ~ a" + (f" | {' + '.join(covariates)}" if covariates else "")
    return Simulation(pd.DataFrame({"y": y, "a": a, **covariates, **extra}), formula, truth)
