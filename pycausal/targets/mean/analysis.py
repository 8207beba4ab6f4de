"""Fit a mean effect from end to end."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal._options import InferenceOptions
from pycausal._types import Fact, Floats
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.inference.influence import covariance
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    gaussian_draws,
    standard_normals,
)
from pycausal.models.outcome import predict_means
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study
from pycausal.targets.facts import Account, ErrorSource, InferenceUsed, coding_facts
from pycausal.targets.mean.comparison import Comparison
from pycausal.targets.mean.formulas import arm_means, mean_influence


@dataclass(frozen=True)
class MeanEstimand(Fact):
    population: Population
    arms: Arms
    scale: str
    horvitz_thompson: bool


@dataclass(frozen=True)
class MeanEstimates:
    account: Account
    tidy: pd.DataFrame
    comparison: Comparison


def estimate_means(
    study: Study, adjustment: Adjustment, scale: str, inference: InferenceOptions
) -> MeanEstimates:
    _check_scale(study, scale)
    needs_refits = adjustment.needs_refits(study)
    rows = adjustment.adjust_arms(study, predict_means)
    means = arm_means(study, rows)

    if needs_refits:
        draws = refit_draws(partial(_refitted_means, adjustment), study, inference)
        spread = draws_covariance(draws)
        used = InferenceUsed.of(study, inference, ErrorSource.REFITS, len(draws))
    else:
        spread = covariance([mean_influence(study, rows, means)], study.n, study.cluster)
        used = InferenceUsed.of(study, inference, ErrorSource.SANDWICH, draws=None)
        if inference.bootstrap == "multiplier":
            draws = gaussian_draws(spread, standard_normals(inference, len(means)))
            spread = draws_covariance(draws)
            used = InferenceUsed.of(study, inference, ErrorSource.MULTIPLIER, len(draws))

    comparison = Comparison(
        arms=study.arms,
        means=np.array([mean.estimate for mean in means]),
        covariance=spread,
        scale=scale,
        confidence=Confidence.of(inference.level, study.cluster),
    )
    facts = [
        *coding_facts(study),
        *rows.facts,
        used,
        MeanEstimand(rows.population, study.arms, scale, rows.horvitz_thompson),
        adjustment.assumption(),
    ]
    diagnostics = None
    if rows.weighting is not None:
        diagnostics = Diagnostics.of_arms(study, rows.weighting, rows.population.focal)
    return MeanEstimates(
        account=Account.of(study, inference.level, facts, diagnostics),
        tidy=comparison.of_pairs([(arm, study.arms.reference) for arm in study.arms.others]),
        comparison=comparison,
    )


def _check_scale(study: Study, scale: str) -> None:
    if scale == "odds_ratio" and (study.y.min() < 0 or study.y.max() > 1):
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {study.outcome_name!r} ranges from "
            f'{study.y.min():g} to {study.y.max():g}. Use scale="ratio" or "difference".'
        )


def _refitted_means(adjustment: Adjustment, study: Study) -> Floats:
    rows = adjustment.adjust_arms(study, predict_means)
    return np.array([mean.estimate for mean in arm_means(study, rows)])
