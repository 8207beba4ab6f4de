"""What an effect curve smooths, under each adjustment, population and scale.

In the formulas, m is a row's predicted outcome under an arm, w is its weight if it is in that arm
and else 0, and t is its weight in the target population.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from pycausal._types import Floats
from pycausal.adjustments.rows import AdjustedRows
from pycausal.balancing.weighting import Weighting, by_arm_size
from pycausal.inference.first_stage import Dependences, Tracked, scaled
from pycausal.inference.influence import Block, Mapped
from pycausal.models.outcome import PredictedMeans
from pycausal.smoothing.local_polynomial import LocalProblem, Places, Window
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Component, Curve, Evaluation, SmoothedCurve
from pycausal.targets.curves.window import CurveSmoothing

Rows: TypeAlias = AdjustedRows[PredictedMeans]
Signs: TypeAlias = Sequence[tuple[int, float]]  # arms, each with its sign

_FEWEST_EVENTS = 5  # the usual least count for a normal approximation


@dataclass(frozen=True)
class LogRatioCurve:
    """The log of the ratio of two mean curves or, if `of_odds`, of their odds.

    The errors and the bias are carried over by the slope at the estimate. That fails where a mean
    rests on few rows, as with rare events. So there is no estimate where too few in a `window`
    have a part in any of the `events`: each arm's outcomes and, for odds, their complements.
    """

    first: Curve
    second: Curve
    of_odds: bool
    rows: Places
    window: Window
    events: Sequence[Floats]

    @property
    def bias_corrected(self) -> bool:
        return self.first.bias_corrected

    def at(self, points: Places) -> Evaluation:
        found = [self.first.at(points), self.second.at(points)]
        means = np.array([each.estimate for each in found])
        is_defined = ((means > 0) & (means < (1 if self.of_odds else np.inf))).all(axis=0)
        for weight in self.events:
            problem = LocalProblem(self.rows, weight, weight, self.window, points, degree=0)
            is_defined &= weight.any() and problem.effective_size >= _FEWEST_EVENTS
        means = np.where(is_defined, means, np.nan)
        logs, slopes = np.log(means), 1 / means
        if self.of_odds:
            logs, slopes = special.logit(means), slopes / (1 - means)
        slopes = np.nan_to_num(slopes) * [[1], [-1]]
        corrections = np.array([each.centre for each in found]) - means

        def influence() -> list[Block]:
            pairs = zip(found, slopes, strict=True)
            return [Mapped(each.influence(), np.diag(slope)) for each, slope in pairs]

        return Evaluation(
            estimate=logs[0] - logs[1],
            centre=logs[0] - logs[1] + (slopes * corrections).sum(axis=0),
            influence=influence,
            effective_size=np.min([np.asarray(each.effective_size) for each in found], axis=0),
        )


def effect_curves(
    study: Study, rows: Rows, places: Places, smoothing: CurveSmoothing, scale: str
) -> list[Curve]:
    """A curve for each arm against the reference."""

    def smoothed(signs: Signs) -> Curve:
        components = _components(study, rows, signs)
        return SmoothedCurve(places, components, smoothing.window, smoothing.degree)

    reference, others = study.arms.reference, study.arms.others
    if scale == "difference":
        return [smoothed([(arm, 1.0), (reference, -1.0)]) for arm in others]
    of_odds, sizes = scale == "odds_ratio", [np.abs(study.y)]
    if of_odds:
        sizes.append(1 - study.y)
    return [
        LogRatioCurve(
            first=smoothed([(arm, 1.0)]),
            second=smoothed([(reference, 1.0)]),
            of_odds=of_odds,
            rows=places,
            window=smoothing.window,
            events=[
                study.weight * size * (study.treatment == each)
                for each in (arm, reference)
                for size in sizes
            ],
        )
        for arm in others
    ]


def _components(study: Study, rows: Rows, signs: Signs) -> list[Component]:
    if rows.normalised and rows.weighting is not None:
        return [_in_arm(study, rows.weighting, Tracked(study.y), *each) for each in signs]
    predictions = _predictions(study, rows, otherwise=0.0)
    if rows.population.estimand == "ATE":
        return [Component(_pseudo_outcome(study, rows.weighting, predictions, signs), study.weight)]

    # The regression of m under the weights t, and each arm's of y - m under its own weights.
    target = rows.target
    of_log = scaled(target.dependences, 1 / np.where(target.values == 0, 1, target.values))
    predicted = _pseudo_outcome(study, None, predictions, signs)
    components = [Component(predicted, study.weight * target.values, of_log)]
    if rows.weighting is not None:
        for arm, sign in signs:
            m = predictions[arm]
            residual = Tracked(study.y - m.values, scaled(m.dependences, -1))
            components.append(_in_arm(study, rows.weighting, residual, arm, sign))
    return components


def _in_arm(study: Study, weighting: Weighting, y: Tracked, arm: int, sign: float) -> Component:
    """The arm's weighted regression, which normalises the weights in each window."""
    weight = study.weight * weighting.values * (study.treatment == arm)
    return Component(y, weight, weighting.dependences, sign)


def _pseudo_outcome(
    study: Study, weighting: Weighting | None, predictions: list[Tracked], signs: Signs
) -> Tracked:
    """The signed sum over the arms of m + w (y - m).

    With no weights this is that of the predictions, and with m = 0 it is the weighted outcome.
    """
    predicted, weighted_residual = np.zeros(study.n), np.zeros(study.n)
    dependences: Dependences = ()
    for arm, sign in signs:
        m, w = predictions[arm], np.zeros(study.n)
        if weighting is not None:
            w = weighting.values * (study.treatment == arm)
        predicted += sign * m.values
        weighted_residual += sign * w * (study.y - m.values)
        dependences += scaled(m.dependences, sign * (1 - w))
    if weighting is not None:
        dependences += scaled(weighting.dependences, weighted_residual)
    return Tracked(weighted_residual + predicted, dependences)


def _predictions(study: Study, rows: Rows, otherwise: float) -> list[Tracked]:
    if rows.outcome is not None:
        return rows.outcome.by_arm
    return [Tracked(np.full(study.n, otherwise))] * len(study.arms)


def noisy_scores(study: Study, rows: Rows) -> list[Floats]:
    """Scores to choose a bandwidth on. A difference of predictions lacks the outcome's noise."""
    weighting = rows.weighting
    if weighting is None or rows.population.estimand != "ATE":
        weighting = by_arm_size(study)  # so that the arms' residuals count alike
    # Normalised weights do not depend on the outcome's origin, so neither may their bandwidth.
    origin = float(study.share @ study.y) if rows.normalised else 0.0
    predictions = _predictions(study, rows, otherwise=origin)
    return [
        _pseudo_outcome(
            study, weighting, predictions, [(arm, 1), (study.arms.reference, -1)]
        ).values
        for arm in study.arms.others
    ]
