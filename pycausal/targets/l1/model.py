"""The working models behind each arm's density."""

from functools import partial

from pycausal.adjustments.base import Adjustment
from pycausal.study.study import Study
from pycausal.targets.distribution.arms import Fitted, fit_arms
from pycausal.targets.l1.conditional import fit_conditionals, place_outcomes
from pycausal.targets.l1.space import Space


def fit_models(
    study: Study, adjustment: Adjustment, space: Space, small_sample: bool = False
) -> Fitted:
    outcomes = place_outcomes(study, space)
    fit_outcome = partial(fit_conditionals, space, outcomes)
    return fit_arms(study, adjustment, outcomes, fit_outcome, small_sample)
