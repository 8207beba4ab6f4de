"""Warnings about a study that can be fitted, but may not be what its author meant."""

import numpy as np

from pycausal._errors import warn
from pycausal.reading.columns import Columns, has_gaps, is_categorical
from pycausal.study.missing import warn_of_dropped_rows
from pycausal.study.overlap.check import check_counterparts
from pycausal.study.plan import Plan, Request
from pycausal.study.study import Study

_FEW_ROWS = 10
_UNTREATED = ("control", "placebo", "untreated", "unexposed", "none", "no", "sham", "usual care")
_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999)
_OPTIONS_THAT_ADJUST = {
    "propensity",
    "propensity_formula",
    "outcome_formula",
    "outcome_predictions",
}
# Right propensities put an arm's share this many standard errors too high once in 30,000 fits.
_CONTRADICTION = 4


def warn_of_surprises(study: Study, plan: Plan, columns: Columns) -> None:
    """Warn, or raise an `OverlapError` if the data cannot show the effect at all."""
    request = plan.request
    warn_of_dropped_rows(study.sample, plan)
    _missing_codes(study)
    adjusts = plan.covariates.columns or _OPTIONS_THAT_ADJUST & request.models.given
    if request.needs.expects_covariates and not adjusts:
        warn("There are no covariates, so nothing is adjusted for. Put them after a |.")
    if study.arms:
        _small_arms(study)
        _untreated_as_treated(study, request)
    # A factor whose gaps a term fills has its levels checked in that term.
    filled = {name: c.cat.codes for name, c in columns.items() if is_categorical(c) and has_gaps(c)}
    check_counterparts(study, plan, columns | filled)
    rows_are_independent = study.cluster is None and request.data.unit is None
    if study.arms and study.known_propensity is not None and rows_are_independent:
        _contradicted_propensity(study)


def _missing_codes(study: Study) -> None:
    outcomes = study.outcome if study.observed is None else study.outcome[study.observed]
    for name, y in zip(study.outcome_names, outcomes.T, strict=True):
        for code in {y.min(), y.max()} & set(_MISSING_CODES):
            rest = y[y != code]
            if len(rest) and np.abs(rest - code).min() > np.ptp(rest) > 0:
                warn(
                    f"{name} = {code:g} in {len(y) - len(rest):,} rows, far from every other "
                    "value. It is used as a number: if it marks a gap, recode it as missing."
                )


def _small_arms(study: Study) -> None:
    for arm, count in enumerate(np.bincount(study.treatment, study.observed).astype(int)):
        if count < _FEW_ROWS:
            warn(
                f"{study.arms.describe(arm)} has only {count} rows, too few to trust its interval. "
                "Check that the label is not a slip, or merge it with another arm."
            )


def _untreated_as_treated(study: Study, request: Request) -> None:
    estimand = request.estimand.estimand
    arms_were_named = "focal" in request.estimand.given or "reference" in request.data.given
    if estimand not in ("ATT", "ATC") or arms_were_named:
        return
    treated = study.arms.labels[study.arms.others[0]]
    if str(treated).casefold() in _UNTREATED:
        warn(
            f"The {estimand} takes {treated!r} to be the treated arm, because the first "
            f"label is the reference. If it is the untreated one, pass reference={treated!r}."
        )


def _contradicted_propensity(study: Study) -> None:
    propensity, share = np.asarray(study.known_propensity), study.share
    seen = np.bincount(study.treatment, share)
    expected = share @ propensity
    std_error = np.sqrt(share**2 @ (propensity * (1 - propensity)))
    excess = (seen - expected) / std_error
    if excess.max() > _CONTRADICTION:
        arm = int(excess.argmax())
        warn(
            f"The known propensities give {study.arms.describe(arm)} a chance of "
            f"{expected[arm]:.0%}, but it has {seen[arm]:.0%} of the rows. If they belong to "
            "another arm, give them as {arm: value}."
        )
