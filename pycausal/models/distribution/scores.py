"""The few numbers through which the covariates act on the outcome's distribution."""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy import special

from pycausal._runtime import row_blocks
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

    regressions = ArmRegressions.of(study, setup, rows)
    locations, fact = [regressions.numbers(each) for each in responses.T], regressions.fact()
    fitted = [(Aspect.LOCATION, by_arm) for by_arm in locations]
    if rows is not None:
        chances = ArmRegressions.of(study, setup).classes(smooth.astype(np.intp), 2)
        fitted.append((Aspect.POINT_MASS, [each.column(0) for each in chances]))
    # The size of the residuals has a linear regression, whatever the model of the location.
    if not (isinstance(model, str) and model == "glm"):
        linear = replace(setup, options=replace(setup.options, outcome_model="glm"))
        regressions = ArmRegressions.of(study, linear, smooth)
    for response, by_arm in zip(responses.T, locations, strict=True):
        sizes = _residual_sizes(response, by_arm, study.treatment)
        fitted.append((Aspect.SPREAD, regressions.numbers(sizes)))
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


def _residual_sizes(response: Floats, locations: list[Tracked], treatment: Floats) -> Floats:
    sizes = np.empty(len(response))
    for rows in row_blocks(len(sizes), 4):
        own = sum(
            each.values[rows] * (treatment[rows] == arm) for arm, each in enumerate(locations)
        )
        sizes[rows] = np.abs(response[rows] - own)
    return sizes
