"""The bandwidth that is given, or else Silverman's."""

from collections.abc import Mapping

import numpy as np

from pycausal._checks import check_choice
from pycausal._errors import PycausalError, warn
from pycausal._options import SmoothingOptions
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.design_effect import design_effect, tenths
from pycausal.smoothing.descriptive import mid_ranks, silverman, spread
from pycausal.smoothing.order import has_ties
from pycausal.study import roles
from pycausal.study.study import Study


def first_bandwidth(
    study: Study, smoothing: SmoothingOptions, values: Floats, smooth: Mask
) -> tuple[Floats, str]:
    """Arms by dimensions, and the rule. Cross-validation starts later, from Silverman's."""
    given, arms, dim = smoothing.bandwidth, len(study.arms), values.shape[1]
    if given is None or isinstance(given, str):
        check_choice("bandwidth", given or "silverman", ("silverman", "cv"))
        return np.broadcast_to(_silverman(study, values, smooth), (arms, dim)), "silverman"
    by_arm = dict.fromkeys(range(arms), given)
    if isinstance(given, Mapping):
        by_arm = roles.by_arm(given, study.arms, "bandwidth")
    rows = [np.ravel(np.asarray(by_arm[arm], dtype=float)) for arm in range(arms)]
    if any(len(row) not in (1, dim) for row in rows):
        raise PycausalError(
            f"bandwidth needs one number, or one for each of the {dim} outcomes. "
            "For each arm's own, give {arm: number}."
        )
    return np.array([row * np.ones(dim) for row in rows]), "given"


def _silverman(study: Study, values: Floats, smooth: Mask) -> Floats:
    """The rule on the smallest arm; with sites, at that arm's size in a median site."""
    dim = values.shape[1]
    counts = np.bincount(study.treatment[smooth], minlength=len(study.arms))
    has_a_spread = counts >= min(2, counts.max())
    bandwidths: list[list[float]] = []
    for arm in np.flatnonzero(counts == counts[has_a_spread].min()):  # several may tie
        rows = np.flatnonzero(smooth & (study.treatment == arm))
        size = float(counts[arm])
        if study.site is not None:
            per_site = np.bincount(study.site.codes[rows])
            size = float(np.median(per_site[per_site > 0]))
        bandwidths.append([])
        for name, column in zip(study.outcome_names, values.T, strict=True):
            y, weight, effect = column[rows], study.weight[rows], 1.0
            if study.cluster is not None:
                cluster = study.cluster[rows]
                effect = design_effect(tenths(mid_ranks(y, weight)), weight, cluster)
                y, weight = _without_copies(y, weight, cluster)
            scale = _scale(name, y, weight) or spread(column[smooth], study.weight[smooth])[0]
            scale = scale or spread(study.y, study.weight)[0]
            bandwidths[-1].append(silverman(scale, size / effect, dim))
    return np.min(bandwidths, axis=0)


def _without_copies(y: Floats, weight: Floats, cluster: Ints) -> tuple[Floats, Floats]:
    """A cluster's equal values as one row, so that copies do not move a sample quartile."""
    if not has_ties(y):
        return y, weight
    order = np.lexsort((y, cluster))
    y, cluster = y[order], cluster[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(y) != 0) | (np.diff(cluster) != 0)])
    return y[starts], np.add.reduceat(weight[order], starts)


def _scale(name: str, y: Floats, weight: Floats) -> float:
    deviation, from_quartiles = spread(y, weight)
    if from_quartiles:
        return min(deviation, from_quartiles)
    warn(
        f"Most values of {name!r} in the smallest arm are tied, so the bandwidth rests on a "
        "standard deviation and may smooth too much. Consider atoms= or bandwidth=."
    )
    return deviation
