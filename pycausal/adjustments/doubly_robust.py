"""Doubly robust: an outcome model's predictions, plus its residuals weighted by 1 / propensity.

If the outcome model is right, the residuals have mean 0 under any weights. If the propensity is
right, the weighted residuals estimate the outcome model's bias, and remove it. The error that is
left is the product of the two models' errors, so flexible models need only to be cross-fitted.
"""

from collections.abc import Callable

import numpy as np

from pycausal.adjustments import base
from pycausal.adjustments.base import OUTCOME_OPTIONS, PROPENSITY_OPTIONS, Adjustment, Assumption
from pycausal.adjustments.rows import AdjustedBaseline, AdjustedDoses, AdjustedRows, Outcome
from pycausal.balancing.dose import stabilised_weights
from pycausal.models import learners
from pycausal.models.dose_outcome import fit_dose_outcome
from pycausal.models.outcome import ArmRegressions, predict_means
from pycausal.models.setup import ModelSetup
from pycausal.study.later_rows import outcome_role
from pycausal.study.study import Study


class DoublyRobust(Adjustment):
    name = "dr"
    title = "doubly robust"
    options = PROPENSITY_OPTIONS | OUTCOME_OPTIONS
    uses_propensity = True
    uses_outcome_terms = True

    def assumption(self, distribution: bool = False) -> Assumption:
        if self.models.propensity is not None:
            return Assumption.GIVEN_PROPENSITIES
        return Assumption.EITHER_MODEL

    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        population = self.population(study)
        setup = ModelSetup(self.models, focal=population.focal)
        is_learner = not learners.is_parametric(self.models.propensity_model)
        weighting = base.propensity_weights(study, setup, population, augment_target=is_learner)
        return AdjustedRows(
            population=population,
            target=weighting.target,
            weighting=weighting,
            outcome=fit_outcome(study, setup),
        )

    def adjust_doses(self, study: Study) -> AdjustedDoses:
        setup = ModelSetup(self.models)
        if learners.is_parametric(self.models.outcome_model):
            base.refuse_folds_of_parametric_dose_model(study, self.models)
        weights = stabilised_weights(study, setup)
        outcome = fit_dose_outcome(study, setup, is_smoothed=True)
        return AdjustedDoses(weights=weights, outcome=outcome)

    def adjust_baseline(self, study: Study) -> AdjustedBaseline:
        setup = ModelSetup(self.models)
        weighted = base.baseline_propensity(study, setup)
        means = predict_means(study, setup)
        predictors = dict(weighted.predictors)
        if study.known_predictions is None:
            by_arm = ArmRegressions.of(study, setup).predictors(study.y, study.is_binary)
            predictors.update({outcome_role(arm): each for arm, each in enumerate(by_arm)})
        return AdjustedBaseline(
            propensity=weighted.propensity,
            predictions=np.column_stack([arm.values for arm in means.by_arm]),
            predictors=predictors,
            facts=(*weighted.facts, means.fact),
        )
