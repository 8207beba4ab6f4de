"""Whether the rows of the target population have counterparts in every arm."""

from enum import Enum, auto

import numpy as np

from pycausal._errors import OverlapError, has_warned, warn
from pycausal._types import Floats
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study

# A propensity below this is extreme: its row stands for more than 100 others.
_EXTREME = 0.01
# Such rows matter once they bring more than this share of the variance of an arm's mean.
_MOST_VARIANCE = 0.1
# Below these a row has no counterpart. A logit sends separated rows to about 1e-11, and a learner
# gets nowhere near that.
_SEPARATED_IN_A_MODEL = 1e-8
_SEPARATED_IN_A_LEARNER = 1e-3


class Use(Enum):
    """What the propensity is fitted for, which decides the options that can mend poor overlap."""

    EFFECT = auto()
    BALANCING_MOMENTS = auto()  # these take neither clip= nor the ATO
    DETECTOR = auto()  # it takes neither trim= nor estimand=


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
    study: Study,
    propensity: Floats,
    population: Population,
    clip: float,
    parametric: bool,
    use: Use,
    is_settled: bool = False,
) -> None:
    """Stop if the covariates all but fix the arm; warn if some rows of the target stand alone.

    The matter `is_settled` if the user has chosen to clip. The summary then counts the rows.
    """
    arms = np.arange(len(study.arms))
    arm_shares, needed = np.bincount(study.treatment, study.share), propensity
    if population.focal is not None:
        # Only the focal arm's rows need counterparts, and only in the other arms.
        arms = np.delete(arms, population.focal)
        needed = propensity[study.treatment == population.focal][:, arms]
    _refuse_separation(study, needed.min(axis=1), clip, parametric)
    if population.is_overlap or is_settled or has_warned("Overlap is poor"):
        return

    # In a rare arm every propensity is small, and that alone is no fault.
    limits = np.minimum(_EXTREME, arm_shares[arms] / 10)
    for arm, chances, limit in zip(arms.tolist(), needed.T, limits, strict=True):
        extreme = chances[chances < limit]
        if len(extreme) and _inverses(extreme) > _MOST_VARIANCE * _inverses(chances):
            lacking = arms[(needed < limits).any(axis=0)].tolist()
            warn(
                f"Overlap is poor: {len(extreme):,} of {len(chances):,} rows have a propensity "
                f"below {limit:.2g} for {study.arms.describe(arm)} (the least is "
                f"{extreme.min():.2g}). "
                "The estimate leans on a few rows or on the models there, and its interval may be "
                f"too narrow. {_remedy(study.arms, population, lacking, use)}"
            )
            return


def _inverses(chances: Floats) -> float:
    """What these rows add to the variance of the arm's mean, but for a common factor."""
    return float(np.sum(1 / np.maximum(chances, _SEPARATED_IN_A_MODEL)))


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


def _remedy(arms: Arms, population: Population, lacking: list[int], use: Use) -> str:
    clip = "Setting clip=0.05 lowers the variance, but adds bias."
    if use is Use.DETECTOR:
        return f"Keep the rows that overlap with subset=. {clip}"
    options = [population.keeping_overlap("trim=0.05")]
    if one_arm := population.one_arm_instead(arms, lacking):
        options.append(one_arm)
    if use is Use.BALANCING_MOMENTS:
        return f"To study the rows that overlap, set {' or '.join(options)}."
    return f'To study the rows that overlap, set {", ".join(options)} or estimand="ATO". {clip}'
