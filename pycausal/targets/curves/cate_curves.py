"""What an effect curve smooths, under each adjustment, population and scale.

In the formulas, m is a row's predicted outcome under an arm, w is its weight if it is in that arm
and else 0, and t is its weight in the target population.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import special

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal._types import Rows as Selection
from pycausal.adjustments.rows import AdjustedRows
from pycausal.balancing.weighting import Weighting, by_arm_size
from pycausal.inference.first_stage import Dependences, Tracked, scaled
from pycausal.inference.influence import Block, Mapped
from pycausal.inference.rowwise import scaled_by_rows
from pycausal.models.outcome import PredictedMeans
from pycausal.smoothing.local_polynomial import LocalProblem
from pycausal.smoothing.windows import Places, Window
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Component, Curve, Evaluation, SmoothedCurve
from pycausal.targets.curves.window import CurveSmoothing
from pycausal.targets.groups import Groups
from pycausal.targets.mean.formulas import arm_means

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


def overall_means(study: Study, rows: Rows) -> Floats:
    """Each arm's mean in the target population."""
    if rows.population.estimand != "ATE":
        return np.array([mean.estimate[0] for mean in arm_means(study, rows, Groups())])
    # The same number is the mean of what the arm's curve smooths, which takes less memory.
    components = (_components(study, rows, [(arm, 1.0)])[0] for arm in range(len(study.arms)))
    return np.array([each.weight @ each.y.values / each.weight.sum() for each in components])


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
    parts = _PseudoOutcome(
        y=study.y,
        treatment=study.treatment,
        weights=None if weighting is None else weighting.values,
        predictions=[each.values for each in predictions],
        signs=signs,
    )
    values = np.empty(study.n)
    for block in row_blocks(study.n, 8):
        values[block] = parts.weighted_residual(block) + parts.predicted(block)
    dependences: Dependences = ()
    for arm, sign in signs:
        slope = partial(parts.by_prediction, arm, sign)
        dependences += scaled_by_rows(predictions[arm].dependences, slope)
    if weighting is not None:
        dependences += scaled_by_rows(weighting.dependences, parts.weighted_residual)
    return Tracked(values, dependences)


@dataclass(frozen=True)
class _PseudoOutcome:
    """Its parts, for a block of rows at a time."""

    y: Floats
    treatment: Ints
    weights: Floats | None
    predictions: Sequence[Floats]
    signs: Signs

    def _weight(self, arm: int, block: Selection) -> Floats:
        is_in_arm = self.treatment[block] == arm
        if self.weights is None:
            return np.zeros(len(is_in_arm))
        return np.asarray(self.weights[block] * is_in_arm)

    def predicted(self, block: Selection) -> Floats:
        """The signed sum of m."""
        return np.asarray(sum(sign * self.predictions[arm][block] for arm, sign in self.signs))

    def weighted_residual(self, block: Selection) -> Floats:
        """The signed sum of w (y - m), which is also the derivative in the log weight."""
        y, total = self.y[block], np.zeros(())
        for arm, sign in self.signs:
            total = total + sign * self._weight(arm, block) * (y - self.predictions[arm][block])
        return total

    def by_prediction(self, arm: int, sign: float, block: Selection) -> Floats:
        """The derivative in the arm's m."""
        return sign * (1 - self._weight(arm, block))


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
    predictions = [Tracked(each.values) for each in _predictions(study, rows, otherwise=origin)]
    weighting, reference = replace(weighting, dependences=()), study.arms.reference
    return [
        _pseudo_outcome(study, weighting, predictions, [(arm, 1), (reference, -1)]).values
        for arm in study.arms.others
    ]
