"""What an adjustment makes of a study: adjusted rows, from which any target can be estimated."""

from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from pycausal._types import Fact, Floats
from pycausal.balancing.weighting import Weighting
from pycausal.inference.first_stage import Tracked
from pycausal.models.dose_density import DoseWeights
from pycausal.models.dose_outcome import DoseOutcome
from pycausal.models.predictors import Predictor
from pycausal.study.population import Population


class OutcomeModel(Protocol):
    """A fitted model of whatever the target needs of the outcome: its mean, or its density."""

    @property
    def fact(self) -> Fact: ...

    @property
    def is_fitted_to_own_rows(self) -> bool:
        """Is it a parametric model with no folds, so that its rows have leverage?"""


Outcome = TypeVar("Outcome", bound=OutcomeModel)


@dataclass(frozen=True)
class AdjustedRows(Generic[Outcome]):
    """Weights, an outcome model, or both. Each knows how it depends on earlier fits.

    `target` is each row's weight in the `population`. If `normalised`, each arm's weights are to
    be scaled to add up to 1.
    """

    population: Population
    target: Tracked
    weighting: Weighting | None = None
    outcome: Outcome | None = None
    normalised: bool = False

    @property
    def horvitz_thompson(self) -> bool:
        """Do the weights stand alone, and unscaled?"""
        return self.outcome is None and not self.normalised

    @property
    def facts(self) -> list[Fact]:
        facts: list[Fact] = []
        if self.weighting is not None:
            facts += self.weighting.facts
        if self.outcome is not None:
            facts.append(self.outcome.fact)
        return facts


@dataclass(frozen=True)
class AdjustedDoses:
    """Stabilised weights, an outcome model, or both.

    If `normalised`, the weights are to be scaled to add up to 1 within each window of the curve.
    If `balance_at_each_dose`, the curve's local fit is to balance the covariates too.
    """

    weights: DoseWeights | None = None
    outcome: DoseOutcome | None = None
    normalised: bool = True
    balance_at_each_dose: bool = False

    @property
    def facts(self) -> list[Fact]:
        facts: list[Fact] = []
        if self.weights is not None:
            facts += self.weights.facts
        if self.outcome is not None:
            facts.append(self.outcome.fact)
        return facts


@dataclass(frozen=True)
class AdjustedBaseline:
    """A stream's baseline: its rows' own values, out of fold, and `predictors` for later rows.

    `predictors` is keyed by the roles of `study.later_rows`. Known values need none.
    """

    propensity: Floats | None = None  # a column for each arm
    predictions: Floats | None = None  # the same
    predictors: dict[str, Predictor] = field(default_factory=dict)
    facts: tuple[Fact, ...] = ()
