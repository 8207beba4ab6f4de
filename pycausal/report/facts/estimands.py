"""Estimands and assumptions, in words."""

from pycausal.adjustments.base import Assumption
from pycausal.report.facts.line import Line, word
from pycausal.study.population import Population
from pycausal.study.study import Arms
from pycausal.targets.curves.cate import CateEstimand
from pycausal.targets.curves.dose import DoseEstimand
from pycausal.targets.l1.facts import DistanceEstimand
from pycausal.targets.mean.analysis import MeanEstimand
from pycausal.targets.quantile.analysis import QuantileEstimand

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
    effect = "mean effect" if fact.scale == "difference" else _SCALES[fact.scale]
    text = f"{effect} among rows with each value of {', '.join(fact.by)}"
    if fact.population.estimand != "ATE":
        text = f"{fact.population.estimand}: {text}, in {_who(fact.population, fact.arms)}"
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
