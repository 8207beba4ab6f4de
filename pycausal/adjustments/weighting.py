"""Inverse probability weighting: each row stands for all those like it who had other treatments."""

from collections.abc import Callable

from pycausal.adjustments import base
from pycausal.adjustments.base import PROPENSITY_OPTIONS, Adjustment, Assumption
from pycausal.adjustments.rows import AdjustedBaseline, AdjustedDoses, AdjustedRows, Outcome
from pycausal.balancing.dose import stabilised_weights
from pycausal.models import learners
from pycausal.models.setup import ModelSetup
from pycausal.study.study import Study


class InverseProbability(Adjustment):
    name = "ipw"
    title = "inverse probability weighting"
    options = PROPENSITY_OPTIONS | {"normalize"}
    uses_propensity = True
    uses_outcome_terms = False

    @property
    def _setup(self) -> ModelSetup:
        # Nothing cancels the model's error, so it must be counted.
        return ModelSetup(self.models, track_kernel_error=self.bootstrap != "refit")

    def assumption(self, distribution: bool = False) -> Assumption:
        if learners.is_kernel(self.models.propensity_model):
            return Assumption.NO_SMOOTHING_BIAS
        if self.models.propensity is not None:
            return Assumption.GIVEN_PROPENSITIES
        return Assumption.PROPENSITY_MODEL

    def needs_refits(self, study: Study) -> bool:
        return base.plug_in_needs_refits(self, self.models.propensity_model, study)

    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        population = self.population(study)
        weighting = base.propensity_weights(study, self._setup, population, augment_target=False)
        return AdjustedRows(
            population=population,
            target=weighting.target,
            weighting=weighting,
            normalised=self.weights.normalize,
        )

    def adjust_doses(self, study: Study) -> AdjustedDoses:
        base.refuse_folds_of_parametric_dose_model(study, self.models)
        return AdjustedDoses(
            weights=stabilised_weights(study, self._setup), normalised=self.weights.normalize
        )

    def adjust_baseline(self, study: Study) -> AdjustedBaseline:
        return base.baseline_propensity(study, self._setup)
