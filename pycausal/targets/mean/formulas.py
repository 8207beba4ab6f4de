"""Each arm's counterfactual mean, and its influence function.

In the formulas, w is a row's weight if it is in the arm and else 0, m is its predicted outcome
under the arm, and t is its weight in the target population. Both w and t carry the sampling
weight, and are divided by the sum of t.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.first_stage import first_stage
from pycausal.inference.influence import Block, Dense, Explicit, Product
from pycausal.models.outcome import PredictedMeans
from pycausal.study.study import Study


@dataclass(frozen=True)
class ArmMean:
    """An estimate, and its derivative in each row's log w, t and m."""

    estimate: float
    by_log_weight: Floats | float = 0.0
    by_target: Floats | float = 0.0
    by_prediction: Floats | float = 0.0


def hajek(y: Floats, w: Floats) -> ArmMean:
    """sum(w y) / sum(w)."""
    w = w / w.sum()
    estimate = float(w @ y)
    return ArmMean(estimate, by_log_weight=w * (y - estimate))


def horvitz_thompson(y: Floats, w: Floats) -> ArmMean:
    """sum(w y)."""
    estimate = float(w @ y)
    return ArmMean(estimate, by_log_weight=w * y, by_target=-estimate)


def standardised(m: Floats, t: Floats) -> ArmMean:
    """sum(t m)."""
    estimate = float(t @ m)
    return ArmMean(estimate, by_target=m - estimate, by_prediction=t)


def augmented(y: Floats, w: Floats, m: Floats, t: Floats) -> ArmMean:
    """sum(t m) + sum(w (y - m))."""
    estimate = float(w @ (y - m) + t @ m)
    return ArmMean(estimate, by_log_weight=w * (y - m), by_target=m - estimate, by_prediction=t - w)


def arm_means(study: Study, rows: AdjustedRows[PredictedMeans]) -> list[ArmMean]:
    """Apply to each arm the formula that suits what the rows hold."""
    scale = _per_unit_of_target(study, rows)
    t = scale * rows.target.values
    if rows.weighting is None:
        assert rows.outcome is not None
        return [standardised(m.values, t) for m in rows.outcome.by_arm]
    weights = scale * rows.weighting.values
    by_arm = (weights * (study.treatment == arm) for arm in range(len(study.arms)))
    if rows.outcome is not None:
        pairs = zip(by_arm, rows.outcome.by_arm, strict=True)
        return [augmented(study.y, w, m.values, t) for w, m in pairs]
    if rows.normalised:
        return [hajek(study.y, w) for w in by_arm]
    return [horvitz_thompson(study.y, w) for w in by_arm]


def _per_unit_of_target(study: Study, rows: AdjustedRows[PredictedMeans]) -> Floats:
    return study.share / (study.share @ rows.target.values)


def mean_influence(
    study: Study, rows: AdjustedRows[PredictedMeans], means: list[ArmMean]
) -> list[Block]:
    """The rows' own terms, and the error of each working model: a column for each arm."""
    by_log_weight = np.empty((study.n, len(means)), order="F")
    by_target = np.empty((study.n, len(means)), order="F")
    scale = _per_unit_of_target(study, rows)
    for arm, mean in enumerate(means):
        by_log_weight[:, arm] = mean.by_log_weight
        by_target[:, arm] = scale * mean.by_target

    own = by_target * rows.target.values[:, None]
    from_models: list[Block] = []
    if rows.outcome is not None:
        for column, mean, fitted in zip(
            np.eye(len(means)), means, rows.outcome.by_arm, strict=True
        ):
            gradient = Dense(Product(np.asarray(mean.by_prediction)), column[None])
            from_models += first_stage(fitted.dependences, [gradient])
    if rows.weighting is not None:
        own += (by_log_weight.T * rows.weighting.inflation).T
        from_models += first_stage(rows.weighting.dependences, [Explicit(by_log_weight)])
    from_models += first_stage(rows.target.dependences, [Explicit(by_target)])
    return [Explicit(own), *from_models]
