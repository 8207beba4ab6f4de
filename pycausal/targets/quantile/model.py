"""The working models behind each arm's distribution function."""

import numpy as np

from pycausal._types import Floats
from pycausal.adjustments.base import Adjustment
from pycausal.inference.design_effect import TENTHS
from pycausal.models import learners
from pycausal.models.distribution.scores import Scores, fit_scores
from pycausal.models.outcome import ArmRegressions
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.descriptive import are_point_masses
from pycausal.smoothing.order import has_ties
from pycausal.study.study import Study
from pycausal.targets.distribution.arms import Fitted, fit_arms
from pycausal.targets.distribution.conditional import (
    Conditional,
    Conditionals,
    KernelOutcomeFit,
    Outcomes,
)

# With no more values than this besides its point masses, an outcome is modelled in one part.
_FEW_VALUES = 20


def fit_models(study: Study, adjustment: Adjustment, small_sample: bool = False) -> Fitted:
    outcomes = Outcomes(np.zeros(study.n, np.intp), np.ones(study.n, bool), study.outcome)
    return fit_arms(study, adjustment, outcomes, _fit_outcome, small_sample)


def _fit_outcome(study: Study, setup: ModelSetup) -> Conditionals | Scores:
    if learners.smooths_densities(setup.options.outcome_model):
        deciles = np.unique(np.quantile(study.y, np.arange(1, TENTHS) / TENTHS))
        regressions = ArmRegressions.of(study, setup)
        smoothers = regressions.smoothers((study.outcome <= deciles).astype(float))
        fact = KernelOutcomeFit(regressions.fact(), of_indicators=True)
        return Conditionals([Conditional(smoother=each) for each in smoothers], fact)
    return fit_scores(study.outcome, ~np.isin(study.y, _point_masses(study.y)), study, setup)


def _point_masses(y: Floats) -> Floats:
    if not has_ties(y):
        return np.empty(0)
    values, counts = np.unique(y, return_counts=True)
    masses = values[are_point_masses(counts)]
    if len(values) - len(masses) <= _FEW_VALUES:
        return np.empty(0)
    return masses
