"""Streams whose effect never changes, so that every alarm is false."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints
from validation.rough_designs.design import Outcome, coin, frame_of, noise

BASELINE = 30


def _normal(rng: Generator, n: int) -> Floats:
    return rng.normal(size=(n, 2))


def _heavy_tailed(rng: Generator, n: int) -> Floats:
    return rng.standard_t(3, size=(n, 2))


def _with_a_rare_level(rng: Generator, n: int) -> Floats:
    return np.column_stack([rng.normal(size=n), rng.choice(3, n, p=[0.6, 0.37, 0.03])])


def _steady_effect(rng: Generator, x: Floats, a: Ints) -> Floats:
    return a + x[:, 0] + 0.5 * x[:, 1] + noise(rng, x)


def _doubled_noise(rng: Generator, x: Floats, a: Ints) -> Floats:
    return _steady_effect(rng, x, a) + np.sqrt(3) * noise(rng, x)


def _mostly_zeros(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, np.full(len(x), 0.2)) * np.exp(1.3 * noise(rng, x))


def _rare_event(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, special.expit(-3 + 0.5 * x[:, 0]))


def _conversion(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, special.expit(-2.2 + 0.3 * x[:, 0]))


def _count(rng: Generator, x: Floats, a: Ints) -> Floats:
    return rng.poisson(np.exp(0.3 * x[:, 0] + 0.2 * a))


@dataclass(frozen=True)
class Stream:
    """The treatment's logit is the `intercept` plus `confounding` times x1.

    The `later` rows and outcome are those after the baseline.
    """

    name: str
    rows: int = 40
    covariates: Callable[[Generator, int], Floats] = _normal
    outcome: Outcome = _steady_effect
    later_rows: int | None = None
    later_outcome: Outcome | None = None
    formula: str = "y ~ a | x1 + x2"
    confounding: float = 0.5
    intercept: float = 0.0

    def draw(self, rng: Generator, after: int, periods: int) -> pd.DataFrame:
        """Some periods, which are all in the baseline or all later."""
        rows, outcome = self.rows, self.outcome
        if after >= BASELINE:
            rows, outcome = self.later_rows or rows, self.later_outcome or outcome
        x = self.covariates(rng, rows * periods)
        a = coin(rng, special.expit(self.intercept + self.confounding * x[:, 0]))
        return frame_of(x, y=outcome(rng, x, a), a=a, time=after + 1 + np.arange(len(x)) // rows)


STREAMS = (
    Stream("normal covariates"),
    Stream("heavy-tailed covariates", covariates=_heavy_tailed),
    Stream(
        "a level in 3% of the rows", covariates=_with_a_rare_level, formula="y ~ a | x1 + C(x2)"
    ),
    Stream("skewed outcome, 80% zeros", rows=60, outcome=_mostly_zeros),
    Stream("a risk of 5%", rows=60, outcome=_rare_event),
    Stream("periods grow from 20 rows to 80", rows=20, later_rows=80),
)
FOR_SCORES_ALONE = (
    Stream("periods grow from 40 rows to 400", later_rows=400),
    Stream("the noise doubles", rows=100, later_outcome=_doubled_noise),
    Stream("a risk of 5%, 240 rows, 30% treated", rows=240, outcome=_rare_event, intercept=-0.9),
)
# Tied outcomes, in periods so large that rows share their random signs.
LARGE_AND_TIED = tuple(
    Stream(f"{name}, {rows:,} rows a period, {kind}", rows, outcome=outcome, **options)
    for name, outcome in (("0/1", _conversion), ("counts", _count))
    for rows in (2_000, 20_000)
    for kind, options in (
        ("no covariates", {"formula": "y ~ a", "confounding": 0.0}),
        ("two covariates", {}),
    )
)
