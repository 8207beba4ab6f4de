"""Designs for the arms' means.

Each small-sample design comes three ways: as it is, with a constant added to y so that ratios
exist, and with a third arm as well as that constant.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pycausal._types import Floats, Ints
from validation.rough_designs.design import (
    UNEQUAL_CLUSTERS,
    ArmMeans,
    Design,
    Draw,
    Outcome,
    at_random,
    coin,
    draw_clusters,
    draw_rows,
    formula_of,
    logit,
    noise,
    normal_quadrature,
)

# Several standard errors from zero even in the smallest arm, so that a ratio is stable.
SHIFT = 5.0
_RARE_RISK = 0.02


def _pure_noise(rng: Generator, x: Floats, a: Ints) -> Floats:
    return noise(rng, x)


def _one_predictor(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + a + noise(rng, x)


def _two_predictors(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + x[:, 1] + a + noise(rng, x)


def _noisier_if_treated(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + a + (1 + a) * noise(rng, x)


def _rare_event(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, np.full(len(x), _RARE_RISK))


def _lognormal(rng: Generator, x: Floats, a: Ints) -> Floats:
    return np.exp(0.6 * x[:, 0] + 0.3 * a + noise(rng, x))


def _confounded_event(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, _mean_of_confounded_event(x[:, 0], arm=0))


# Each outcome's mean, given x1 and the arm.


def _mean_of_linear(x1: Floats, arm: int) -> Floats:
    return x1 + arm


def _mean_of_lognormal(x1: Floats, arm: int) -> Floats:
    return np.exp(0.6 * x1 + 0.3 * arm + 0.5)


def _mean_of_confounded_event(x1: Floats, arm: int) -> Floats:
    return special.expit(-3.6 + 0.6 * x1)


def _chances(x1: Floats, logits: Sequence[tuple[float, float]]) -> Floats:
    """A column for each arm. `logits` has the intercept and slope of each against arm 0."""
    scores = [np.zeros(len(x1))]
    for intercept, slope in logits:
        scores.append(intercept + slope * x1)
    return special.softmax(np.column_stack(scores), axis=1)


def _by_multinomial(rng: Generator, x: Floats, *, logits: Sequence[tuple[float, float]]) -> Ints:
    return rng.multinomial(1, _chances(x[:, 0], logits)).argmax(axis=1)


def _confounded(
    name: str,
    *,
    n: int,
    logits: Sequence[tuple[float, float]],
    outcome: Outcome,
    mean: Callable[[Floats, int], Floats],
    covariates: int = 2,
    outcome_is_right: bool = True,
) -> Design[ArmMeans]:
    """The arm depends on x1 alone, so E[Y(a) | A = 1] = E[p(x1) m(x1, a)] / E[p(x1)]."""
    if len(logits) == 1:
        intercept, slope = logits[0]
        assign = logit(intercept, slope)
    else:
        assign = partial(_by_multinomial, logits=logits)
    x1, weights = normal_quadrature()
    treated_weights = weights * _chances(x1, logits)[:, 1]
    means = [mean(x1, arm) for arm in range(len(logits) + 1)]
    return Design(
        name=name,
        draw=partial(draw_rows, n=n, covariates=covariates, assign=assign, outcome=outcome),
        formula=formula_of(covariates),
        truth=ArmMeans(
            everyone=tuple(_average(values, weights) for values in means),
            treated=tuple(_average(values, treated_weights) for values in means),
            randomised=False,
            propensity_is_right=True,
            outcome_is_right=outcome_is_right,
        ),
    )


def _average(values: Floats, weights: Floats) -> float:
    """Rounded, so that a mean of zero is exactly zero and not taken for a positive one."""
    return round(float(np.average(values, weights=weights)), 12) + 0.0


def _truth_of_trial(means: Sequence[float]) -> ArmMeans:
    return ArmMeans(
        everyone=tuple(means),
        treated=tuple(means),
        randomised=True,
        propensity_is_right=True,
        outcome_is_right=True,
    )


def _trial(
    name: str,
    *,
    counts: Sequence[int],
    outcome: Outcome,
    means: Sequence[float],
    covariates: int = 2,
) -> Design[ArmMeans]:
    assign = partial(at_random, counts=counts)
    draw = partial(draw_rows, n=sum(counts), covariates=covariates, assign=assign, outcome=outcome)
    return Design(
        name=name, draw=draw, formula=formula_of(covariates), truth=_truth_of_trial(means)
    )


def _cluster_trial(
    name: str, *, sizes: Sequence[int], clusters_per_arm: Sequence[int]
) -> Design[ArmMeans]:
    return Design(
        name=name,
        draw=partial(draw_clusters, sizes=sizes, clusters_per_arm=clusters_per_arm),
        formula=formula_of(),
        truth=_truth_of_trial([0.0] * len(clusters_per_arm)),
        options={"cluster": "cluster"},
    )


def _draw_shifted(rng: Generator, *, draw: Draw) -> pd.DataFrame:
    frame = draw(rng)
    frame["y"] += SHIFT
    return frame


def _shifted(design: Design[ArmMeans], suffix: str) -> Design[ArmMeans]:
    truth = replace(
        design.truth,
        everyone=tuple(mean + SHIFT for mean in design.truth.everyone),
        treated=tuple(mean + SHIFT for mean in design.truth.treated),
    )
    return replace(
        design,
        name=f"{design.name}, {suffix}",
        draw=partial(_draw_shifted, draw=design.draw),
        truth=truth,
    )


_SMALL = (
    _cluster_trial("12 unequal clusters", sizes=UNEQUAL_CLUSTERS, clusters_per_arm=(8, 4)),
    _cluster_trial("3 of 30 clusters treated", sizes=(20,) * 30, clusters_per_arm=(27, 3)),
    _confounded(
        "200 rows, 15 covariates",
        n=200,
        covariates=15,
        logits=[(-0.8, 0.5)],
        outcome=_two_predictors,
        mean=_mean_of_linear,
    ),
    _trial(
        "15 noisy treated",
        counts=(285, 15),
        covariates=4,
        outcome=_noisier_if_treated,
        means=(0.0, 1.0),
    ),
    _trial(
        "30 treated, 10 covariates",
        counts=(300, 30),
        covariates=10,
        outcome=_pure_noise,
        means=(0.0, 0.0),
    ),
    _trial("10 rows an arm", counts=(10, 10), outcome=_pure_noise, means=(0.0, 0.0)),
)

_SMALL_WITH_THREE_ARMS = (
    _cluster_trial("12 unequal clusters", sizes=UNEQUAL_CLUSTERS, clusters_per_arm=(4, 4, 4)),
    _cluster_trial("3 of 30 clusters treated", sizes=(20,) * 30, clusters_per_arm=(24, 3, 3)),
    _confounded(
        "200 rows, 15 covariates",
        n=200,
        covariates=15,
        logits=[(-0.8, 0.5), (-0.8, -0.5)],
        outcome=_two_predictors,
        mean=_mean_of_linear,
    ),
    _trial(
        "15 noisy treated",
        counts=(270, 15, 15),
        covariates=4,
        outcome=_noisier_if_treated,
        means=(0.0, 1.0, 2.0),
    ),
    _trial(
        "30 treated, 10 covariates",
        counts=(300, 30, 30),
        covariates=10,
        outcome=_pure_noise,
        means=(0.0, 0.0, 0.0),
    ),
    _trial("10 rows an arm", counts=(10, 10, 10), outcome=_pure_noise, means=(0.0, 0.0, 0.0)),
)

MEANS: tuple[Design[ArmMeans], ...] = (
    *_SMALL,
    _trial("2% risk, 60 treated", counts=(540, 60), outcome=_rare_event, means=(_RARE_RISK,) * 2),
    _confounded(
        "poor overlap", n=1000, logits=[(0.0, 1.8)], outcome=_one_predictor, mean=_mean_of_linear
    ),
    _confounded(
        "lognormal outcome",
        n=600,
        logits=[(-0.5, 0.8)],
        outcome=_lognormal,
        mean=_mean_of_lognormal,
        outcome_is_right=False,
    ),
    _confounded(
        "3% risk, 8 covariates",
        n=1000,
        covariates=8,
        logits=[(-1.0, 0.6)],
        outcome=_confounded_event,
        mean=_mean_of_confounded_event,
    ),
    *(_shifted(design, "positive mean") for design in _SMALL),
    *(_shifted(design, "three arms") for design in _SMALL_WITH_THREE_ARMS),
    _trial(
        "2% risk, 60 treated, three arms",
        counts=(540, 60, 60),
        outcome=_rare_event,
        means=(_RARE_RISK,) * 3,
    ),
)
