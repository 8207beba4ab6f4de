"""Trimming: study only the rows that could well have been in every arm.

Crump, Hotz, Imbens and Mitnik, "Dealing with limited overlap in estimation of average treatment
effects". The rows kept are then a subset like any other, on which the models are fitted afresh.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from pycausal._errors import OverlapError, collect_notes
from pycausal._options import ModelOptions
from pycausal.models.propensity import unclipped_propensity
from pycausal.models.setup import ModelSetup
from pycausal.study.build import build_study
from pycausal.study.plan import Plan
from pycausal.study.study import Study


def trimmed_study(plan: Plan, frame: pd.DataFrame, models: ModelOptions) -> Study:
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
    left_out = np.zeros(len(frame), dtype=bool)
    left_out[whole.used] = ~is_kept
    study = build_study(plan, frame, trimmed=left_out).study
    sample = replace(study.sample, trimmed=int(left_out.sum()), trim=models.trim)
    return replace(study, sample=sample)
