"""Mean effects of two or more arms."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import DataError, PycausalError
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.weighting import Weighting, fixed_target, focal_arm
from pycausal.inference.first_stage import Tracked, first_stage
from pycausal.inference.influence import Block, Dense, Explicit, Product, covariance
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    gaussian_draws,
    standard_normals,
    std_errors,
)
from pycausal.models.outcome import fit_outcome
from pycausal.reading.columns import find_label
from pycausal.report import plots
from pycausal.report.summary import Table
from pycausal.study.study import Arms, Study
from pycausal.targets import common
from pycausal.targets.result import Record, Result, coding_facts, estimates_table


@dataclass(frozen=True)
class ArmMeans:
    """Each arm's mean: the sum of own * (y - prediction) + target * prediction.

    `own` and `target` are normalised weights. Without an outcome model the prediction is 0.
    """

    study: Study
    options: Options
    weighting: Weighting | None
    predictions: list[Tracked]
    target: Tracked

    def __call__(self, with_influence: bool = False) -> tuple[Floats, list[Block]]:
        study, weighting, count = self.study, self.weighting, len(self.study.arms)
        population = study.share / (study.share @ self.target.values)
        target = population * self.target.values
        hajek = not self.predictions and self.options.normalize
        means, blocks = np.zeros(count), []
        direct, by_weight, by_target = (np.zeros((count, study.n)) for _ in range(3))
        for arm in range(count):
            own = np.zeros(study.n)
            if weighting is not None:
                own = population * weighting.values * (study.treatment == arm)
            fitted = self.predictions[arm] if self.predictions else Tracked(np.zeros(study.n))
            if hajek:
                own /= own.sum()
            means[arm] = own @ (study.y - fitted.values) + target @ fitted.values
            if not with_influence:
                continue
            by_weight[arm] = own * (study.y - (means[arm] if hajek else fitted.values))
            by_target[arm] = 0 if hajek else population * (fitted.values - means[arm])
            direct[arm] = by_weight[arm] * (weighting.inflation if weighting else 1)
            direct[arm] += by_target[arm] * self.target.values
            gradient = Dense(Product(target - own), np.eye(count)[[arm]])
            blocks += first_stage(fitted.dependences, [gradient])
        if with_influence:
            blocks += first_stage(
                weighting.dependences if weighting else (), [Explicit(by_weight.T)]
            )
            blocks += first_stage(self.target.dependences, [Explicit(by_target.T)])
        return means, [Explicit(direct.T), *blocks]


def _prepare(study: Study, options: Options) -> tuple[ArmMeans, list[tuple[str, str]]]:
    weighting = None
    predictions: list[Tracked] = []
    facts: list[tuple[str, str]] = []
    if options.adjustment != "or":
        weighting = common.arm_weights(study, options)
        facts += weighting.facts
    elif options.estimand == "ATO":
        raise PycausalError('The ATO is defined by the propensity. Use method="dr_mean".')
    if options.adjustment in ("or", "dr"):
        predictions, description = fit_outcome(study, options)
        facts.append(("Outcome", description))
    target = weighting.target if weighting else fixed_target(study, focal_arm(study, options))
    return ArmMeans(study, options, weighting, predictions, target), facts


def _refitted(study: Study, options: Options) -> Floats:
    return _prepare(study, options)[0]()[0]


def fit_mean(study: Study, options: Options) -> "MeanResult":
    if options.scale == "odds_ratio" and not 0 <= study.y.min() <= study.y.max() <= 1:
        raise DataError(
            f"An odds ratio needs a 0/1 outcome, and {study.outcome_name!r} ranges from "
            f'{study.y.min():g} to {study.y.max():g}. Use scale="ratio" or "difference".'
        )
    refit, focal = common.must_refit(study, options), focal_arm(study, options)
    estimator, facts = _prepare(study, options)
    means, influence = estimator(with_influence=not refit)
    draws = None
    if refit:
        draws = refit_draws(_refitted, study, options)
    else:
        spread = covariance([influence], study.n, study.cluster)
        if options.bootstrap == "multiplier":
            draws = gaussian_draws(spread, standard_normals(options, len(means)))
    if draws is not None:
        spread = draws_covariance(draws)
    how = "sandwich" if draws is None else f"{'refit' if refit else 'multiplier'} bootstrap"

    who = "all rows" if focal is None else f"those with {study.arms.describe(focal)}"
    who = "the overlap population" if options.estimand == "ATO" else who
    scale = {"difference": "difference in means", "ratio": "ratio of means"}
    estimand = f"{options.estimand}: {scale.get(options.scale, 'odds ratio')}, among {who}"
    facts = [
        *coding_facts(study),
        *facts,
        common.describe_inference(study, options, how, None if draws is None else len(draws)),
        ("Estimand", estimand + ("" if options.normalize else "; Horvitz-Thompson weights")),
        common.assumptions(options),
    ]
    weighting = estimator.weighting
    diagnostics = (
        Diagnostics.of(study, weighting.values, weighting.propensity, focal) if weighting else None
    )
    comparer = _Comparer(
        study.arms, means, spread, options.scale, Confidence.of(options.level, study.cluster)
    )
    table = comparer.table([(arm, study.arms.reference) for arm in study.arms.others])
    return MeanResult(Record.of(study, options, facts, diagnostics), table, comparer)


@dataclass(frozen=True)
class _Comparer:
    arms: Arms
    means: Floats
    covariance: Floats
    scale: str
    confidence: Confidence

    def table(self, pairs: Sequence[tuple[int, int]]) -> pd.DataFrame:
        """Compare pairs of arms. Ratios are worked out on the log scale."""
        values, slope = self.means, np.ones(len(self.means))
        if self.scale != "difference":
            odds = self.scale == "odds_ratio"
            bad = (values <= 1e-9 * np.abs(values).max()) | (odds & (values >= 1 - 1e-9))
            if bad.any():
                raise DataError(
                    f"The mean where {self.arms.describe(int(bad.argmax()))} is "
                    f"{values[bad][0]:.3g}, so there is no {self.scale.replace('_', ' ')}. "
                    'Use scale="difference".'
                )
            slope = 1 / (values * (1 - values)) if odds else 1 / values
            values = special.logit(values) if odds else np.log(values)
        signs = np.array([np.eye(len(values))[a] - np.eye(len(values))[b] for a, b in pairs])
        errors = std_errors(signs * slope @ self.covariance @ (signs * slope).T)
        columns = self.confidence.columns(signs @ values, errors)
        if self.scale != "difference":
            with np.errstate(over="ignore"):
                columns |= {k: np.exp(columns[k]) for k in ("estimate", "conf_low", "conf_high")}
            columns["std_error"] = columns["estimate"] * errors
        return pd.DataFrame({"term": [self.arms.term(*pair) for pair in pairs], **columns})


@dataclass(frozen=True, repr=False, eq=False)
class MeanResult(Result):
    """The result of a `*_mean` method. Its plot kinds are "effects" and "means".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk", datasets.load("nhefs"), method="rct_mean")
    >>> result.means()["estimate"].round(2).tolist(), result.contrast(0, 1)["term"].tolist()
    ([1.98, 4.53], ['0 vs 1'])
    """

    _comparer: _Comparer

    def means(self) -> pd.DataFrame:
        """Return each arm's mean, in the tidy columns."""
        known = self._comparer
        columns = known.confidence.columns(known.means.copy(), std_errors(known.covariance))
        return pd.DataFrame({"term": [str(label) for label in known.arms.labels], **columns})

    def vcov(self) -> pd.DataFrame:
        """Return the covariance matrix of the arms' means."""
        labels = [str(label) for label in self._comparer.arms.labels]
        return pd.DataFrame(self._comparer.covariance.copy(), labels, labels)

    def contrast(self, a: Hashable, b: Hashable) -> pd.DataFrame:
        """Return arm `a` against arm `b` on the fit's scale, in the tidy columns."""
        labels = self._comparer.arms.labels
        return self._comparer.table([(find_label(a, labels, "Arm"), find_label(b, labels, "Arm"))])

    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        record, means = self._record, self.means().drop(columns="p_value")
        heading = self._comparer.scale.replace("_", " ")
        tables = [
            estimates_table(self._table, list(self._table["term"]), heading, record.level),
            estimates_table(means, list(means["term"]), "mean", record.level, record.arms.name),
        ]
        return f"Mean effect of {record.arms.name} on {record.outcome}", tables, []

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        return {"effects": partial(self._plot, True), "means": partial(self._plot, False)}

    def _plot(self, effects: bool, ax: Any) -> Any:
        record, scale = self._record, self._comparer.scale
        table = self._table if effects else self.means()
        what = {"difference": "Difference in mean", "ratio": "Ratio of mean"}.get(
            scale, "Odds ratio of"
        )
        x = f"{what if effects else 'Mean'} {record.outcome}"
        null = float(scale != "difference") if effects else None
        title = f"Effect of {record.arms.name}" if effects else "Counterfactual means"
        return plots.forest(ax, table, list(table["term"]), x, record.arms.name, title, {}, null)
