"""Skewed outcomes in a small arm, or in a narrow window of a curve.

x1 is standard normal, x2 is 1 with chance 0.4, x3 is exponential less 1, and
u = 0.5 x1 + 0.4 x2 + 0.2 x3. A treatment multiplies the outcome that a row would else have had.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats
from validation.rough_designs.design import coin

Untreated: TypeAlias = Callable[[Generator, Floats], Floats]  # the outcome, given u
_POPULATION = 4_000_000  # rows, whose means and quantiles stand for the true ones


def _covariates(rng: Generator, n: int) -> tuple[pd.DataFrame, Floats]:
    x1, x2, x3 = rng.normal(size=n), coin(rng, np.full(n, 0.4)), rng.exponential(size=n) - 1
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3}), 0.5 * x1 + 0.4 * x2 + 0.2 * x3


@dataclass(frozen=True)
class Lognormal:
    """exp(slope u + spread e) with this chance, and else 0."""

    spread: float
    chance: float = 1.0
    slope: float = 1.0

    def __call__(self, rng: Generator, u: Floats) -> Floats:
        size = np.exp(self.slope * u + self.spread * rng.normal(size=len(u)))
        return size * (rng.random(len(u)) < self.chance)


def _overdispersed_count(rng: Generator, u: Floats) -> Floats:
    return rng.poisson(rng.gamma(0.25, 8 * np.exp(u))).astype(float)


def _pareto(rng: Generator, u: Floats) -> Floats:
    return rng.pareto(3, len(u))


def _losses(rng: Generator, u: Floats) -> Floats:
    """Small gains, and rare large losses."""
    return (
        2 + u + rng.normal(size=len(u)) - 10 * rng.weibull(0.7, len(u)) * (rng.random(len(u)) < 0.1)
    )


def _heavy_tails(rng: Generator, u: Floats) -> Floats:
    return 10 + u + rng.standard_t(3, len(u))


def _normal(rng: Generator, u: Floats) -> Floats:
    return 10 + u + rng.normal(size=len(u))


@dataclass(frozen=True)
class TwoArms:
    """A trial treats rows with the chance `treated`. Otherwise that is the chance at x = 0, and
    its logit rises by 0.6 x1 + 0.5 x2.
    """

    name: str
    rows: int
    treated: float
    untreated: Untreated
    factor: float = 1.0
    is_trial: bool = True
    estimand: str = "ATE"

    def draw(self, rng: Generator, rows: int | None = None) -> pd.DataFrame:
        x, u = _covariates(rng, rows or self.rows)
        confounding = 0 if self.is_trial else 0.6 * x.x1 + 0.5 * x.x2
        a = coin(rng, special.expit(special.logit(self.treated) + confounding + np.zeros(len(x))))
        y0 = self.untreated(rng, u)
        return x.assign(a=np.asarray(a), y=y0 * np.where(a, self.factor, 1), y0=y0)

    @cached_property
    def _untreated_outcomes(self) -> Floats:
        population = self.draw(np.random.default_rng(0), _POPULATION)
        if self.estimand == "ATT":
            population = population[population.a == 1]
        return population.y0.to_numpy()

    def true_means(self) -> Floats:
        return self._untreated_outcomes.mean() * np.array([1, self.factor])

    def true_quantile_effects(self, probabilities: Floats) -> Floats:
        return np.quantile(self._untreated_outcomes, probabilities) * (self.factor - 1)


@dataclass(frozen=True)
class Doses:
    """The dose is gamma with shape 3 and mean exp(0.4 u). It multiplies y by 1 + 2d / (1 + d)."""

    name: str
    rows: int
    untreated: Untreated

    def draw(self, rng: Generator) -> pd.DataFrame:
        x, u = _covariates(rng, self.rows)
        d = rng.gamma(3, np.exp(0.4 * u) / 3)
        return x.assign(d=d, y=self.untreated(rng, x.x1.to_numpy() / 2) * (1 + 2 * d / (1 + d)))

    def true_mean(self) -> float:
        """At a dose of 0."""
        rng = np.random.default_rng(0)
        return float(self.untreated(rng, rng.normal(size=_POPULATION) / 2).mean())


_REVENUE = Lognormal(1.3, chance=0.05, slope=0)
REVENUE_IN_A_SMALL_ARM = TwoArms("revenue, 95% zeros, a tenth of 4,000", 4_000, 0.1, _REVENUE)
COSTS_OF_FEW_TREATED = TwoArms(
    "costs, ATT of 20 in 500", 500, special.expit(-3.55), Lognormal(1), 1.4, False, "ATT"
)
COSTS_BY_DOSE = Doses("costs, 60% zeros, 700 rows", 700, Lognormal(1.2, chance=0.4))

# The rule for skew was chosen on designs like these, and on none of the others.
FOR_CHOOSING = (
    TwoArms("lognormal, doubled in 15% of 200", 200, 0.15, Lognormal(1, slope=0), 2),
    TwoArms("lognormal, times 0.4 in 15% of 200", 200, 0.15, Lognormal(1, slope=0), 0.4),
    TwoArms("Pareto, a tenth of 600", 600, 0.1, _pareto),
    TwoArms("lognormal, times 0.2 in 4% of 1,000", 1_000, 0.04, Lognormal(1.5, slope=0), 0.2),
    TwoArms("90% zeros, a tenth of 1,500", 1_500, 0.1, Lognormal(1, chance=0.1, slope=0)),
)
FRESH = (
    TwoArms(
        "overdispersed counts, ATT of 45 in 900",
        900,
        0.035,
        _overdispersed_count,
        1.3,
        False,
        "ATT",
    ),
    TwoArms("rare large losses, 8% of 1,000", 1_000, 0.08, _losses),
)
FRESH_DOSES = (
    Doses("overdispersed counts, 400 rows", 400, _overdispersed_count),
    Doses("rare large losses, 1,500 rows", 1_500, _losses),
)
FOR_QUANTILES = (
    TwoArms("rare large losses, 6% of 400", 400, 0.06, _losses),
    TwoArms("Student's t on 3, ATT of 25 in 600", 600, 0.03, _heavy_tails, 1.1, False, "ATT"),
    TwoArms("normal, half of 40", 40, 0.5, _normal),
)
# No wider interval is needed here.
UNHARMED = (
    TwoArms("revenue, half of 4,000", 4_000, 0.5, _REVENUE),
    TwoArms("costs, half of 100", 100, 0.5, Lognormal(1), 1.4),
    TwoArms("normal, a tenth of 200", 200, 0.1, _normal),
    TwoArms("Student's t on 3, a tenth of 200", 200, 0.1, _heavy_tails),
    TwoArms("costs, a tenth of 100,000", 100_000, 0.1, Lognormal(1), 1.4),
)
NORMAL_BY_DOSE = Doses("normal, 700 rows", 700, _normal)
