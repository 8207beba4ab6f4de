"""Each arm's counterfactual mean, and its influence function, in all the rows or in each group.

In the formulas, w is a row's weight if it is in the arm and else 0, m is its predicted outcome
under the arm, and t is its weight in the target population. Both w and t carry the sampling
weight, and are divided by the sum of t. Every sum is over one group.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block, merged
from pycausal.models.outcome import PredictedMeans
from pycausal.study.study import Study
from pycausal.targets.groups import Groups


@dataclass(frozen=True)
class ArmMean:
    """Each group's estimate, and the derivative of a row's own group's in its log w, t and m."""

    estimate: Floats
    by_log_weight: Floats | float = 0.0
    by_target: Floats | float = 0.0
    by_prediction: Floats | float = 0.0


def hajek(y: Floats, w: Floats, groups: Groups) -> ArmMean:
    """sum(w y) / sum(w)."""
    w = w / groups.at_rows(groups.total(w))
    estimate = groups.dot(w, y)
    return ArmMean(estimate, by_log_weight=w * (y - groups.at_rows(estimate)))


def horvitz_thompson(y: Floats, w: Floats, groups: Groups) -> ArmMean:
    """sum(w y)."""
    estimate = groups.dot(w, y)
    return ArmMean(estimate, by_log_weight=w * y, by_target=-groups.at_rows(estimate))


def standardised(m: Floats, t: Floats, groups: Groups) -> ArmMean:
    """sum(t m)."""
    estimate = groups.dot(t, m)
    return ArmMean(estimate, by_target=m - groups.at_rows(estimate), by_prediction=t)


def augmented(y: Floats, w: Floats, m: Floats, t: Floats, groups: Groups) -> ArmMean:
    """sum(t m) + sum(w (y - m))."""
    weighted_residual = y - m
    weighted_residual *= w
    estimate = groups.total(weighted_residual) + groups.dot(t, m)
    return ArmMean(
        estimate,
        by_log_weight=weighted_residual,
        by_target=m - groups.at_rows(estimate),
        by_prediction=t - w,
    )


def arm_means(
    study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups
) -> Iterator[ArmMean]:
    """An arm at a time, since each has several numbers for every row."""
    return (_arm_mean(study, rows, groups, arm) for arm in range(len(study.arms)))


def _arm_mean(
    study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups, arm: int
) -> ArmMean:
    """Apply the formula that suits what the rows hold."""
    t = _scaled(rows.target.values, study, rows, groups)
    if rows.weighting is None:
        assert rows.outcome is not None
        return standardised(rows.outcome.by_arm[arm].values, t, groups)
    w = _scaled(rows.weighting.values, study, rows, groups)
    w *= study.treatment == arm
    if rows.outcome is not None:
        return augmented(study.y, w, rows.outcome.by_arm[arm].values, t, groups)
    if rows.normalised:
        return hajek(study.y, w, groups)
    return horvitz_thompson(study.y, w, groups)


def _scaled(
    values: Floats | float, study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups
) -> Floats:
    """The values times the sampling weight, over the sum of the target's weights."""
    scaled = study.weight * values
    scaled /= groups.at_rows(groups.dot(study.weight, rows.target.values))
    return scaled


def residuals(study: Study, rows: AdjustedRows[PredictedMeans]) -> Floats:
    """Each row's outcome, less any prediction of it in its own arm."""
    residual = study.y
    if rows.outcome is not None:
        for arm, predicted in enumerate(rows.outcome.by_arm):
            residual = residual - predicted.values * (study.treatment == arm)
    return residual


def means_and_influence(
    study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups
) -> tuple[Floats, list[Block]]:
    """The estimates, as groups by arms, and their influence, with a column for each of them.

    The influence is the rows' own terms, and the error of each working model.
    """
    arms = len(study.arms)
    estimates, own = np.empty((groups.count, arms)), np.empty((study.n, arms), order="F")
    from_models: list[Block] = []
    for arm in range(arms):
        mean = _arm_mean(study, rows, groups, arm)
        by_target = _scaled(mean.by_target, study, rows, groups)
        gradients = [(rows.target.dependences, by_target)]
        if rows.weighting is not None:
            dependences = rows.weighting.without_leverage().dependences
            gradients.append((dependences, np.asarray(mean.by_log_weight)))
        if rows.outcome is not None:
            gradients.append((rows.outcome.by_arm[arm].dependences, np.asarray(mean.by_prediction)))
        for dependences, gradient in gradients:
            from_models += first_stage(dependences, [groups.on_arm(gradient, arm, arms)])
        estimates[:, arm] = mean.estimate
        np.multiply(by_target, rows.target.values, out=own[:, arm])
        own[:, arm] += mean.by_log_weight
        del mean, by_target, gradients, gradient  # before the next arm's are made
    return estimates, [*groups.on_arms(own), *merged(from_models)]
