"""Designs that try flexible working models. The effect is 1 in every row."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special, stats

from pycausal._types import Floats
from validation.rough_designs.design import (
    ArmMeans,
    Design,
    coin,
    formula_of,
    frame_of,
    noise,
    normal_quadrature,
)

_MANY_COVARIATES = 30
_MANY_SLOPE = 0.18
_BENT_COVARIATES = 10


def _many(x: Floats) -> tuple[Floats, Floats]:
    """The propensity and the controls' mean, where each covariate confounds a little."""
    score = _MANY_SLOPE * x.sum(axis=1)
    return special.expit(score), score


def _bent(x: Floats) -> tuple[Floats, Floats]:
    """The propensity and the controls' mean, each with a kink in x1 and a step in x2 and x3."""
    score = 0.25 * x.sum(axis=1)
    kink = np.abs(x[:, 0])
    step = (x[:, 1] > 0) & (x[:, 2] > 0)
    propensity = special.expit(score + 0.6 * (kink - 0.8) + 0.7 * (step - 0.25))
    return propensity, score + 1.5 * kink + 1.5 * step


def _draw(
    rng: Generator, *, n: int, covariates: int, models: Callable[[Floats], tuple[Floats, Floats]]
) -> pd.DataFrame:
    x = rng.normal(size=(n, covariates))
    propensity, control_mean = models(x)
    a = coin(rng, propensity)
    return frame_of(x, y=control_mean + a + noise(rng, x), a=a)


def _many_among_treated() -> float:
    """E[Y(0) | A = 1]. The covariates enter by their sum, which one normal column stands for."""
    nodes, weights = normal_quadrature()
    propensity, control_mean = _many(np.sqrt(_MANY_COVARIATES) * nodes[:, None])
    return float(np.average(control_mean, weights=weights * propensity))


def _bent_among_treated() -> float:
    """E[Y(0) | A = 1], over x1, x2, x3 and the sum of the others.

    The first three are integrated on each side of zero apart, since the models break there.
    """
    reach = 6.0
    unit_nodes, unit_weights = special.roots_sh_legendre(14)
    split_nodes = reach * np.concatenate([-unit_nodes, unit_nodes])
    split_weights = np.tile(unit_weights, 2) * stats.norm.pdf(split_nodes)
    nodes, sum_weights = normal_quadrature(8)
    sum_nodes = np.sqrt(_BENT_COVARIATES - 3) * nodes

    axes = np.meshgrid(split_nodes, split_nodes, split_nodes, sum_nodes, indexing="ij")
    x = np.column_stack([axis.ravel() for axis in axes])
    weights = np.einsum("i,j,k,l->ijkl", split_weights, split_weights, split_weights, sum_weights)
    propensity, control_mean = _bent(x)
    return float(np.average(control_mean, weights=weights.ravel() * propensity))


def _truth(control_mean: float, among_treated: float, is_linear: bool) -> ArmMeans:
    return ArmMeans(
        everyone=(control_mean, control_mean + 1),
        treated=(among_treated, among_treated + 1),
        randomised=False,
        propensity_is_right=is_linear,
        outcome_is_right=is_linear,
    )


FLEXIBLE: tuple[Design[ArmMeans], ...] = (
    Design(
        name="many weak confounders",
        draw=partial(_draw, n=2000, covariates=_MANY_COVARIATES, models=_many),
        formula=formula_of(_MANY_COVARIATES),
        truth=_truth(control_mean=0.0, among_treated=_many_among_treated(), is_linear=True),
    ),
    Design(
        name="bent confounding",
        draw=partial(_draw, n=2000, covariates=_BENT_COVARIATES, models=_bent),
        formula=formula_of(_BENT_COVARIATES),
        truth=_truth(
            # E|x1| = sqrt(2 / pi), and the step is taken with chance 1/4.
            control_mean=1.5 * (2 / np.pi) ** 0.5 + 1.5 / 4,
            among_treated=_bent_among_treated(),
            is_linear=False,
        ),
    ),
)
