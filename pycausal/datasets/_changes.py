"""The designs of Madrid Padilla and Yu."""

from functools import partial

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import special

from pycausal._errors import PycausalError
from pycausal._types import Floats
from pycausal.datasets._simulation import Designs, Simulation, assemble


def _step(x: ArrayLike) -> Floats:
    return np.asarray(special.expit(20 * (np.asarray(x) - 1 / 3)))


def _errors(scenario: int, periods: int, n: int, rng: Generator) -> Floats:
    """Each unit's series under one arm. As in the paper, the first periods are not averaged."""
    shocks = rng.normal(size=(periods, n))
    lags, divisor = {1: (0, 1), 4: (4, 8)}.get(scenario, (3, 4))
    errors = shocks.copy()
    if periods > lags:
        errors[lags:] = sum(shocks[lag : periods - lags + lag] for lag in range(lags + 1)) / divisor
    return errors.ravel()


def _scenario(
    scenario: int,
    n: int,
    rng: Generator,
    *,
    d: int = 3,
    periods: int = 100,
    change: int | None = 50,
) -> Simulation:
    """Section 5. The effect changes after period `change`; the truth is the first new period."""
    if d < 3:
        raise PycausalError(f"The scenarios need d of 3 or more, not {d}.")
    time = np.repeat(np.arange(1, periods + 1), n)
    x = rng.random((len(time), d))
    x1, x2, after = x[:, 0], x[:, 1], time > (periods if change is None else change)
    if scenario == 1:
        chance, untreated, effect = 0.5 + 0 * x1, (x**2).sum(axis=1), x1 * after
    elif scenario == 2:
        chance = 0.25 * x1 * (1 - x1) ** 4 / special.beta(2, 5)
        untreated, effect = 2 * x1 - 1, (x1 + x2 / 2) * after
    elif scenario == 3:
        chance, untreated = 0.5 + 0 * x1, np.cos(100 / x1)
        effect = (1 + _step(x1)) * (1 + _step(x2)) * (1 + after)
    else:
        chance = special.ndtr(x1 - x2 + x[:, 2])
        untreated, effect = np.cos(300 / x1), (2 * x1 + 3 * x2) * after
    a = (rng.random(len(time)) < chance).astype(int)
    errors = np.where(a, _errors(scenario, periods, n, rng), _errors(scenario, periods, n, rng))
    truth = None if change is None else change + 1
    unit = np.tile(np.arange(1, n + 1), periods)
    return assemble(untreated + a * effect + errors, a, x, truth, time=time, unit=unit)


def _rough(n: int, rng: Generator) -> Simulation:
    """Appendix D: rough mean functions whose difference is smooth."""
    x, a = rng.random(n), rng.integers(2, size=n)
    return assemble(np.cos(100 / x) + a * _step(x) + rng.normal(size=n), a, x[:, None], _step)


DESIGNS: Designs = {
    **{f"changepoint_scenario{k}": partial(_scenario, k) for k in (1, 2, 3, 4)},
    "cate_rough": _rough,
}
