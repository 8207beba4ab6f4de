"""What an outcome model with a log link asks of a study, and what `offset()` means without one.

An offset is encoded as any other column. Only the design of a log-link outcome model sets it
apart, with a coefficient of 1. Every other model adjusts for it as an ordinary term.
"""

from collections.abc import Mapping

import numpy as np

from pycausal._errors import DataError, PycausalError, warn
from pycausal._types import Floats, Model
from pycausal.study.formula import Terms
from pycausal.study.plan import Plan, Request
from pycausal.study.study import Study

LOG_LINKS = ("poisson", "gamma")

# Exposures would differ by a factor of 500 million if their logarithms spanned more than this.
_WIDEST_OFFSET = 20


def has_log_link(model: Model) -> bool:
    return isinstance(model, str) and model in LOG_LINKS


def check_models(request: Request) -> None:
    """Refuse a log link where it cannot serve."""
    models = request.models
    if has_log_link(models.propensity_model):
        remedy = "Leave propensity_model out for a logit"
        if request.needs.treatment_is_dose:
            remedy = 'For a skewed, positive dose, use propensity_model="lognormal"'
        raise PycausalError(
            f"propensity_model={models.propensity_model!r} is not a model of the treatment: it "
            f"serves only as outcome_model. {remedy}."
        )
    if has_log_link(models.outcome_model) and request.needs.outcome_is_distribution:
        raise PycausalError(
            f"outcome_model={models.outcome_model!r} models only the outcome's mean, and an L1 "
            'distance needs its whole distribution. Use outcome_model="forest", or dr_mean.'
        )


def check_outcome(study: Study, model: Model) -> None:
    if not has_log_link(model):
        return
    y, name = study.y, study.outcome_name
    if y.min() < 0:
        raise DataError(
            f"outcome_model={model!r} cannot fit a negative outcome, and {name!r} is negative in "
            f"{np.sum(y < 0):,} of {study.n:,} rows, down to {y.min():g}. Recode any that mark a "
            'gap as missing, or use outcome_model="glm".'
        )
    if model == "gamma" and y.min() == 0:
        raise DataError(
            f"outcome_model='gamma' needs a positive outcome, and {name!r} is 0 in "
            f'{np.sum(y == 0):,} of {study.n:,} rows. Use outcome_model="poisson", which takes '
            "zeros and does not need counts."
        )


def warn_of_offsets(study: Study, plan: Plan) -> None:
    if not any(part.has_offset for part in plan.parts):
        return
    _warn_if_ordinary(plan)
    if study.dose_basis is not None:
        _warn_if_unlogged(study.dose_basis.offset(study.treatment))
    for design in study.outcome_designs:
        _warn_if_unlogged(design.offset_or_zeros())


def _warn_if_ordinary(plan: Plan) -> None:
    """Say so if an offset is written, and the outcome model does not take it as one."""
    if not has_log_link(plan.request.models.outcome_model):
        warn(
            "No model here has a log link, so offset() is adjusted for as an ordinary term, with "
            "no fixed coefficient, and the outcome is not made a rate. For an exposure, use "
            'outcome_model="poisson" in a method such as dr_mean. To keep this fit, write the '
            "term without offset()."
        )
    elif not all(terms.has_offset for terms in _outcome_terms(plan)):
        warn(
            "offset() is missing from terms of the outcome model, which then has no exposure. "
            "Write it in outcome_formula, for every arm, or among the covariates if there is no "
            "outcome_formula."
        )


def _outcome_terms(plan: Plan) -> list[Terms]:
    if isinstance(plan.outcome, Mapping):
        return list(plan.outcome.values())
    return [plan.outcome or plan.covariates]


def _warn_if_unlogged(offset: Floats) -> None:
    if np.ptp(offset) > _WIDEST_OFFSET:
        warn(
            f"The offset runs from {offset.min():.3g} to {offset.max():.3g}, and its exponential "
            "multiplies the mean, so a few rows decide the fit. For an exposure t, write "
            "offset(log(t)), not offset(t)."
        )
