"""Working models, in words."""

from pycausal.adjustments.base import Repeats
from pycausal.models import learners
from pycausal.models.distribution.regression import ArmTerms, DistributionFit
from pycausal.models.distribution.scores import Aspect
from pycausal.models.facts import (
    KNOWN,
    DoseDensityFit,
    DoseMassesFit,
    DoseOutcomeFit,
    ModelUsed,
    OutcomeFit,
    PropensityFit,
)
from pycausal.models.overlap import describe_range
from pycausal.report.facts.line import Line, word
from pycausal.targets.distribution.conditional import KernelOutcomeFit
from pycausal.targets.l1.facts import LocationFit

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
    if fact.bins:
        text += f" on {fact.bins} bins"
    if fact.spread_varies:
        text += ", with a spread that varies"
    return Line("Dose model", text + _folds(fact.model))


@word.register
def _(fact: DoseMassesFit) -> Line:
    return Line("Mass model", model_name(fact.model) + _folds(fact.model))


@word.register
def _(fact: DoseOutcomeFit) -> Line:
    if fact.terms is None:
        return Line("Outcome", model_name(fact.model) + _folds(fact.model))
    text, shape = f"{model_name(fact.model)}, {fact.terms} terms", fact.shape
    if shape is not None and shape.knots:
        spline = "a broken line" if shape.is_broken else "a natural spline"
        text += f", with {spline} in the dose on {len(shape.knots)} knots"
    return Line("Outcome", text)
