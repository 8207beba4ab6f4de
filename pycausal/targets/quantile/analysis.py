"""Fit quantile effects from end to end."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from pycausal._errors import some, warn
from pycausal._options import InferenceOptions
from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.inference.uncertainty import Test, standard_normals, std_errors
from pycausal.smoothing.descriptive import effective_size
from pycausal.smoothing.search import spaced
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.facts import (
    Account,
    ErrorSource,
    InferenceUsed,
    IntervalForm,
    coding_facts,
    diagnose,
)
from pycausal.targets.quantile import errors, tables, tests
from pycausal.targets.quantile.functions import StepFunction
from pycausal.targets.quantile.intervals import ArmQuantiles, Comparisons
from pycausal.targets.quantile.model import fit_models

_DECILES = np.arange(1, 10) / 10
# `cdf()` is at every value if there are few, and else at these quantiles of each arm.
_MOST_VALUES_SHOWN = 100
_SHOWN = np.r_[0.005, np.arange(1, 50) / 50, 0.995]
# With fewer rows beyond a quantile, its band of about three errors runs out of the sample.
_FEWEST_ROWS_BEYOND = 9
_MOST_REPAIR = 0.1  # the step between the default probabilities
_ROUNDING = 1e-12


@dataclass(frozen=True)
class QuantileEstimand(Fact):
    population: Population
    arms: Arms
    horvitz_thompson: bool
    trimmed: bool


@dataclass(frozen=True)
class QuantileEstimates:
    """The tests have a row for each contrast, but for `joint`. `flat` needs two probabilities."""

    account: Account
    tidy: pd.DataFrame
    quantiles: pd.DataFrame
    cdf: pd.DataFrame
    mean_effects: tuple[float, ...]
    flat: pd.DataFrame | None
    dominance: pd.DataFrame
    joint: pd.DataFrame
    comparisons: Comparisons


def estimate_quantiles(
    study: Study,
    adjustment: Adjustment,
    asked: float | Sequence[float] | None,
    inference: InferenceOptions,
) -> QuantileEstimates:
    probabilities = _DECILES
    if asked is not None:
        probabilities = np.unique(np.fromiter(asked, float) if np.iterable(asked) else asked)
    needs_refits, arms = adjustment.needs_refits(study), study.arms
    fit = fit_models(study, adjustment, inference.small_sample)
    functions = [StepFunction.of(fit, arm) for arm in range(len(arms))]
    shown = _shown(functions)
    thresholds = [np.r_[each.thresholds(probabilities), shown] for each in functions]
    _warn_of_repairs(arms, functions)

    source, draws = ErrorSource.MULTIPLIER, inference.n_boot
    if needs_refits:
        source = ErrorSource.REFITS
        covariance, draws = errors.from_refits(study, adjustment, fit, thresholds, inference)
    else:
        covariance = errors.from_influence(fit, thresholds)
    # Each arm's rows of the covariance: its quantiles' first, and then those of the points shown.
    places = np.arange(len(covariance)).reshape(len(arms), -1)
    of_quantiles, of_shown = np.hsplit(places, [len(probabilities)])
    comparisons = _compare(fit, functions, probabilities, covariance, of_quantiles, inference)
    _warn_of_thin_tails(arms, comparisons, fit)
    effects = {arms.term(arm): comparisons.effects(arm, arms.reference) for arm in arms.others}
    pairs = list(effects.values())
    if len(arms) > 2:
        pairs = [comparisons.effects(*pair) for pair in combinations(range(len(arms)), 2)]
    cdf = [
        _cdf_table(study, fit, arm, functions[arm], shown, covariance[np.ix_(own, own)], inference)
        for arm, own in enumerate(of_shown)
    ]

    flat = None
    if len(probabilities) > 1:
        flat = _by_term({term: tests.shift(each) for term, each in effects.items()})
    contrasts_df = comparisons.df[arms.others, arms.reference].tolist()
    used = InferenceUsed.of(study, inference, source, draws, IntervalForm.INVERTED, contrasts_df)
    return QuantileEstimates(
        account=_account(study, adjustment, fit, used, inference.level),
        tidy=tables.effects_table(effects),
        quantiles=tables.quantile_table(comparisons, arms),
        cdf=pd.concat(cdf, ignore_index=True),
        mean_effects=tuple(functions[a].mean - functions[arms.reference].mean for a in arms.others),
        flat=flat,
        dominance=_by_term({term: tests.dominance(each) for term, each in effects.items()}),
        joint=pd.DataFrame([tests.no_effect(pairs)._asdict()]),
        comparisons=comparisons,
    )


def _compare(
    fit: Fitted,
    functions: Sequence[StepFunction],
    probabilities: Floats,
    covariance: Floats,
    places: Ints,
    inference: InferenceOptions,
) -> Comparisons:
    """`places` has each arm's rows of the covariance."""
    by_arm, arms = [], range(len(functions))
    for arm, function in enumerate(functions):
        height = function.at(function.thresholds(probabilities))
        size = _sizes(height, np.diag(covariance)[places[arm]], fit, arm)
        spread = np.sqrt(probabilities * (1 - probabilities) / size)
        by_arm.append(ArmQuantiles(function, probabilities, spread))
    return Comparisons(
        arms=by_arm,
        correlation=_correlation(covariance, places.ravel()),
        normals=standard_normals(inference, places.size),
        df=np.array([[fit.confidence(inference.level, a, b).df for b in arms] for a in arms]),
        level=inference.level,
    )


def _cdf_table(
    study: Study,
    fit: Fitted,
    arm: int,
    function: StepFunction,
    shown: Floats,
    covariance: Floats,
    inference: InferenceOptions,
) -> pd.DataFrame:
    values = tables.cdf_values(
        height=function.at(shown),
        size=_sizes(function.at(shown), np.diag(covariance), fit, arm),
        covariance=covariance,
        normals=standard_normals(inference, len(shown), stream=1),
        confidence=fit.confidence(inference.level, arm, arm),
    )
    labels = [study.arms.labels[arm]] * len(shown)
    return pd.DataFrame({"arm": labels, _column_name(study): shown, **values})


def _shown(functions: Sequence[StepFunction]) -> Floats:
    if max(len(each.values) for each in functions) <= _MOST_VALUES_SHOWN:
        values = np.unique(np.concatenate([each.values for each in functions]))
        if len(values) <= _MOST_VALUES_SHOWN:
            return values
    values = np.unique(np.concatenate([each.quantile(_SHOWN) for each in functions]))
    return values[spaced(len(values), len(_SHOWN) * 2)]


def _sizes(height: Floats, variance: Floats, fit: Fitted, arm: int) -> Floats:
    """The independent rows that each height is worth. Where F is 0 or 1, the weights must say."""
    binomial = height * (1 - height)
    is_known = (binomial > _ROUNDING) & (variance > _ROUNDING * binomial)
    by_weights = effective_size(fit.arms[arm].on_outcomes)
    return np.where(is_known, binomial / np.where(is_known, variance, 1), by_weights)


def _correlation(covariance: Floats, places: Floats) -> Floats:
    covariance = covariance[np.ix_(places, places)]
    scale = std_errors(covariance)
    scale[scale < _ROUNDING] = np.inf
    correlation = np.clip(covariance / np.outer(scale, scale), -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


def _warn_of_repairs(arms: Arms, functions: Sequence[StepFunction]) -> None:
    arm = int(np.argmax([each.repair for each in functions]))
    if functions[arm].repair > _MOST_REPAIR:
        warn(
            f"Where {arms.describe(arm)}, the estimated distribution function had to be moved by "
            f"{functions[arm].repair:.2f} to rise from 0 to 1. The estimate extrapolates, so its "
            "quantiles may be far off. Use cb_quantile, or keep to rows that overlap with subset=."
        )


def _warn_of_thin_tails(arms: Arms, comparisons: Comparisons, fit: Fitted) -> None:
    probabilities = comparisons.arms[0].probabilities
    sizes = [effective_size(model.on_outcomes) for model in fit.arms]
    if fit.cluster is not None:
        for arm, own in enumerate(comparisons.arms):
            worth = np.median(probabilities * (1 - probabilities) / own.spread**2)
            sizes[arm] = min(sizes[arm], float(worth))
    arm = int(np.argmin(sizes))
    beyond = sizes[arm] * np.minimum(probabilities, 1 - probabilities)
    is_thin = beyond < _FEWEST_ROWS_BEYOND * (1 - 1e-9)
    if not is_thin.any():
        return
    least = np.ceil(100 * _FEWEST_ROWS_BEYOND / sizes[arm]) / 100
    remedy = f"Keep quantiles= from {least:g} to {1 - least:g}."
    if least > 0.5:
        remedy = "The arm is too small for quantiles: compare the means."
    warn(
        f"Where {arms.describe(arm)}, as few as {beyond.min():.1f} effective rows lie beyond the "
        f"quantiles at {some(probabilities[is_thin])}. Their limits rest on the last few rows, "
        f"and so may be too narrow. {remedy}"
    )


def _column_name(study: Study) -> str:
    name = study.outcome_name
    return f"{name}_" if name in ("arm", *tables.CDF_COLUMNS) else name


def _by_term(found: dict[str, Test]) -> pd.DataFrame:
    return pd.DataFrame({"term": term, **test._asdict()} for term, test in found.items())


def _account(
    study: Study, adjustment: Adjustment, fit: Fitted, used: InferenceUsed, level: float
) -> Account:
    population = adjustment.population(study)
    facts = [
        *coding_facts(study),
        *fit.facts,
        used,
        QuantileEstimand(population, study.arms, fit.horvitz_thompson, study.sample.trimmed > 0),
        *adjustment.closing_facts(distribution=True),
    ]
    diagnostics = None
    if fit.has_weights:
        diagnostics = diagnose(study, fit.weighting, population, fit.arms[0].rest is not None)
    return Account.of(study, level, facts, diagnostics, population)
