"""Which checks a study gets, and whether they may stop the fit."""

from pycausal.reading.columns import Columns
from pycausal.study.overlap.doses import check_doses
from pycausal.study.overlap.gaps import check_gaps
from pycausal.study.overlap.levels import check_levels
from pycausal.study.overlap.scope import Scope
from pycausal.study.plan import Plan
from pycausal.study.population import Population
from pycausal.study.study import Study


def check_counterparts(study: Study, plan: Plan, columns: Columns) -> None:
    """Raise or warn if rows of the target population have none like them in another treatment."""
    request = plan.request
    if not request.needs.takes_covariates:
        return
    chances_are_known = study.known_propensity is not None
    if not study.arms:
        if not chances_are_known:
            check_doses(study)
        return

    only_warns = (
        chances_are_known  # the design vouches for overlap
        or study.pooled_design is not None  # the user has said how to extrapolate
        or study.site is not None  # sites that lack an arm are left out later
        or request.data.time is not None  # a detector compares periods, and estimates no effect
    )
    scope = Scope(
        study,
        Population.of(study.arms, request.estimand),
        may_refuse=not only_warns,
        is_clipped="clip" in request.models.given and bool(request.models.clip),
        takes_estimand=request.data.time is None,
    )
    check_levels(scope, plan, columns)
    if not chances_are_known:
        check_gaps(scope)
