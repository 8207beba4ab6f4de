"""The arms' means with their errors, in all the rows or in each of some groups."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from pycausal._errors import warn
from pycausal._options import InferenceOptions
from pycausal._types import Floats
from pycausal.adjustments.base import Adjustment
from pycausal.adjustments.rows import AdjustedRows
from pycausal.inference.covariance import covariance
from pycausal.inference.influence import Explicit, Influence, in_full
from pycausal.inference.resampling import refit_draws
from pycausal.inference.risks import SEPARATED, effective_sizes, warn_of_impossible_risks
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    gaussian_draws,
    spread_between,
    standard_normals,
)
from pycausal.models.outcome import PredictedMeans, predict_means
from pycausal.study.study import Study
from pycausal.targets.facts import ErrorSource
from pycausal.targets.groups import Groups
from pycausal.targets.mean.comparison import Comparison, Risks
from pycausal.targets.mean.formulas import arm_means, means_and_influence, residuals
from pycausal.targets.small_sample import Correction, SmallSample

Rows: TypeAlias = AdjustedRows[PredictedMeans]

_FEWEST_OTHER_VALUES = 5  # the usual least count for a normal approximation


@dataclass(frozen=True)
class GroupMeans:
    """`values` is groups by arms. `covariance` is over them all, a group at a time.

    Where there is one group, `influence` has a column for each arm, and a row for everyone.
    """

    rows: Rows
    groups: Groups
    values: Floats
    covariance: Floats
    correction: Correction | None
    source: ErrorSource
    draws: int | None
    influence: Floats | None = None
    leans: Floats | None = None

    def comparisons(self, study: Study, scale: str, level: float) -> list[Comparison]:
        """One for each group."""
        arms, risks = len(study.arms), self._risks(study)
        comparisons = []
        for group, means in enumerate(self.values):
            own = slice(group * arms, (group + 1) * arms)
            comparison = Comparison(
                arms=study.arms,
                means=means,
                covariance=self.covariance[own, own],
                scale=scale,
                confidence=Confidence(level, study.sampling.df),
                df=None if self.correction is None else self.correction.df[group],
                risks=None if risks is None else risks[group],
                lean=None if self.leans is None else self.leans[group],
            )
            comparisons.append(comparison)
        return comparisons

    def _risks(self, study: Study) -> list[Risks] | None:
        if self.correction is None or not study.is_binary:
            return None
        cell = self.groups.cells(study.treatment, len(study.arms))
        rows = np.bincount(cell).reshape(self.values.shape)
        events = np.bincount(cell, study.y).reshape(self.values.shape)
        # Each slope of a model can fit one event exactly, and so hide its variance.
        informative = np.maximum(np.minimum(events, rows - events) - self.correction.slopes, 0)
        sizes = effective_sizes(
            risk=self.values.T,
            variance=np.diag(self.covariance).reshape(self.values.shape).T,
            size=self.correction.size.T,
            rows=rows.T,
            events=informative.T,
        ).T
        return [Risks(size=sizes[g], rows=rows[g], events=events[g]) for g in range(len(sizes))]


def estimate_group_means(
    study: Study,
    adjustment: Adjustment,
    inference: InferenceOptions,
    groups_of: Callable[[Study], Groups],
) -> GroupMeans:
    """`groups_of` finds the groups of the study, and of each resample of it.

    Repeated splits are averaged, and their spread is added to their mean covariance: Chernozhukov
    and others, "Double/debiased machine learning for treatment and structural parameters".
    """
    splits = [_one_split(study, each, inference, groups_of) for each in adjustment.on_each_split()]
    _warn_of_rare_values(study, splits[0].groups)
    if len(splits) == 1:
        return splits[0]
    values = np.array([split.values for split in splits])
    within = np.mean([split.covariance for split in splits], axis=0)
    between = spread_between(values.reshape(len(splits), -1))
    pooled = replace(splits[0], values=values.mean(axis=0), covariance=within + between)
    if pooled.influence is None:
        return pooled
    return replace(pooled, influence=np.mean([np.asarray(s.influence) for s in splits], axis=0))


def _one_split(
    study: Study,
    adjustment: Adjustment,
    inference: InferenceOptions,
    groups_of: Callable[[Study], Groups],
) -> GroupMeans:
    needs_refits = adjustment.needs_refits(study)
    rows, groups = adjustment.adjust_arms(study, predict_means), groups_of(study)
    small, correction = None, None
    if inference.small_sample:
        # Refits carry the models' error themselves.
        small = SmallSample(study, rows, groups, regressions=not needs_refits)
        correction = small.correction()

    influence: Influence
    values, influence = means_and_influence(study, rows, groups)
    other_errors: Floats | float = 0.0
    if small is not None and not needs_refits:
        residual = residuals(study, rows)
        influence = [*influence, *small.influence(residual)]
        other_errors = small.unseen_covariance(residual) + small.imbalance_covariance(study.y)
    design, influence = study.sampling.whole, study.sampling.extended(influence)
    by_row = None
    if groups.codes is None:
        by_row = in_full(influence, design.n)
        influence = [Explicit(by_row)]

    source, count = ErrorSource.SANDWICH, None
    if needs_refits:
        draws = refit_draws(partial(_refitted, adjustment, groups_of), study, inference)
        if correction is not None:
            draws = draws * correction.refit_scale.ravel()
        spread = draws_covariance(draws)
        source, count = ErrorSource.REFITS, len(draws)
    else:
        spread = covariance([influence], design) + other_errors
        if inference.bootstrap == "multiplier":
            draws = gaussian_draws(spread, standard_normals(inference, len(spread)))
            spread = draws_covariance(draws)
            source, count = ErrorSource.MULTIPLIER, len(draws)
    if study.is_binary:
        where = partial(_describe, study, groups)
        warn_of_impossible_risks(values.ravel(), where, is_clipped=correction is not None)
    if correction is not None and study.is_binary:
        values, spread = _as_risks(values, spread)
    return GroupMeans(
        rows=rows,
        groups=groups,
        values=values,
        covariance=spread,
        correction=correction,
        source=source,
        draws=count,
        influence=by_row,
        leans=None if small is None else small.leans(residuals(study, rows), spread),
    )


def _warn_of_rare_values(study: Study, groups: Groups) -> None:
    """As with three buyers in an arm. A 0/1 outcome has score intervals, and needs no warning."""
    if study.is_binary:
        return
    cell = groups.cells(study.treatment, len(study.arms))
    rows, enough = np.bincount(cell), 2 * _FEWEST_OTHER_VALUES - 1
    # If so few rows differ from the usual value, it is the median of any nine.
    order = np.argsort(cell.astype(np.min_scalar_type(len(rows))), kind="stable")
    nine = order.take((np.cumsum(rows) - rows)[:, None] + np.arange(enough), mode="clip")
    usual = np.median(study.y[nine], axis=1)
    others = np.bincount(cell, study.y != usual[cell]).astype(int)
    is_rare = (others < _FEWEST_OTHER_VALUES) & (rows > enough)
    if is_rare.any():
        place, name = int(is_rare.argmax()), study.outcome_name
        warn(
            f"Where {_describe(study, groups, place)}, {name} is {usual[place]:g} in "
            f"{rows[place] - others[place]:,} of {rows[place]:,} rows. Too few differ to show its "
            "spread, so no interval for that mean can be trusted. Compare the risks of "
            f"I({name} != {usual[place]:g}), or gather more rows."
        )


def _describe(study: Study, groups: Groups, estimate: int) -> str:
    group, arm = divmod(estimate, len(study.arms))
    parts = [study.arms.describe(arm)]
    if groups.codes is not None:
        row = np.argmax(groups.codes == group)
        parts += [f"{each.name} = {each.labels[each.codes[row]]}" for each in study.by_groups]
    return " and ".join(parts)


def _as_risks(values: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Keep the values between 0 and 1. A logistic model of no events only comes near to 0."""
    is_certain = np.abs(values - values.round()) < SEPARATED
    varies = ~is_certain.ravel() | (np.diag(spread) > SEPARATED**2)
    values = np.where(is_certain, values.round(), values)
    return np.clip(values, 0, 1), spread * np.outer(varies, varies)


def _refitted(adjustment: Adjustment, groups_of: Callable[[Study], Groups], study: Study) -> Floats:
    rows = adjustment.adjust_arms(study, predict_means)
    with np.errstate(invalid="ignore", divide="ignore"):  # a draw may leave a group without an arm
        means = arm_means(study, rows, groups_of(study))
        return np.column_stack([mean.estimate for mean in means]).ravel()
