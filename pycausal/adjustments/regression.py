"""Outcome regression: predict every row's outcome under each treatment, and average."""

from collections.abc import Callable
from dataclasses import replace

from pycausal._errors import PycausalError
from pycausal.adjustments.base import OUTCOME_OPTIONS, Adjustment, Assumption, plug_in_needs_refits
from pycausal.adjustments.rows import AdjustedBaseline, AdjustedDoses, AdjustedRows, Outcome
from pycausal.inference.first_stage import Tracked
from pycausal.models import learners
from pycausal.models.dose_outcome import fit_dose_outcome
from pycausal.models.setup import ModelSetup
from pycausal.study.log_links import LOG_LINKS
from pycausal.study.study import Study


class OutcomeRegression(Adjustment):
    name = "or"
    title = "outcome regression"
    options = OUTCOME_OPTIONS
    uses_propensity = False
    uses_outcome_terms = True
    # Nothing cancels the model's error, so it must be counted, and folds would only add to it.
    cross_fits_learners = False

    @property
    def _setup(self) -> ModelSetup:
        return ModelSetup(
            self.models, self.cross_fits_learners, track_kernel_error=self.bootstrap != "refit"
        )

    def assumption(self, distribution: bool = False) -> Assumption:
        if learners.is_kernel(self.models.outcome_model):
            return Assumption.NO_SMOOTHING_BIAS
        if self.models.outcome_predictions is not None:
            return Assumption.GIVEN_PREDICTIONS
        return Assumption.OUTCOME_MODEL

    def needs_refits(self, study: Study) -> bool:
        learners.check_model(self.models.outcome_model, "outcome_model", ("glm", *LOG_LINKS))
        return plug_in_needs_refits(self, self.models.outcome_model, study)

    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        population = self.population(study)
        if population.is_overlap:
            raise PycausalError("The ATO is defined by the propensity. Use a dr_* or ipw_* method.")
        return AdjustedRows(
            population=population,
            target=Tracked(population.members(study)),
            outcome=fit_outcome(study, replace(self._setup, focal=population.focal)),
        )

    def adjust_doses(self, study: Study) -> AdjustedDoses:
        if learners.is_parametric(self.models.outcome_model):
            because = "a parametric dose-response model is fitted on all rows"
            self.models.refuse("folds", because=because)
        outcome = fit_dose_outcome(study, self._setup, is_smoothed=False, hc3=self.small_sample)
        return AdjustedDoses(outcome=outcome)

    def adjust_baseline(self, study: Study) -> AdjustedBaseline:
        """Nothing is fitted ahead: the detector's kernel fits in each arm are the regressions."""
        return AdjustedBaseline()
