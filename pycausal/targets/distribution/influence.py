"""The influence function of an arm's estimated means of some functions of the outcome.

Below, g is those functions at a row's own outcome, q is the estimate, mu is the outcome model's
prediction of g, and t is the row's share of the target population.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import Smoother, first_stage
from pycausal.inference.influence import Block, Dense, Explicit, Product, take
from pycausal.models.distribution.regression import DistributionRegression
from pycausal.targets.distribution.arms import ArmModel, Fitted

# Takes a factor with a value in each row, and gives the blocks of that factor times g, or times mu.
Times: TypeAlias = Callable[[Floats], list[Block]]


class Responses(NamedTuple):
    """g and q."""

    times: Times
    estimate: Floats

    def minus_estimate(self, factor: Floats) -> Block:
        return Dense(Product(factor), -self.estimate[None])


class Part(NamedTuple):
    """A part of mu, and the error that comes from fitting it."""

    times: Times
    fitting: list[Block]


def arm_influence(
    fit: Fitted, arm: int, responses: Responses, parts: Sequence[Part] = ()
) -> list[Block]:
    """`parts` are those of an outcome model that only the target knows."""
    model = fit.arms[arm]
    if model.rest is None:
        formula = _hajek if fit.normalised else _horvitz_thompson
        return formula(fit, model.own, responses)
    if model.conditional.regression is not None:
        parts = [_regression_part(model, model.conditional.regression, responses)]
    if model.conditional.smoother is not None:
        parts = [_smoother_part(model, model.conditional.smoother, responses)]
    return _doubly_robust(fit, model, responses, parts)


def _hajek(fit: Fitted, own: Floats, responses: Responses) -> list[Block]:
    """own * (g - q), and the error of the weights."""

    def centred(weight: Floats) -> list[Block]:
        return [*responses.times(weight), responses.minus_estimate(weight)]

    return centred(own * fit.inflation) + first_stage(fit.weighting.dependences, centred(own))


def _horvitz_thompson(fit: Fitted, own: Floats, responses: Responses) -> list[Block]:
    """own * g - t * q, and the error of the weights."""
    return [
        *responses.times(own * fit.inflation),
        responses.minus_estimate(fit.target),
        *first_stage(fit.weighting.dependences, responses.times(own)),
        *_error_of_population(fit, responses, times_mu=lambda _: []),
    ]


def _doubly_robust(
    fit: Fitted, model: ArmModel, responses: Responses, parts: Sequence[Part]
) -> list[Block]:
    """own * g + rest * mu - t * q, and the errors of the outcome model and of the weights."""

    def times_mu(factor: Floats) -> list[Block]:
        return [block for part in parts for block in part.times(factor)]

    # With this, the inflation of `own` falls on the residual g - mu.
    inflated_own, inflated_rest = model.own, np.asarray(model.rest)
    if np.any(fit.inflation != 1):
        inflated_own = model.own * fit.inflation
        inflated_rest = inflated_rest - model.own * (fit.inflation - 1)
    by_log_weight = responses.times(model.own) + times_mu(-model.own)
    return [
        *responses.times(inflated_own),
        *times_mu(inflated_rest),
        responses.minus_estimate(fit.target),
        *(block for part in parts for block in part.fitting),
        *first_stage(fit.weighting.dependences, by_log_weight),
        *_error_of_population(fit, responses, times_mu),
    ]


def _error_of_population(fit: Fitted, responses: Responses, times_mu: Times) -> list[Block]:
    """The overlap population is fitted. A row's share of it moves the estimate by mu - q."""
    if fit.population is None or not fit.population.dependences:
        return []
    ones = np.ones(fit.n)
    gradient = [*times_mu(ones), responses.minus_estimate(ones)]
    return first_stage(fit.population.dependences, gradient)


def _regression_part(
    model: ArmModel, regression: DistributionRegression, responses: Responses
) -> Part:
    """mu is linear in the terms. The calibrated weights carry the coefficients' error already."""
    coefficients = regression.coefficients(responses.times(regression.weight))
    return Part(
        times=lambda factor: [regression.fitted(factor, coefficients)],
        fitting=regression.error_of_scores(np.asarray(model.rest), coefficients),
    )


def _smoother_part(model: ArmModel, smoother: Smoother, responses: Responses) -> Part:
    """mu is the smoothed g. With weights, the score is orthogonal to the smoother's error."""
    g = take(responses.times(np.ones(len(model.own))), slice(None))
    mu = smoother.apply(g)
    fitting: list[Block] = []
    if not model.own.any():
        fitting = [Explicit(smoother.transpose(np.asarray(model.rest)[:, None]) * (g - mu))]
    return Part(times=lambda factor: [Explicit(factor[:, None] * mu)], fitting=fitting)
