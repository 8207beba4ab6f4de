"""The joint covariance of the arms' distribution functions, each at thresholds of its own."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pycausal._ext import pieces
from pycausal._options import InferenceOptions
from pycausal._types import Floats
from pycausal.adjustments.base import Adjustment
from pycausal.inference.covariance import covariance
from pycausal.inference.influence import Block, Lookup, mean_of
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import draws_covariance, spread_between
from pycausal.study.study import Study
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.distribution.influence import Responses, arm_influence
from pycausal.targets.quantile.model import fit_models


def _indicators(fit: Fitted, arm: int, thresholds: Floats) -> Responses:
    """1(Y ≤ threshold). It depends on a row only through the two thresholds that it is between."""
    edges = np.unique(thresholds)
    bins = pieces.count_below(edges, fit.outcomes.values[:, 0])
    table = (np.r_[edges, np.inf][:, None] <= thresholds).astype(float)
    estimate = np.bincount(bins, fit.arms[arm].on_outcomes, len(table)) @ table
    return Responses(lambda weight: [Lookup(bins, weight, table)], estimate)


def from_influence(fit: Fitted, thresholds: Sequence[Floats]) -> Floats:
    splits = (fit, *fit.other_splits)
    influences: list[list[Block]] = []
    estimates = []
    for arm, own in enumerate(thresholds):
        responses = [_indicators(split, arm, own) for split in splits]
        by_split = [
            arm_influence(split, arm, g) for split, g in zip(splits, responses, strict=True)
        ]
        influences.append(mean_of(by_split) if fit.other_splits else by_split[0])
        estimates.append([each.estimate for each in responses])
    return covariance(influences, fit.sampling) + spread_between(np.hstack(estimates))


def from_refits(
    study: Study,
    adjustment: Adjustment,
    fit: Fitted,
    thresholds: Sequence[Floats],
    inference: InferenceOptions,
) -> tuple[Floats, int]:
    """The covariance, and the number of refits that succeeded."""
    draws = refit_draws(partial(_refitted, adjustment, thresholds), study, inference)
    scales = [np.full(len(own), fit.refit_scale(arm)) for arm, own in enumerate(thresholds)]
    return draws_covariance(draws * np.concatenate(scales)), len(draws)


def _refitted(adjustment: Adjustment, thresholds: Sequence[Floats], study: Study) -> Floats:
    fit = fit_models(study, adjustment)
    by_split = [
        np.concatenate(
            [_indicators(split, arm, own).estimate for arm, own in enumerate(thresholds)]
        )
        for split in (fit, *fit.other_splits)
    ]
    return np.mean(by_split, axis=0)
