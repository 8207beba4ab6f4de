"""Covariate balancing: weights under which the covariates' means match the population's.

Lee, Ma and de Luna, "Covariate balancing for causal inference on categorical and continuous
treatments". `balance=` chooses how the weights are found.
"""

from collections.abc import Callable
from functools import partial

from pycausal._checks import check_choice
from pycausal._errors import PycausalError, warn
from pycausal.adjustments import base
from pycausal.adjustments.base import PROPENSITY_OPTIONS, Adjustment, Assumption
from pycausal.adjustments.rows import AdjustedDoses, AdjustedRows, Outcome
from pycausal.balancing.arms import linear_weights, tilted_weights
from pycausal.balancing.dose import default_half_width, stabilised_weights, tilted_dose_weights
from pycausal.balancing.dose_gmm import gmm_dose_weights
from pycausal.balancing.dose_linear import linear_dose_weights
from pycausal.balancing.gmm import gmm_weights
from pycausal.balancing.weighting import Weighting
from pycausal.models import learners
from pycausal.models.dose_density import FAMILIES, DoseWeights
from pycausal.models.dose_masses import in_two_parts
from pycausal.models.setup import ModelSetup
from pycausal.study.population import Population
from pycausal.study.study import Study


class CovariateBalancing(Adjustment):
    name = "cb"
    title = "covariate balancing"
    options = PROPENSITY_OPTIONS | {"outcome_formula", "normalize", "balance"}
    uses_propensity = True
    uses_outcome_terms = True

    def assumption(self, distribution: bool = False) -> Assumption:
        if self.models.propensity is not None:
            return Assumption.GIVEN_PROPENSITIES
        if distribution:
            # Balanced means of the terms do not balance the outcome's whole distribution.
            return Assumption.WEIGHTS_FOLLOW_PROPENSITY
        if self.weights.balance in ("exact", "linear"):
            return Assumption.PROPENSITY_OR_SPANNING_TERMS
        return Assumption.PROPENSITY_OR_RICH_MODEL

    @property
    def can_clip(self) -> bool:
        return self.weights.balance == "exact"

    def adjust_arms(
        self, study: Study, fit_outcome: Callable[[Study, ModelSetup], Outcome]
    ) -> AdjustedRows[Outcome]:
        population = self.population(study)
        if self.weights.balance == "exact":
            weighting = self._tilt_propensity(study, population)
        else:
            weighting = self._fit_own_propensity(study, population)
        return AdjustedRows(
            population=population,
            target=weighting.target,
            weighting=weighting,
            normalised=self.weights.normalize,
        )

    def _tilt_propensity(self, study: Study, population: Population) -> Weighting:
        is_learner = not learners.is_parametric(self.models.propensity_model)
        if is_learner and self.bootstrap != "refit":
            warn(
                "The error of a flexible propensity model is left out. The interval is too wide "
                "unless the balanced terms predict the outcome; dr_* allows for that error."
            )
        setup = ModelSetup(self.models)
        start = base.propensity_weights(study, setup, population, augment_target=is_learner)
        return tilted_weights(study, start, population)

    def _fit_own_propensity(self, study: Study, population: Population) -> Weighting:
        kind, models = self.weights.balance, self.models
        if kind == "gmm_printed":
            raise PycausalError(
                'balance="gmm_printed" is for a dose. For arms, use "gmm" or "cue".'
            )
        because = f'balance="{kind}" fits its own propensity model'
        models.refuse("propensity", "clip", "folds", because=because)
        if learners.name_of(models.propensity_model) != "glm":
            models.refuse("propensity_model", because=because)
        if population.is_overlap:
            raise PycausalError('The ATO needs balance="exact".')
        if kind != "linear":
            remedy = 'Use balance="exact", or take logs of skewed covariates.'
            return base.checked_weights(gmm_weights(study, kind, population), remedy)
        if population.focal is not None:
            raise PycausalError(
                f'balance="linear" is for the ATE. The {population.estimand} takes "exact".'
            )
        because = "the linear propensity uses the terms of outcome_formula"
        models.refuse("propensity_formula", because=because)
        return linear_weights(study)

    def adjust_doses(self, study: Study) -> AdjustedDoses:
        kind = self.weights.balance
        check_choice("For a dose, balance", kind, ("exact", "gmm", "gmm_printed", "linear"))
        if not kind.startswith("gmm") and not self.weights.normalize:
            because = f'the weights of balance="{kind}" are normalised at every dose'
            self.weights.refuse("normalize", because=because)
        if kind == "exact":
            return AdjustedDoses(weights=self._tilt_dose_model(study), balance_at_each_dose=True)
        weights = self._fit_own_dose_model(study)
        return AdjustedDoses(weights=weights, normalised=self.weights.normalize)

    def _tilt_dose_model(self, study: Study) -> DoseWeights:
        because = 'balance="exact" balances within the curve\'s own window'
        self.weights.refuse("balance_bandwidth", because=because)
        base.refuse_folds_of_parametric_dose_model(study, self.models)
        return tilted_dose_weights(study, stabilised_weights(study, ModelSetup(self.models)))

    def _fit_own_dose_model(self, study: Study) -> DoseWeights:
        kind, models = self.weights.balance, self.models
        because = f'balance="{kind}" fits its own dose model'
        models.refuse("propensity", "clip", "folds", because=because)
        half_width = self.weights.balance_bandwidth or default_half_width(study)
        if kind == "linear":
            because = "the linear model uses outcome_formula"
            models.refuse("propensity_model", "propensity_formula", because=because)
            return linear_dose_weights(study, half_width)
        if not learners.is_parametric(models.propensity_model):
            raise PycausalError(
                f'balance="{kind}" needs propensity_model="glm", "normal", "lognormal" or "beta".'
            )
        learners.check_model(models.propensity_model, "propensity_model", FAMILIES)
        fit = partial(gmm_dose_weights, models.propensity_model, half_width, kind == "gmm_printed")
        return in_two_parts(study, ModelSetup(models), fit)
