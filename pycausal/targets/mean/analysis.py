"""Fit a mean effect from end to end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal._numbers import significant
from pycausal._options import InferenceOptions
from pycausal._types import Fact, Floats
from pycausal.adjustments.base import Adjustment
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study
from pycausal.targets.facts import Account, InferenceUsed, IntervalForm, coding_facts, diagnose
from pycausal.targets.groups import Groups
from pycausal.targets.mean.comparison import Comparison
from pycausal.targets.mean.errors import estimate_group_means

# Among fewer normal rows, one often has half the variance by chance.
_FEWEST_TO_STAND_OUT = 30


@dataclass(frozen=True)
class MeanEstimand(Fact):
    population: Population
    arms: Arms
    scale: str
    horvitz_thompson: bool
    trimmed: bool


@dataclass(frozen=True)
class MeanEstimates:
    account: Account
    tidy: pd.DataFrame
    comparison: Comparison
    influence: Floats  # everyone by arms
    predictions: tuple[Floats, ...]  # for each arm, if there is an outcome model


def estimate_means(
    study: Study, adjustment: Adjustment, scale: str, inference: InferenceOptions
) -> MeanEstimates:
    check_scale(study, scale)
    means = estimate_group_means(study, adjustment, inference, groups_of=_all_rows)
    rows, (comparison,) = means.rows, means.comparisons(study, scale, inference.level)
    pairs = comparison.reference_pairs
    df = [comparison.df_of(arm, versus) for arm, versus in pairs]
    form = IntervalForm.PLAIN if comparison.risks is None else IntervalForm.SCORE
    used = InferenceUsed.of(
        study, inference, means.source, means.draws, form, df, skewed=comparison.is_skewed
    )
    facts = [
        *coding_facts(study),
        *rows.facts,
        used,
        MeanEstimand(
            rows.population, study.arms, scale, rows.horvitz_thompson, study.sample.trimmed > 0
        ),
        *adjustment.closing_facts(),
    ]
    diagnostics = None
    if rows.weighting is not None:
        diagnostics = diagnose(study, rows.weighting, rows.population, rows.outcome is not None)
    tidy, influence = comparison.of_pairs(pairs), np.asarray(means.influence)
    _warn_of_deciding_row(study, tidy, comparison.influence_on_effects(influence), adjustment)
    predictions: tuple[Floats, ...] = ()
    if rows.outcome is not None and rows.outcome.has_honest_residuals:
        predictions = tuple(arm.values for arm in rows.outcome.by_arm)
    return MeanEstimates(
        account=Account.of(study, inference.level, facts, diagnostics, rows.population),
        tidy=tidy,
        comparison=comparison,
        influence=influence,
        predictions=predictions,
    )


def _warn_of_deciding_row(
    study: Study, tidy: pd.DataFrame, influence: Floats, adjustment: Adjustment
) -> None:
    """If one row has more of an estimate's variance than all the others together."""
    if study.n < _FEWEST_TO_STAND_OUT:
        return
    for place, column in enumerate(influence.T):
        ends = sorted([int(column.argmin()), int(column.argmax())])
        row = ends[int(np.abs(column[ends]).argmax())]
        if not 2 * column[row] ** 2 > column @ column:
            continue
        effect = tidy.iloc[place]
        if 4 * column[row] ** 2 > effect.std_error**2:
            warn(
                f"One row decides the estimate for {effect.term}: row "
                f"{some([study.sample.whole_index[row]])} moves it by about "
                f"{significant(column[row], 2)}, where its error is "
                f"{significant(effect.std_error, 2)}. Check that row, and report the fit without "
                f"it too.{_remedy_for_a_large_weight(study, adjustment)}"
            )
            return


def _remedy_for_a_large_weight(study: Study, adjustment: Adjustment) -> str:
    remedies = []
    if adjustment.uses_propensity and study.known_propensity is None:
        remedies.append("add curved terms such as ns(x, 4)")
    if adjustment.can_clip:
        remedies.append("set clip=0.05")
    if not remedies:
        return ""
    return f" If its weight is large, {', or '.join(remedies)}."


def check_scale(study: Study, scale: str) -> None:
    if scale != "difference" and np.isin(study.y, (1, 2)).all():
        name = study.outcome_name
        found = f"{name} is coded 1 and 2, so its means are not risks."
        remedy = f"Recode it as 0 and 1, as I({name} == 2) or I({name} == 1) does."
        if scale == "odds_ratio":
            raise DataError(f"An odds ratio needs a 0/1 outcome, and {found} {remedy}")
        warn(f"{found} Their ratio is nearer to 1 than the risk ratio is. {remedy}")
    if scale == "odds_ratio" and (study.y.min() < 0 or study.y.max() > 1):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {study.outcome_name!r} ranges from "
            f'{study.y.min():g} to {study.y.max():g}. Use scale="ratio" or "difference".'
        )


def _all_rows(study: Study) -> Groups:
    return Groups()
