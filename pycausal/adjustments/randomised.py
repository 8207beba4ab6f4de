"""No adjustment: the treatment was assigned at random, so each arm stands for everyone."""

from collections.abc import Callable

from pycausal.adjustments.base import Adjustment, Assumption
from pycausal.adjustments.rows import AdjustedRows, Outcome
from pycausal.balancing.weighting import by_arm_size
from pycausal.models.setup import ModelSetup
from pycausal.study.population import Population
from pycausal.study.study import Study


class Randomised(Adjustment):
    name = "rct"
    title = "randomised comparison"
    options = frozenset()
    uses_propensity = False
    uses_outcome_terms = False

    def assumption(self, distribution: bool = False) -> Assumption:
        return Assumption.RANDOMISED

    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        weighting = by_arm_size(study)
        return AdjustedRows(
            population=Population(), target=weighting.target, weighting=weighting, normalised=True
        )
