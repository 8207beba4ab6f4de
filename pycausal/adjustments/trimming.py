"""Trimming: study only the rows that could well have been in every arm.

Crump, Hotz, Imbens and Mitnik, "Dealing with limited overlap in estimation of average treatment
effects". The rows kept are then a subset like any other, on which the models are fitted afresh.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pycausal._errors import OverlapError, collect_notes, warn
from pycausal._options import EstimandOptions, ModelOptions
from pycausal._types import Floats
from pycausal.models.propensity import unclipped_propensity
from pycausal.models.setup import ModelSetup
from pycausal.study.build import build_study
from pycausal.study.plan import Plan
from pycausal.study.population import Population
from pycausal.study.study import Study


def trimmed_study(
    plan: Plan, frame: pd.DataFrame, models: ModelOptions, estimand: EstimandOptions
) -> Study:
    """The study, less any rows that `trim` leaves out."""
    if models.trim is None:
        return build_study(plan, frame).study
    with collect_notes():  # what is still wrong among the rows kept will be said of them
        whole = build_study(plan, frame, with_cautions=False)
        propensity, _ = unclipped_propensity(whole.study, ModelSetup(models))
    is_kept = propensity.values.min(axis=1) >= models.trim
    arms = whole.study.arms
    counts = np.bincount(whole.study.treatment[is_kept], minlength=len(arms))
    if counts.min() < 2:
        raise OverlapError(
            f"trim={models.trim:g} leaves {counts.min()} rows with "
            f"{arms.describe(int(counts.argmin()))}: at best, a row's smallest propensity is "
            f'{propensity.values.min(axis=1).max():.2g}. Use a smaller trim, or estimand="ATO".'
        )
    _warn_of_needless_loss(
        whole.study, propensity.values, Population.of(arms, estimand), models.trim
    )
    left_out = np.zeros(len(frame), dtype=bool)
    left_out[whole.used] = ~is_kept
    study = build_study(plan, frame, trimmed=left_out).study
    sample = replace(study.sample, trimmed=int(left_out.sum()), trim=models.trim)
    return replace(study, sample=sample)


def _warn_of_needless_loss(
    study: Study, propensity: Floats, population: Population, trim: float
) -> None:
    """If rows of a focal arm go only for its own propensity, which no weight divides by."""
    focal = population.focal
    if focal is None:
        return
    own = propensity[study.treatment == focal]
    has_counterparts = np.delete(own, focal, axis=1).min(axis=1) >= trim
    lost = np.count_nonzero(has_counterparts & (own[:, focal] < trim))
    if lost:
        warn(
            f"trim={trim:g} left out {lost:,} of the {len(own):,} rows with "
            f"{study.arms.describe(focal)} only for being unlikely in their own arm. They have "
            f"counterparts in every other, so this changes the {population.estimand} needlessly. "
            "Leave out trim=, and drop any rows that do lack counterparts with subset=."
        )
