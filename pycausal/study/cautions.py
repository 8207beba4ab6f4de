"""Warnings about a study that can be fitted, but may not be what its author meant."""

import numpy as np

from pycausal._errors import some, warn
from pycausal._options import Options
from pycausal.reading.columns import Columns, is_categorical, levels_of
from pycausal.study.formula import Terms
from pycausal.study.study import Study

_FEW_ROWS = 10
_UNTREATED = ("control", "placebo", "untreated", "unexposed", "none", "no", "sham", "usual care")
_MISSING_CODES = (-99, -999, -9999, -99999, 999, 9999, 99999)


def warn_of_surprises(
    study: Study, covariates: Terms, columns: Columns, options: Options, target: str
) -> None:
    _missing_codes(study)
    models = {"propensity", "propensity_formula", "outcome_formula", "outcome_predictions"}
    adjusts = covariates.columns or models & options.given
    if not adjusts and options.adjustment != "rct" and target != "change":
        warn("There are no covariates, so nothing is adjusted for. Put them after a |.")
    if study.arms:
        _arms(study, options)
        _absent_levels(study, covariates, columns)
        if study.known_propensity is not None and study.cluster is None and not options.unit:
            _contradicted_propensity(study)


def _missing_codes(study: Study) -> None:
    for name, y in zip(study.outcome_names, study.outcome.T, strict=True):
        for code in {y.min(), y.max()} & set(_MISSING_CODES):
            rest = y[y != code]
            if len(rest) and np.abs(rest - code).min() > np.ptp(rest) > 0:
                warn(
                    f"{name} = {code:g} in {len(y) - len(rest):,} rows, far from every other "
                    "value. It is used as a number: if it marks a gap, recode it as missing."
                )


def _arms(study: Study, options: Options) -> None:
    arms = study.arms
    for arm, count in enumerate(np.bincount(study.treatment)):
        if count < _FEW_ROWS:
            warn(
                f"{arms.describe(arm)} has only {count} rows, too few to trust its interval. "
                "Check that the label is not a slip, or merge it with another arm."
            )
    other = arms.labels[arms.others[0]]
    by_default = options.estimand in ("ATT", "ATC") and not {"focal", "reference"} & options.given
    if by_default and str(other).casefold() in _UNTREATED:
        warn(
            f"The {options.estimand} takes {other!r} to be the treated arm, because the first "
            f"label is the reference. If it is the untreated one, pass reference={other!r}."
        )


def _absent_levels(study: Study, covariates: Terms, columns: Columns) -> None:
    count = len(study.arms)
    for name in covariates.columns:
        if name in covariates.factors or is_categorical(columns[name]):
            codes, labels = levels_of(columns[name])
            cells = np.bincount(codes * count + study.treatment, minlength=len(labels) * count)
            for arm, held in enumerate(cells.reshape(-1, count).T):
                if absent := [labels[level] for level in np.flatnonzero(held == 0)]:
                    warn(
                        f"No row with {study.arms.describe(arm)} has {name} = {some(absent)}, so "
                        "the effect there is an extrapolation. Merge levels, or drop those rows."
                    )


def _contradicted_propensity(study: Study) -> None:
    chances, share = np.asarray(study.known_propensity), study.share
    seen, expected = np.bincount(study.treatment, share), share @ chances
    gaps = (seen - expected) / np.sqrt(share**2 @ (chances * (1 - chances)))
    if gaps.max() > 4:
        arm = int(gaps.argmax())
        warn(
            f"The known propensities give {study.arms.describe(arm)} a chance of "
            f"{expected[arm]:.0%}, but it has {seen[arm]:.0%} of the rows. If they belong to "
            "another arm, give them as {arm: value}."
        )
