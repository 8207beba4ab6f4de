"""The few numbers through which the covariates act on the outcome's distribution."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import special

from pycausal._types import Fact, Floats, Ints, Mask
from pycausal.inference.design_effect import TENTHS, tenths
from pycausal.inference.first_stage import Tracked
from pycausal.models.facts import KNOWN, OutcomeFit
from pycausal.models.outcome import ArmRegressions
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.descriptive import mid_ranks
from pycausal.study.log_links import has_log_link
from pycausal.study.study import Study


class Aspect(Enum):
    """What a score predicts."""

    LOCATION = auto()
    POINT_MASS = auto()
    SPREAD = auto()


@dataclass(frozen=True)
class Score:
    aspect: Aspect
    fitted: Tracked


@dataclass(frozen=True)
class ScoreFit(Fact):
    """The model of the location, and whether it was fitted to the outcome's normal scores."""

    location: OutcomeFit
    of_normal_scores: bool


@dataclass(frozen=True)
class Scores:
    """Each arm's scores, for all the rows.

    `tenth` has each outcome's tenth among its arm's rows, or 10 for a row at a point mass.
    """

    by_arm: list[list[Score]]
    tenth: Ints
    fact: ScoreFit
    is_fitted_to_own_rows: bool = False  # the leverage is that of `regression`


def fit_scores(values: Floats, smooth: Mask, study: Study, setup: ModelSetup) -> Scores:
    """`values` has a column for each outcome, and counts only in the rows that are `smooth`."""
    ranks = _ranks_within(values, study.treatment, smooth, study.weight)
    tenth = tenths(ranks).astype(np.int8)
    tenth[~smooth] = TENTHS
    if study.known_predictions is not None:
        known = [[Score(Aspect.LOCATION, Tracked(m))] for m in study.known_predictions.T]
        return Scores(known, tenth, ScoreFit(OutcomeFit(KNOWN), of_normal_scores=False))

    model = setup.options.outcome_model
    rows = None if smooth.all() else smooth
    # A user's estimator, or a log link, was chosen for the outcome as it is.
    of_normal_scores = isinstance(model, str) and not has_log_link(model)
    responses = values
    if of_normal_scores:
        if study.pooled_design is not None:
            ranks = _ranks_within(values, np.zeros(study.n), smooth, study.weight)
        responses = special.ndtri(ranks, out=ranks)

    locations, fact = _locations(responses, rows, study, setup)
    fitted = [(Aspect.LOCATION, by_arm) for by_arm in locations]
    if rows is not None:
        chances = ArmRegressions.of(study, setup).classes(smooth.astype(np.intp), 2)
        fitted.append((Aspect.POINT_MASS, [each.column(0) for each in chances]))
    for response, by_arm in zip(responses.T, locations, strict=True):
        fitted.append((Aspect.SPREAD, _spreads(response, by_arm, smooth, study, setup)))
    return Scores(
        by_arm=[
            [Score(aspect, by_arm[arm]) for aspect, by_arm in fitted]
            for arm in range(len(study.arms))
        ],
        tenth=tenth,
        fact=ScoreFit(fact, of_normal_scores),
    )


def _ranks_within(values: Floats, group: Floats, smooth: Mask, weight: Floats) -> Floats:
    """Among each group's smooth rows. Ties share a rank, so row order cannot matter."""
    ranks = np.full(values.shape, 0.5)
    for code in range(int(group.max()) + 1):
        rows = np.flatnonzero(smooth & (group == code))
        if len(rows):
            for column in range(values.shape[1]):
                ranks[rows, column] = mid_ranks(values[rows, column], weight[rows])
    return ranks


def _locations(
    responses: Floats, rows: Mask | None, study: Study, setup: ModelSetup
) -> tuple[list[list[Tracked]], OutcomeFit]:
    regressions = ArmRegressions.of(study, setup, rows)
    return [regressions.numbers(response) for response in responses.T], regressions.fact()


def _spreads(
    response: Floats, locations: list[Tracked], smooth: Mask, study: Study, setup: ModelSetup
) -> list[Tracked]:
    """A linear regression of the size of the residuals, whatever the model of the location."""
    residual = response.copy()
    for arm, location in enumerate(locations):
        residual -= location.values * (study.treatment == arm)
    linear = replace(setup, options=replace(setup.options, outcome_model="glm"))
    return ArmRegressions.of(study, linear, smooth).numbers(np.abs(residual, out=residual))
