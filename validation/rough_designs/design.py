"""What a design is, and the parts that designs are made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints

Truth = TypeVar("Truth", covariant=True)
Draw: TypeAlias = Callable[[Generator], pd.DataFrame]
# The covariates are a matrix, whose first column is x1.
Assignment: TypeAlias = Callable[[Generator, Floats], Ints]
Outcome: TypeAlias = Callable[[Generator, Floats, Ints], Floats]

UNEQUAL_CLUSTERS = (10, 15, 20, 20, 25, 30, 35, 40, 60, 80, 120, 200)


@dataclass(frozen=True)
class Design(Generic[Truth]):
    """A way to draw data, and the answer. `options` are the keywords of `fit` that it needs."""

    name: str
    draw: Draw
    formula: str
    truth: Truth
    options: Mapping[str, object] = field(default_factory=dict)

    @property
    def unadjusted_formula(self) -> str:
        """The formula without its covariates."""
        return self.formula.partition("|")[0].strip()


@dataclass(frozen=True)
class ArmMeans:
    """The counterfactual means of arms 0, 1, ..., and which default working models are right.

    Attributes
    ----------
    everyone
        E[Y(a)] for each arm a.
    treated
        E[Y(a) | A = 1] for each arm a.
    randomised
        Is the arm independent of the covariates?
    propensity_is_right
        Is the propensity a logit in the formula's terms?
    outcome_is_right
        Is each arm's mean linear in those terms, or logistic for a binary outcome?
    """

    everyone: tuple[float, ...]
    treated: tuple[float, ...]
    randomised: bool
    propensity_is_right: bool
    outcome_is_right: bool


def formula_of(covariates: int = 2, treatment: str = "a") -> str:
    return f"y ~ {treatment} | {' + '.join(_names(covariates))}"


def _names(covariates: int) -> list[str]:
    return [f"x{number}" for number in range(1, covariates + 1)]


def frame_of(x: Floats, **columns: Floats) -> pd.DataFrame:
    covariates = dict(zip(_names(x.shape[1]), x.T, strict=True))
    return pd.DataFrame(columns | covariates)


def draw_rows(
    rng: Generator, *, n: int, assign: Assignment, outcome: Outcome, covariates: int = 2
) -> pd.DataFrame:
    """Independent rows."""
    x = rng.normal(size=(n, covariates))
    a = assign(rng, x)
    return frame_of(x, y=outcome(rng, x, a), a=a)


def draw_clusters(
    rng: Generator, *, sizes: Sequence[int], clusters_per_arm: Sequence[int]
) -> pd.DataFrame:
    """Whole clusters are randomised, and y = 0.5 (the cluster's own normal) + e."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=(len(cluster), 2))
    arm_of_cluster = _shuffled_arms(rng, clusters_per_arm)
    shared = rng.normal(size=len(sizes))
    y = 0.5 * shared[cluster] + rng.normal(size=len(cluster))
    return frame_of(x, y=y, a=arm_of_cluster[cluster], cluster=cluster)


def _shuffled_arms(rng: Generator, counts: Sequence[int]) -> Ints:
    return rng.permutation(np.repeat(np.arange(len(counts)), counts))


def at_random(rng: Generator, x: Floats, *, counts: Sequence[int]) -> Ints:
    """Arms of fixed sizes, whatever the covariates."""
    return _shuffled_arms(rng, counts)


def coin(rng: Generator, chance: Floats) -> Ints:
    return (rng.random(len(chance)) < chance).astype(int)


def _by_logit(rng: Generator, x: Floats, *, intercept: float, slope: float) -> Ints:
    return coin(rng, special.expit(intercept + slope * x[:, 0]))


def logit(intercept: float, slope: float) -> Assignment:
    """P(a = 1) = expit(intercept + slope x1)."""
    return partial(_by_logit, intercept=intercept, slope=slope)


def noise(rng: Generator, x: Floats) -> Floats:
    return rng.normal(size=len(x))


def x1_and_noise(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + noise(rng, x)


def normal_quadrature(points: int = 80) -> tuple[Floats, Floats]:
    """Nodes and weights with which a weighted sum is a mean over the standard normal."""
    nodes, weights = special.roots_hermitenorm(points)
    return nodes, weights / weights.sum()
