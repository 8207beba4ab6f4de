"""What every adjustment provides, and the steps that several share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import ClassVar, Self

from pycausal._errors import OverlapError, PycausalError, warn
from pycausal._options import EstimandOptions, ModelOptions, WeightOptions
from pycausal._types import Fact, Model
from pycausal.adjustments.rows import AdjustedBaseline, AdjustedDoses, AdjustedRows, Outcome
from pycausal.balancing.weighting import Weighting, inverse_probability
from pycausal.models import learners
from pycausal.models.overlap import Use
from pycausal.models.propensity import fit_propensity, propensity_regression
from pycausal.models.setup import ModelSetup
from pycausal.study.later_rows import PROPENSITY
from pycausal.study.population import Population
from pycausal.study.study import Study

# Beside one such weight, all the others are lost in the rounding of a sum of squares.
_LARGEST_WEIGHT = 1e8
PROPENSITY_OPTIONS = frozenset(
    {"propensity_model", "propensity_formula", "propensity", "folds", "repeats", "trim", "clip"}
)
OUTCOME_OPTIONS = frozenset(
    {"outcome_model", "outcome_formula", "outcome_predictions", "folds", "repeats"}
)


class Assumption(Fact, Enum):
    """What must be right, besides no unmeasured confounding and overlap, unless RANDOMISED."""

    RANDOMISED = auto()
    OUTCOME_MODEL = auto()
    PROPENSITY_MODEL = auto()
    EITHER_MODEL = auto()
    PROPENSITY_OR_SPANNING_TERMS = auto()
    PROPENSITY_OR_RICH_MODEL = auto()
    WEIGHTS_FOLLOW_PROPENSITY = auto()
    GIVEN_PROPENSITIES = auto()
    GIVEN_PREDICTIONS = auto()
    NO_SMOOTHING_BIAS = auto()


@dataclass(frozen=True)
class Repeats(Fact):
    count: int


@dataclass(frozen=True)
class Adjustment(ABC):
    """A way to make the arms comparable, with the user's choices for it.

    An adjustment need only provide the `adjust_*` methods of the targets that the method table
    pairs it with.
    """

    name: ClassVar[str]  # the first half of a method's name
    title: ClassVar[str]
    options: ClassVar[frozenset[str]]
    uses_propensity: ClassVar[bool]
    uses_outcome_terms: ClassVar[bool]
    cross_fits_learners: ClassVar[bool] = True  # unless the user says how many folds

    models: ModelOptions
    weights: WeightOptions
    estimand: EstimandOptions
    bootstrap: str
    small_sample: bool = False

    @abstractmethod
    def assumption(self, distribution: bool = False) -> Assumption:
        """What must hold for a mean, or for a whole distribution, to be causal."""

    @abstractmethod
    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        """`fit_outcome` is the target's own outcome model, for an adjustment that uses one."""

    def adjust_doses(self, study: Study) -> AdjustedDoses:
        raise NotImplementedError

    def adjust_baseline(self, study: Study) -> AdjustedBaseline:
        raise NotImplementedError

    def needs_refits(self, study: Study) -> bool:
        """Must the errors come from refitting the models on resampled rows?"""
        return self.bootstrap == "refit"

    @property
    def can_clip(self) -> bool:
        """Would it take clip=? A warning offers that only if so."""
        return "clip" in self.options

    def on_each_split(self) -> list[Self]:
        """The adjustment for each of `repeats`, with random numbers of its own."""
        models = self.models
        if models.repeats == 1:
            return [self]
        if not self._splits_at_random:
            models.refuse("repeats", because="no model is cross-fitted on random folds")
        seeds = models.rng("repeats").integers(2**63, size=models.repeats - 1).tolist()
        return [self, *(replace(self, models=replace(models, entropy=seed)) for seed in seeds)]

    @property
    def _splits_at_random(self) -> bool:
        models = self.models
        if models.folds is not None:
            return not isinstance(models.folds, str) and models.folds > 1
        are_parametric = map(
            learners.is_parametric, (models.propensity_model, models.outcome_model)
        )
        return self.cross_fits_learners and not all(are_parametric)

    def closing_facts(self, distribution: bool = False) -> list[Fact]:
        """What every report ends with."""
        facts: list[Fact] = [self.assumption(distribution)]
        if self.models.repeats > 1:
            facts.insert(0, Repeats(self.models.repeats))
        return facts

    def population(self, study: Study) -> Population:
        return Population.of(study.arms, self.estimand)


def propensity_weights(
    study: Study, setup: ModelSetup, population: Population, augment_target: bool
) -> Weighting:
    """Fit the propensity, and weight by its inverse."""
    propensity = fit_propensity(study, setup, population)
    weighting = inverse_probability(
        study, propensity.chances, population, (propensity.fact,), augment_target
    )
    return checked_weights(
        weighting,
        "That can happen when a small sample is split into folds. Use fewer terms or no folds, or "
        "set clip=0.01.",
    )


def checked_weights(weighting: Weighting, remedy: str) -> Weighting:
    if weighting.values.max() > _LARGEST_WEIGHT:
        raise OverlapError(
            f"A row has the weight {weighting.values.max():.0e}: the propensity model gives it "
            f"next to no chance of the arm that it is in. {remedy}"
        )
    return weighting


def baseline_propensity(study: Study, setup: ModelSetup) -> AdjustedBaseline:
    """Fit the propensity on a stream's baseline."""
    propensity = fit_propensity(study, setup, Population(), Use.DETECTOR)
    predictors = {}
    if study.known_propensity is None:
        regression = propensity_regression(study, setup)
        predictors[PROPENSITY] = regression.predictor(study.treatment, binary=True)
    return AdjustedBaseline(
        propensity=propensity.chances.values, predictors=predictors, facts=(propensity.fact,)
    )


def refuse_folds_of_parametric_dose_model(study: Study, models: ModelOptions) -> None:
    if study.known_propensity is None and learners.is_parametric(models.propensity_model):
        models.refuse("folds", because="parametric dose models are fitted on all rows")


def plug_in_needs_refits(adjustment: Adjustment, model: Model, study: Study) -> bool:
    """An estimate that rests on one learner has no valid error formula, and so needs refits."""
    has_formula = learners.is_parametric(model) or (bool(study.arms) and learners.is_kernel(model))
    if has_formula:
        return adjustment.bootstrap == "refit"
    learners.check_model(model, "The working model", ())
    method = f"{adjustment.name}_* with {learners.describe(model)}"
    if adjustment.bootstrap == "multiplier":
        raise PycausalError(
            f'{method} has no influence function to perturb. Use bootstrap="refit", or better, '
            "the dr_* method."
        )
    warn(
        f"{method} keeps the learner's bias and has no valid error formula, so the interval comes "
        "from refits and may not cover. The dr_* method is the sound choice with flexible models."
    )
    return True
