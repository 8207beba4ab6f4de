"""The labelled lines at the head of a report: each kind of fact, in words."""

from dataclasses import dataclass
from functools import singledispatch
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._numbers import plural, significant
from pycausal._types import Fact, Floats, Label
from pycausal.adjustments.base import Assumption, Repeats
from pycausal.balancing.facts import ExactBalance, GmmBalance, GmmDoses, LinearDoses, TiltedDoses
from pycausal.models import learners
from pycausal.models.distribution.regression import ArmTerms, DistributionFit
from pycausal.models.distribution.scores import Aspect
from pycausal.models.facts import (
    KNOWN,
    DoseDensityFit,
    DoseOutcomeFit,
    ModelUsed,
    OutcomeFit,
    PropensityFit,
)
from pycausal.models.overlap import describe_range
from pycausal.study.population import Population
from pycausal.study.study import Arms
from pycausal.targets.change.analysis import (
    ChangeAssumption,
    ChangeEstimand,
    PeriodsSeen,
    ThresholdUsed,
)
from pycausal.targets.change.baseline import DetectorUsed
from pycausal.targets.curves.cate import CateEstimand
from pycausal.targets.curves.dose import DoseEstimand
from pycausal.targets.curves.window import CurveSmoothing
from pycausal.targets.distribution.conditional import KernelOutcomeFit
from pycausal.targets.facts import Coding, ErrorSource, InferenceUsed, IntervalForm
from pycausal.targets.l1.facts import (
    DensitySmoothing,
    DistanceEstimand,
    LocationFit,
    SitesUsed,
    WithinSites,
)
from pycausal.targets.l1.transform import Ranks
from pycausal.targets.mean.analysis import MeanEstimand
from pycausal.targets.quantile.analysis import QuantileEstimand


class Line(NamedTuple):
    label: str
    text: str


@dataclass(frozen=True)
class Worded(Fact):
    """A fact that is words already, as those of a saved monitor are."""

    line: Line


@singledispatch
def word(fact: Fact) -> Line:
    raise NotImplementedError(f"There are no words for {type(fact).__name__}.")


@word.register
def _(fact: Worded) -> Line:
    return fact.line


@word.register
def _(fact: Coding) -> Line:
    return Line("Coding", f"{fact.outcome} = {fact.one} counts as 1, and {fact.zero} as 0")


# Working models

_MODELS = {
    "identity": "linear",
    "logit": "logistic",
    "multinomial": "multinomial logit",
    "glm": "normal",
    "poisson": "Poisson (log link)",
    "gamma": "gamma (log link)",
    **learners.FLEXIBLE,
}


def model_name(model: ModelUsed) -> str:
    return _MODELS.get(model.kind, model.kind)


def _folds(model: ModelUsed) -> str:
    if model.folds == 1:
        return ""
    return f", {model.folds} folds"


def _regression(fact: OutcomeFit, of_what: str = "") -> str:
    layout = "pooled" if fact.pooled else "per arm"
    return f"{model_name(fact.model)}{of_what}, {layout}{_folds(fact.model)}"


@word.register
def _(fact: PropensityFit) -> Line:
    text = f"{model_name(fact.model)}{_folds(fact.model)}, {describe_range(fact.low, fact.high)}"
    if fact.clipped:
        text += f", {fact.clipped:,} rows clipped at {fact.clip:g}"
    elif fact.clipped is not None:
        text += ", none clipped"
    return Line("Propensity", text)


@word.register
def _(fact: OutcomeFit) -> Line:
    if fact.model == KNOWN:
        return Line("Outcome", "known predictions")
    return Line("Outcome", _regression(fact))


@word.register
def _(fact: Repeats) -> Line:
    return Line("Splits", f"the mean of {fact.count}, with the spread between them counted")


@word.register
def _(fact: KernelOutcomeFit) -> Line:
    of_what = "outcome's indicators" if fact.of_indicators else "kernel-transformed outcome"
    return Line("Outcome", _regression(fact.regression, f" of the {of_what}"))


@word.register
def _(fact: LocationFit) -> Line:
    text = _regression(fact.location, " location model")
    if fact.has_masses:
        text += "; logit for the point masses"
    return Line("Outcome", text)


_ASPECTS = {Aspect.LOCATION: "location", Aspect.POINT_MASS: "point mass", Aspect.SPREAD: "spread"}


def _terms(terms: ArmTerms) -> str:
    names = [f"{_ASPECTS[aspect]} (degree {degree})" for aspect, degree in terms.degrees.items()]
    if terms.covariates:
        names.insert(0, "covariates")
    return ", ".join(names) or "no terms"


@word.register
def _(fact: DistributionFit) -> Line:
    location = fact.scores.location
    if location.model == KNOWN:
        scores = "location: known predictions"
    elif fact.scores.of_normal_scores:
        scores = f"location: {_regression(location, ' in normal scores')}"
    else:
        scores = f"location: {_regression(location)}"
    by_arm = [f"{fact.arms.describe(arm)}: {_terms(each)}" for arm, each in enumerate(fact.by_arm)]
    return Line("Outcome", "; ".join([f"distribution regression ({scores})", *by_arm]))


@word.register
def _(fact: DoseDensityFit) -> Line:
    text = model_name(fact.model)
    if fact.model == KNOWN:
        text = "known densities"
    if fact.residual_density:
        text += " with a kernel density of residuals"
    return Line("Dose model", text + _folds(fact.model))


@word.register
def _(fact: DoseOutcomeFit) -> Line:
    if fact.terms is None:
        return Line("Outcome", model_name(fact.model) + _folds(fact.model))
    return Line("Outcome", f"{model_name(fact.model)}, {fact.terms} terms")


# Balancing

_GMM = {
    "gmm": "one-step GMM on each arm's moments",
    "cue": "continuously updated GMM on each arm's moments",
    "contrast": "GMM on contrasts: the arms match each other, not the population, so it needs a "
    "right propensity model or a constant effect",
}


@word.register
def _(fact: ExactBalance) -> Line:
    how = "linear propensity" if fact.linear else "exponential tilting"
    return Line("Balance", f"exact, by {how}; {fact.terms} terms")


@word.register
def _(fact: GmmBalance) -> Line:
    text, test = _GMM[fact.kind], fact.test
    if test is not None:
        text += f"; J = {test.statistic:.2f} on {test.df} df, p = {test.p_value:.3g}"
    return Line("Balance", f"{text}; {fact.terms} terms")


@word.register
def _(fact: TiltedDoses) -> Line:
    return Line("Balance", f"exact, by tilting on {fact.terms} terms, then at each dose")


@word.register
def _(fact: GmmDoses) -> Line:
    text = f"GMM at {fact.knots} quantiles of the dose, half-width {fact.half_width:.3g}"
    return Line("Balance", text)


@word.register
def _(fact: LinearDoses) -> Line:
    return Line("Balance", f"exact, by a linear propensity in each of {fact.windows} dose windows")


# Sites and smoothing

_RULES = {
    "cv": "cross-validated",
    "oscv": "one-sided cross-validation",
    "silverman": "Silverman",
    "given": "given",
}


def _widths(bandwidth: Floats) -> str:
    return " x ".join(map(significant, bandwidth))


@word.register
def _(fact: SitesUsed) -> Line:
    sizes = f"{fact.fewest_rows:,} to {fact.most_rows:,} rows each"
    return Line("Sites", f"{fact.count:,} of {fact.name}, {sizes}")


@word.register
def _(fact: WithinSites) -> Line:
    line = word(fact.fact)
    first_clause = line.text.split(",")[0].split(" (location")[0]
    return Line(line.label, f"{first_clause}, within each site")


@word.register
def _(fact: DensitySmoothing) -> Line:
    space = fact.space
    if not space.dim:
        return Line("Smoothing", f"none: {len(space.atoms)} discrete values")
    widths = _widths(space.bandwidth[0])
    if not space.common_bandwidth:
        by_arm = zip(fact.arms.labels, space.bandwidth, strict=True)
        widths = ", ".join(f"{_widths(own)} in {label}" for label, own in by_arm)
    text = f"{space.kernel}, bandwidth {widths} ({_RULES[space.rule]})"
    if space.transform is not None:
        text += f" on the {space.transform.name} scale"
    if len(space.atoms):
        text += f"; point mass at {', '.join(significant(atom, 6) for atom in space.atoms)}"
    ends = [significant(end, 6) for end in space.bounds if np.isfinite(end)]
    if space.whole:
        text += f"; over the whole numbers from {' to '.join(ends)}"
    elif ends and not isinstance(space.transform, Ranks):
        text += f"; reflected at {' and '.join(ends)}"
    return Line("Smoothing", text)


@word.register
def _(fact: CurveSmoothing) -> Line:
    window = fact.window
    if not len(window.bandwidth):
        return Line("Smoothing", "none: one estimate per group")
    fit = ("local constant", "local linear", "local quadratic")[fact.degree]
    text = f"{fit}, {window.kernel}, bandwidth {_widths(window.bandwidth)} ({_RULES[fact.rule]})"
    return Line("Smoothing", text)


# Inference

_SOURCES = {
    ErrorSource.SANDWICH: "sandwich",
    ErrorSource.MULTIPLIER: "multiplier bootstrap",
    ErrorSource.REFITS: "refit bootstrap",
    ErrorSource.BETWEEN_SITES: "between-site error",
}
# From this many degrees of freedom, a t interval is within about 1% of a normal one.
_FEW_DF = 100
_FORMS = {
    IntervalForm.SCORE: "score intervals, ",
    IntervalForm.PLAIN: "",
    IntervalForm.INVERTED: "inverted distribution functions, ",
    IntervalForm.BIAS_CORRECTED: "bias-corrected ",
    IntervalForm.CONTACT: "contact-set ",
    IntervalForm.TRIANGLE: "triangle interval, ",
    IntervalForm.BIAS_ADJUSTED: "bias-adjusted ",
}


@word.register
def _(fact: InferenceUsed) -> Line:
    parts = [_FORMS[fact.form] + _SOURCES[fact.source]]
    if fact.draws is not None:
        parts += [f"{fact.draws:,} draws", f"seed {fact.seed}"]
    if fact.clusters is not None:
        parts.append(f"{plural(fact.clusters, 'cluster')} of {fact.cluster_name}")
    if fact.strata is not None:
        parts.append(f"{fact.strata:,} strata of {fact.strata_name}")
    if fact.fpc_name is not None:
        parts.append(f"population counts in {fact.fpc_name}")
    if fact.weight_name is not None:
        parts.append(f"sampling weights {fact.weight_name}")
    return Line("Inference", ", ".join(parts) + _degrees_of_freedom(fact))


def _degrees_of_freedom(fact: InferenceUsed) -> str:
    if not fact.df:
        if fact.strata is None or fact.design_df >= _FEW_DF:
            return ""
        return f"; t on the design's {fact.design_df:.0f} degrees of freedom"
    text = "; small-sample correction"
    if min(fact.df) >= _FEW_DF:
        return text
    fewest, most = (significant(df, 2) for df in (min(fact.df), max(fact.df)))
    if fewest == most:
        return f"{text}, {fewest} degrees of freedom"
    if max(fact.df) >= _FEW_DF:
        return f"{text}, as few as {fewest} degrees of freedom"
    return f"{text}, {fewest} to {most} degrees of freedom"


# Estimands and assumptions

_SCALES = {
    "difference": "difference in means",
    "ratio": "ratio of means",
    "odds_ratio": "odds ratio",
}
_MUST_BE_RIGHT = {
    Assumption.OUTCOME_MODEL: "a right outcome model",
    Assumption.PROPENSITY_MODEL: "a right propensity model",
    Assumption.EITHER_MODEL: "a right propensity or outcome model",
    Assumption.PROPENSITY_OR_SPANNING_TERMS: (
        "a right propensity model or balancing terms that span the mean outcome"
    ),
    Assumption.PROPENSITY_OR_RICH_MODEL: (
        "a right propensity model, or one rich enough to balance the outcome's terms"
    ),
    Assumption.WEIGHTS_FOLLOW_PROPENSITY: "weights that follow the true propensity",
    Assumption.GIVEN_PROPENSITIES: "the given propensities",
    Assumption.GIVEN_PREDICTIONS: "the given predictions",
    Assumption.NO_SMOOTHING_BIAS: (
        "negligible smoothing bias in the working model (dr_* needs less)"
    ),
}


def _estimand(text: str, horvitz_thompson: bool) -> Line:
    if horvitz_thompson:
        text += "; Horvitz-Thompson weights"
    return Line("Estimand", text)


def _who(population: Population, arms: Arms, everyone: str = "all rows") -> str:
    if population.focal is not None:
        return f"those with {arms.describe(population.focal)}"
    if population.is_overlap:
        return "the overlap population"
    return everyone


@word.register
def _(fact: MeanEstimand) -> Line:
    population = fact.population
    who = _who(population, fact.arms, "the rows kept" if fact.trimmed else "all rows")
    text = f"{population.estimand}: {_SCALES[fact.scale]}, among {who}"
    return _estimand(text, fact.horvitz_thompson)


@word.register
def _(fact: DistanceEstimand) -> Line:
    compared = "smoothed densities" if fact.smoothed else "probabilities"
    text = f"L1 distance, from 0 to 2, between the arms' counterfactual {compared}"
    if fact.population.estimand != "ATE":
        text = f"{fact.population.estimand}: {text}, among {_who(fact.population, fact.arms)}"
    if fact.over_sites:
        text += ", averaged over the population of sites"
    return _estimand(text, fact.horvitz_thompson)


@word.register
def _(fact: QuantileEstimand) -> Line:
    population = fact.population
    who = _who(population, fact.arms, "the rows kept" if fact.trimmed else "all rows")
    text = f"{population.estimand}: difference in the arms' counterfactual quantiles, among {who}"
    return _estimand(text, fact.horvitz_thompson)


@word.register
def _(fact: CateEstimand) -> Line:
    text = f"mean effect among rows with each value of {', '.join(fact.by)}"
    return _estimand(text, fact.horvitz_thompson)


@word.register
def _(fact: DoseEstimand) -> Line:
    text = f"{fact.mean_term}, were every row given each value of {fact.dose}"
    return _estimand(text, fact.horvitz_thompson)


@word.register
def _(fact: Assumption) -> Line:
    if fact is Assumption.RANDOMISED:
        return Line("Assumes", "the treatment was assigned at random")
    return Line("Assumes", f"no unmeasured confounding, overlap, and {_MUST_BE_RIGHT[fact]}")


# Detectors

_MOST_WIDTHS = 6


def when(time: Label) -> str:
    """A period's label. A date at midnight is shown without its time."""
    if isinstance(time, pd.Timestamp) and time == time.normalize():
        return str(time.strftime("%Y-%m-%d"))
    return str(time)


@word.register
def _(fact: PeriodsSeen) -> Line:
    span = f"{when(fact.baseline[0])} to {when(fact.baseline[-1])}"
    text = f"{len(fact.baseline):,} in the baseline ({span}); {fact.monitored:,} monitored"
    return Line("Periods", text)


@word.register
def _(fact: DetectorUsed) -> Line:
    if fact.window is not None:
        text = f"largest gap in the effect between two windows of {plural(fact.window, 'period')}"
    else:
        text = "last 1, 2, 4, 8 and 16 periods against all earlier ones, overall"
    if fact.anchors:
        text += f" and near {fact.anchors} covariate values"
    widths = list(dict.fromkeys(map(significant, fact.bandwidth)))
    if len(widths) > _MOST_WIDTHS:
        widths[_MOST_WIDTHS:] = ["..."]
    if widths:
        text += f"; {fact.kernel}, bandwidth {', '.join(widths)}"
    return Line("Detector", text)


@word.register
def _(fact: ThresholdUsed) -> Line:
    if fact.seed is None:
        return Line("Threshold", f"{significant(fact.value)}, given")
    signs = "random signs"
    if fact.unit is not None:
        signs += f" per {fact.unit}"
    text = f"{significant(fact.value)}, from baseline replays with {signs}, seed {fact.seed}"
    return Line("Threshold", text)


@word.register
def _(fact: ChangeEstimand) -> Line:
    return Line("Estimand", f"when the mean effect, {fact.term}, changes for some covariate values")


@word.register
def _(fact: ChangeAssumption) -> Line:
    parts = ["no change in the baseline"]
    if fact.need_steady_periods:
        parts.append("periods no smaller than the baseline's")
    return Line("Assumes", ", ".join([*parts, word(fact.models).text]))
