"""Fit a mean effect from end to end."""

from dataclasses import dataclass

import pandas as pd

from pycausal._errors import DataError
from pycausal._options import InferenceOptions
from pycausal._types import Fact
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study
from pycausal.targets.facts import Account, InferenceUsed, IntervalForm, coding_facts
from pycausal.targets.groups import Groups
from pycausal.targets.mean.comparison import Comparison
from pycausal.targets.mean.errors import estimate_group_means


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


def estimate_means(
    study: Study, adjustment: Adjustment, scale: str, inference: InferenceOptions
) -> MeanEstimates:
    check_scale(study, scale)
    means = estimate_group_means(study, adjustment, inference, groups_of=_all_rows)
    rows, (comparison,) = means.rows, means.comparisons(study, scale, inference.level)
    pairs = [(arm, study.arms.reference) for arm in study.arms.others]
    df = [comparison.df_of(arm, versus) for arm, versus in pairs]
    form = IntervalForm.PLAIN if comparison.risks is None else IntervalForm.SCORE
    used = InferenceUsed.of(study, inference, means.source, means.draws, form, df)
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
        diagnostics = Diagnostics.of_arms(study, rows.weighting, rows.population.focal)
    return MeanEstimates(
        account=Account.of(study, inference.level, facts, diagnostics),
        tidy=comparison.of_pairs(pairs),
        comparison=comparison,
    )


def check_scale(study: Study, scale: str) -> None:
    if scale == "odds_ratio" and (study.y.min() < 0 or study.y.max() > 1):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {study.outcome_name!r} ranges from "
            f'{study.y.min():g} to {study.y.max():g}. Use scale="ratio" or "difference".'
        )


def _all_rows(study: Study) -> Groups:
    return Groups()
