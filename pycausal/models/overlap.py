"""Whether the rows of the target population have counterparts in every arm."""

import numpy as np

from pycausal._errors import OverlapError, warn
from pycausal._types import Floats
from pycausal.study.population import Population
from pycausal.study.study import Study

# A propensity below this is extreme: its row stands for more than 100 others.
_EXTREME = 0.01
# Below these a row has no counterpart. A logit sends separated rows to about 1e-11, and a learner
# gets nowhere near that.
_SEPARATED_IN_A_MODEL = 1e-8
_SEPARATED_IN_A_LEARNER = 1e-3


def propensity_range(propensity: Floats) -> tuple[float, float]:
    """The range of the second arm's propensity or, with more arms, of them all."""
    if propensity.shape[1] == 2:
        propensity = propensity[:, 1]
    return float(propensity.min()), float(propensity.max())


def describe_range(low: float, high: float) -> str:
    if high - low < 1e-9:
        return f"{low:.3g}"
    return f"{low:.3g} to {high:.3g}"


def check_overlap(
    study: Study, propensity: Floats, population: Population, clip: float, parametric: bool
) -> None:
    """Stop if the covariates all but fix the arm; warn if some rows of the target stand alone."""
    arm_shares = np.bincount(study.treatment, study.share)
    needed = propensity
    if population.focal is not None:
        # Only the focal arm's rows need counterparts, and only in the other arms.
        needed = np.delete(propensity[study.treatment == population.focal], population.focal, 1)
        arm_shares = np.delete(arm_shares, population.focal)
    smallest = needed.min(axis=1)
    _refuse_separation(study, smallest, clip, parametric)
    if population.is_overlap:
        return

    # In a rare arm every propensity is small, and that alone is no fault.
    limit = np.minimum(_EXTREME, arm_shares / 10)
    is_extreme = needed < limit
    if is_extreme.any():
        found = (
            f"Overlap is poor: {np.count_nonzero(is_extreme.any(axis=1)):,} of {len(smallest):,} "
            f"rows have a propensity below {limit[is_extreme.any(axis=0)].max():.2g}"
        )
    elif smallest.min() < clip:
        found = f"Overlap is limited: {np.count_nonzero(smallest < clip):,} rows were clipped"
    else:
        return
    low, high = propensity_range(propensity)
    warn(
        f"{found} (the range is {describe_range(low, high)}). The estimate leans on a few rows "
        f"or on the models there, and its interval may be too narrow. {_remedy(population, clip)}"
    )


def _refuse_separation(study: Study, smallest: Floats, clip: float, parametric: bool) -> None:
    if parametric:
        alone = np.mean(smallest < _SEPARATED_IN_A_MODEL)
        divides_by_zero = False
    else:
        alone = np.mean(smallest < _SEPARATED_IN_A_LEARNER)
        divides_by_zero = not clip and smallest.min() == 0
    if alone > 0.5 or divides_by_zero:
        raise OverlapError(
            f"The covariates predict {study.arms.name!r} almost perfectly in {alone:.0%} of the "
            "rows, so those rows have no counterpart in another arm. Remove the covariate that "
            "decides the treatment, or keep only the rows where every arm occurs."
        )


def _remedy(population: Population, clip: float) -> str:
    clipping, estimands = "set clip=", '"ATT" or "ATO"'
    if clip:
        clipping = "change clip="
    if population.focal is not None:
        estimands = '"ATO"'
    return (
        f"Restrict the data to where the arms overlap, {clipping}, or for a mean effect use "
        f"estimand={estimands}."
    )
