"""Each arm's counterfactual mean, and its influence function, in all the rows or in each group.

In the formulas, w is a row's weight if it is in the arm and else 0, m is its predicted outcome
under the arm, and t is its weight in the target population. Both w and t carry the sampling
weight, and are divided by the sum of t. Every sum is over one group.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block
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
    estimate = groups.dot(w, y - m) + groups.dot(t, m)
    return ArmMean(
        estimate,
        by_log_weight=w * (y - m),
        by_target=m - groups.at_rows(estimate),
        by_prediction=t - w,
    )


def arm_means(study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups) -> list[ArmMean]:
    """Apply to each arm the formula that suits what the rows hold."""
    scale = _per_unit_of_target(study, rows, groups)
    t = scale * rows.target.values
    if rows.weighting is None:
        assert rows.outcome is not None
        return [standardised(m.values, t, groups) for m in rows.outcome.by_arm]
    weights = scale * rows.weighting.values
    by_arm = (weights * (study.treatment == arm) for arm in range(len(study.arms)))
    if rows.outcome is not None:
        pairs = zip(by_arm, rows.outcome.by_arm, strict=True)
        return [augmented(study.y, w, m.values, t, groups) for w, m in pairs]
    if rows.normalised:
        return [hajek(study.y, w, groups) for w in by_arm]
    return [horvitz_thompson(study.y, w, groups) for w in by_arm]


def _per_unit_of_target(study: Study, rows: AdjustedRows[PredictedMeans], groups: Groups) -> Floats:
    share = study.share
    return share / groups.at_rows(groups.dot(share, rows.target.values))


def mean_influence(
    study: Study, rows: AdjustedRows[PredictedMeans], means: list[ArmMean], groups: Groups
) -> list[Block]:
    """The rows' own terms, and the error of each working model: a column for each group and arm."""
    by_log_weight = np.empty((study.n, len(means)), order="F")
    by_target = np.empty((study.n, len(means)), order="F")
    scale = _per_unit_of_target(study, rows, groups)
    for arm, mean in enumerate(means):
        by_log_weight[:, arm] = mean.by_log_weight
        by_target[:, arm] = scale * mean.by_target

    own = by_target * rows.target.values[:, None]
    from_models: list[Block] = []
    if rows.outcome is not None:
        for arm, (mean, fitted) in enumerate(zip(means, rows.outcome.by_arm, strict=True)):
            gradient = groups.on_arm(np.asarray(mean.by_prediction), arm, len(means))
            from_models += first_stage(fitted.dependences, [gradient])
    if rows.weighting is not None:
        own += by_log_weight
        dependences = rows.weighting.without_leverage().dependences
        from_models += first_stage(dependences, groups.on_arms(by_log_weight))
    from_models += first_stage(rows.target.dependences, groups.on_arms(by_target))
    return [*groups.on_arms(own), *from_models]
