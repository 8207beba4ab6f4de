"""The designs of Madrid Padilla and Yu."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import special

from pycausal._errors import PycausalError
from pycausal._types import Floats, Mask
from pycausal.datasets._simulation import Designs, Simulation, assemble, bernoulli


class _MovingAverage(NamedTuple):
    """The error of period t is (shock[t] + shock[t - 1] + ... + shock[t - lags]) / divisor."""

    lags: int
    divisor: int


class _Scenario(NamedTuple):
    """A scenario's functions at each row, and the law of its errors."""

    propensity: Floats
    untreated_mean: Floats
    effect: Floats
    errors: _MovingAverage


def _step(x: ArrayLike) -> Floats:
    """A smooth step from 0 to 1 at x = 1/3."""
    return np.asarray(special.expit(20 * (np.asarray(x) - 1 / 3)))


def _scenario1(x: Floats, changed: Mask) -> _Scenario:
    """A randomised experiment with independent errors, in which the effect x1 appears."""
    x1 = x[:, 0]
    return _Scenario(
        propensity=np.full(len(x), 0.5),
        untreated_mean=(x**2).sum(axis=1),
        effect=np.where(changed, x1, 0.0),
        errors=_MovingAverage(lags=0, divisor=1),
    )


def _scenario2(x: Floats, changed: Mask) -> _Scenario:
    """The propensity is a quarter of the Beta(2, 5) density, and the effect x1 + x2/2 appears."""
    x1, x2 = x[:, :2].T
    return _Scenario(
        propensity=0.25 * x1 * (1 - x1) ** 4 / special.beta(2, 5),
        untreated_mean=2 * x1 - 1,
        effect=np.where(changed, x1 + x2 / 2, 0.0),
        errors=_MovingAverage(lags=3, divisor=4),
    )


def _scenario3(x: Floats, changed: Mask) -> _Scenario:
    """A randomised experiment with a rough mean, in which the effect doubles."""
    x1, x2 = x[:, :2].T
    first_effect = (1 + _step(x1)) * (1 + _step(x2))
    return _Scenario(
        propensity=np.full(len(x), 0.5),
        untreated_mean=np.cos(100 / x1),
        effect=np.where(changed, 2 * first_effect, first_effect),
        errors=_MovingAverage(lags=3, divisor=4),
    )


def _scenario4(x: Floats, changed: Mask) -> _Scenario:
    """The propensity is a probit and the mean is rougher still. The effect 2 x1 + 3 x2 appears."""
    x1, x2, x3 = x[:, :3].T
    return _Scenario(
        propensity=special.ndtr(x1 - x2 + x3),
        untreated_mean=np.cos(300 / x1),
        effect=np.where(changed, 2 * x1 + 3 * x2, 0.0),
        errors=_MovingAverage(lags=4, divisor=8),
    )


def _draw_errors(law: _MovingAverage, periods: int, n: int, rng: Generator) -> Floats:
    """Each unit's series under one arm. As in the paper, the first periods are not averaged."""
    shocks = rng.normal(size=(periods, n))
    errors = shocks.copy()
    averaged_periods = periods - law.lags
    if averaged_periods > 0:
        total = sum(shocks[start : start + averaged_periods] for start in range(law.lags + 1))
        errors[law.lags :] = total / law.divisor
    return errors.ravel()


def _panel(
    scenario_at: Callable[[Floats, Mask], _Scenario],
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
    unit = np.tile(np.arange(1, n + 1), periods)
    if change is None:
        changed = np.zeros(len(time), dtype=bool)
        first_new_period = None
    else:
        changed = time > change
        first_new_period = change + 1

    x = rng.random((len(time), d))
    scenario = scenario_at(x, changed)
    a = bernoulli(scenario.propensity, rng)
    errors = np.where(
        a,
        _draw_errors(scenario.errors, periods, n, rng),  # under treatment
        _draw_errors(scenario.errors, periods, n, rng),  # under control
    )
    y = scenario.untreated_mean + a * scenario.effect + errors
    return assemble(y, a, x, truth=first_new_period, time=time, unit=unit)


def _rough(n: int, rng: Generator) -> Simulation:
    """Appendix D: rough mean functions whose difference is smooth."""
    x = rng.random(n)
    a = rng.integers(2, size=n)
    y = np.cos(100 / x) + a * _step(x) + rng.normal(size=n)
    return assemble(y, a, x[:, None], truth=_step)


DESIGNS: Designs = {
    "changepoint_scenario1": partial(_panel, _scenario1),
    "changepoint_scenario2": partial(_panel, _scenario2),
    "changepoint_scenario3": partial(_panel, _scenario3),
    "changepoint_scenario4": partial(_panel, _scenario4),
    "cate_rough": _rough,
}
