"""Dose-response curves: a local polynomial of the outcome on the dose, under stabilised weights.

The default of `cb_dose` is ours. It fits f(A) / f(A | X), tilts that to overall balance, and then
regresses Y locally on the dose and on centred covariate terms. The estimator of Lee, Ma and de Luna
is balance="gmm_printed": their Remark 2 or, with normalize=False, their equation 12.

`dr_dose` is that of Kennedy, Ma, McHugh and Small, "Non-parametric methods for doubly robust
estimation of continuous treatment effects".
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pycausal._errors import PycausalError
from pycausal._numbers import significant
from pycausal._options import InferenceOptions, SmoothingOptions
from pycausal._types import Fact, Floats
from pycausal.adjustments.base import Adjustment
from pycausal.adjustments.rows import AdjustedDoses
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.inference.risks import warn_of_impossible_risks
from pycausal.inference.uncertainty import Confidence
from pycausal.smoothing.descriptive import effective_size
from pycausal.smoothing.windows import Places
from pycausal.study.dose_values import find_dose_values
from pycausal.study.population import Population
from pycausal.study.study import Study
from pycausal.targets.curves import dose_cautions
from pycausal.targets.curves.bands import Banded, BandedCurve, band_curves
from pycausal.targets.curves.curve import Curve, averaged
from pycausal.targets.curves.curves import Curves, arms_for_leverage
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.dose_curves import RegressionCurve
from pycausal.targets.curves.dose_weighted import WeightedDoses
from pycausal.targets.curves.skew import CurveSkew, global_fit, local_fit
from pycausal.targets.curves.slopes import AverageSlope, average_slope
from pycausal.targets.curves.window import CurveSmoothing, Search, choose_smoothing
from pycausal.targets.facts import Account, coding_facts

_SEARCH = Search(rule="oscv", narrowest=0.4, widest=2.5)
_TAIL = 0.05  # the default grid spans the central 90% of the rows


@dataclass(frozen=True)
class DoseEstimand(Fact):
    mean_term: str
    dose: str
    horvitz_thompson: bool


@dataclass(frozen=True)
class DosesReported(Fact):
    """The point masses with their shares of the rows, and a discrete dose's values on the grid."""

    masses: dict[float, float]
    levels: int
    unsmoothed: int


@dataclass(frozen=True)
class DoseEstimates:
    """`support` holds the effective rows in the window at each dose, if there are weights."""

    account: Account
    banded: Banded
    support: Floats | None
    slope: AverageSlope | None
    inference: InferenceOptions


def estimate_dose_response(
    study: Study, adjustment: Adjustment, options: SmoothingOptions, inference: InferenceOptions
) -> DoseEstimates:
    if not adjustment.weights.normalize:
        options = _local_constant(options)
    needs_refits = adjustment.needs_refits(study)
    study = _with_dose_values(study, options)
    domain = _domain(study)
    doses = adjustment.adjust_doses(study)

    if doses.weights is None:
        weighted, smoothing, curve = None, None, _regression_curve(doses)
    else:
        weighted = WeightedDoses(study, doses, doses.weights)
        smoothing = _smoothing(weighted, domain, options)
        if inference.small_sample and not needs_refits and adjustment.models.repeats == 1:
            curve = weighted.curve_with_imbalance(smoothing)
        else:
            curve = weighted.curve(smoothing)
    other_splits = [_refitted(each, smoothing, study)[0] for each in adjustment.on_each_split()[1:]]
    curves = _curves(study, doses, domain, averaged([curve, *other_splits]), inference)
    if inference.small_sample:
        curves = replace(curves, skew=_skew(study, doses, weighted, smoothing, curve))

    refit = partial(_refitted, adjustment, smoothing) if needs_refits else None
    banded = band_curves(curves, study, options.grid, inference, refit)
    grid, found = banded.tidy[domain.columns[0]].to_numpy(), banded.by_term[0]
    if study.is_binary:
        _check_risks(study, grid, np.where(found.table["estimate"].isna(), np.nan, found.estimate))
    if domain.masses:
        banded = replace(banded, tidy=banded.tidy.assign(point_mass=np.isin(grid, domain.masses)))

    facts = [*coding_facts(study), *_reported(study, grid), *doses.facts]
    diagnostics, support, bandwidth = None, None, None
    if weighted is not None and smoothing is not None:
        support = _support(weighted, smoothing, grid, found)
        diagnostics = _diagnose(weighted, adjustment, smoothing, grid, support)
        if not np.isin(grid, study.dose_values.apart).all():
            facts.append(smoothing)
            bandwidth = smoothing.bandwidth
    estimand = DoseEstimand(study.mean_term, study.arms.name, horvitz_thompson=not doses.normalised)
    facts += [banded.used, estimand, *adjustment.closing_facts()]
    weight = study.weight[study.dose_values.other_rows(study.treatment)]
    return DoseEstimates(
        account=Account.of(study, inference.level, facts, diagnostics, Population(), bandwidth),
        banded=banded,
        support=support,
        slope=average_slope(curves, grid, found.estimate, found.centre, found.errors, weight),
        inference=inference,
    )


def _check_risks(study: Study, doses: Floats, risks: Floats) -> None:
    def where(place: int) -> str:
        return f"{study.arms.name} = {significant(doses[place])}"

    warn_of_impossible_risks(risks, where, is_clipped=True)


def _with_dose_values(study: Study, options: SmoothingOptions) -> Study:
    terms = study.covariates.width
    values = find_dose_values(study.treatment, study.arms.name, study.cluster, terms, options)
    return replace(study, dose_values=values)


def _smoothing(
    weighted: WeightedDoses, domain: Domain, options: SmoothingOptions
) -> CurveSmoothing:
    weight, cluster = weighted.search_weights(), weighted.study.cluster
    if cluster is not None:
        cluster = cluster[weighted.smoothed_rows]
    return choose_smoothing(domain, options, _SEARCH, weighted.scores, weight, cluster)


def _curves(
    study: Study, doses: AdjustedDoses, domain: Domain, curve: Curve, inference: InferenceOptions
) -> Curves:
    return Curves(
        domain=domain,
        terms=[study.mean_term],
        curves=[curve],
        sampling=study.sampling,
        arm=arms_for_leverage(study, inference.small_sample),
        confidence=Confidence(inference.level, study.sampling.df),
        probability=study.is_binary,
        unseen=_unseen_events(study, doses) if inference.small_sample else None,
    )


def _skew(
    study: Study,
    doses: AdjustedDoses,
    weighted: WeightedDoses | None,
    smoothing: CurveSmoothing | None,
    curve: Curve,
) -> CurveSkew | None:
    rows = Places(study.treatment[:, None])
    if weighted is not None and smoothing is not None:
        weight, fit = study.weight * weighted.weights.values, local_fit(smoothing, curve)
        return CurveSkew.of(study, rows, weighted.response, weight, fit)
    assert doses.outcome is not None
    fit = global_fit(rows, degree=3 if curve.bias_corrected else 1)
    return CurveSkew.of(study, rows, study.y - doses.outcome.fitted.values, study.weight, fit)


def _domain(study: Study) -> Domain:
    """A discrete dose is reported at its central values, and at any others with enough rows."""
    values = study.dose_values
    rows = values.other_rows(study.treatment)
    dose, weight = study.treatment[rows], study.weight[rows]
    domain = Domain.of((study.arms.name,), dose[:, None], (), weight, _TAIL)
    low, high = domain.central[:, 0]
    shown = [level for level in values.levels if low <= level <= high or level in values.unsmoothed]
    return replace(domain, masses=values.masses, levels=tuple(shown))


def _unseen_events(study: Study, doses: AdjustedDoses) -> Floats | None:
    """For a 0/1 outcome, each dose that has its own estimate, with the variance (1.96 / rows)².

    That gives a dose with no events Wilson's upper limit, and is negligible where there are many.
    """
    apart = study.dose_values.apart
    if not (study.is_binary and len(apart)):
        return None
    weight = study.weight if doses.weights is None else study.weight * doses.weights.values
    sizes = np.array([effective_size(weight[study.treatment == value]) for value in apart])
    return np.column_stack([apart, (Confidence(0.95).normal / sizes) ** 2])


def _reported(study: Study, grid: Floats) -> list[Fact]:
    values = study.dose_values
    if not (values.masses or values.levels):
        return []
    masses = {mass: float(study.share @ (study.treatment == mass)) for mass in values.masses}
    levels, unsmoothed = np.isin(grid, values.levels), np.isin(grid, values.unsmoothed)
    return [DosesReported(masses, int(levels.sum()), int(unsmoothed.sum()))]


def _support(
    weighted: WeightedDoses, smoothing: CurveSmoothing, grid: Floats, found: BandedCurve
) -> Floats:
    """The effective rows at each dose. A local fit has the sums for that already."""
    if found.support is None:
        return weighted.support(smoothing.window, grid)
    return found.support()[: len(grid)]


def _diagnose(
    weighted: WeightedDoses,
    adjustment: Adjustment,
    smoothing: CurveSmoothing,
    grid: Floats,
    support: Floats,
) -> Diagnostics:
    """The weights' diagnostics, with any warnings about them or about the support."""
    study, weights = weighted.study, weighted.weights
    diagnostics = Diagnostics.of_doses(study, weights.values, weights.density)
    bears = dose_cautions.bearing_rows(study, grid, smoothing.window)
    dose_cautions.warn_of_caps(weights, bears)
    dose_cautions.warn_of_thin_support(
        study, grid, support, weights.values[bears], adjustment.can_clip
    )
    dose_cautions.warn_of_imbalance(
        study, diagnostics, bears, weighted.doses.balance_at_each_dose, adjustment.weights.balance
    )
    return diagnostics


def _local_constant(options: SmoothingOptions) -> SmoothingOptions:
    if options.degree and "degree" in options.given:
        raise PycausalError("For a dose, normalize=False is a local constant. Use degree=0.")
    return replace(options, degree=0)


def _regression_curve(doses: AdjustedDoses) -> Curve:
    assert doses.outcome is not None
    return RegressionCurve(doses.outcome.surface, richer=doses.outcome.richer)


def _refitted(
    adjustment: Adjustment, smoothing: CurveSmoothing | None, study: Study
) -> list[Curve]:
    doses = adjustment.adjust_doses(study)
    if doses.weights is None or smoothing is None:
        return [_regression_curve(doses)]
    return [WeightedDoses(study, doses, doses.weights).curve(smoothing)]
