"""Intervals for risks, and for two risks compared, that hold with few events or none.

Each risk gets Wilson's score interval at its effective size. Two are combined by recovering their
variances from those limits: Newcombe, "Interval estimation for the difference between independent
proportions", and Zou and Donner, "Construction of confidence limits about effect measures".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pycausal._errors import has_warned, warn
from pycausal._types import Floats
from pycausal.inference.uncertainty import LARGEST_STATISTIC

# A design effect counts for as many events as it was estimated from, and its default for this
# many: as Agresti and Coull add two events to a risk, for the same reason.
_PRIOR_EVENTS = 2.0
# A logistic model of no events only comes near to 0, and a risk this near is taken to be there.
SEPARATED = 1e-9


class Limits(NamedTuple):
    estimate: float
    low: float
    high: float


def warn_of_impossible_risks(risks: Floats, where: Callable[[int], str], is_clipped: bool) -> None:
    """Name the estimate that is farthest outside [0, 1], if any. `where` describes each place."""
    excess = np.nan_to_num(np.maximum(-risks, risks - 1))
    place = int(excess.argmax())
    if excess[place] <= SEPARATED or has_warned("An estimated risk left"):
        return
    found = f"{risks[place]:.2g}" if risks[place] < 0 else f"1 + {excess[place]:.2g}"
    if is_clipped:
        found += f", and is taken as {np.clip(risks[place], 0, 1):.0f}"
    warn(
        f"An estimated risk left [0, 1]: where {where(place)} it is {found}. Large weights or very "
        "few events can do that, and effects that use it are unreliable. Keep the rows that "
        "overlap with subset=, or compare with or_* and its default logit."
    )


def effective_sizes(
    risk: Floats, variance: Floats, size: Floats, rows: Floats, events: Floats
) -> Floats:
    """For each arm, the number of independent rows that would estimate its risk as precisely.

    `size` is that number by the weights alone. It is divided by a design effect, which is the
    estimated `variance` over the binomial one. With few `events` that estimate says little, so it
    is drawn towards 1, or towards the arms' common design effect if that is larger.
    """
    binomial = risk * (1 - risk) / size * rows / np.maximum(rows - 1, 1)
    events = np.where(binomial > 0, events, 0)
    evidence = events * variance / np.where(binomial > 0, binomial, 1)
    common = (evidence.sum(axis=0) + _PRIOR_EVENTS) / (events.sum(axis=0) + _PRIOR_EVENTS)
    design_effect = (evidence + _PRIOR_EVENTS * np.maximum(common, 1)) / (events + _PRIOR_EVENTS)
    return size / design_effect


def adjusted_variance(risk: Floats, size: Floats) -> Floats:
    """Agresti and Coull's: the binomial variance with one event and one non-event added."""
    shrunk = (risk * size + 1) / (size + 2)
    return shrunk * (1 - shrunk) / (size + 2)


def wilson(risk: Floats, size: Floats, critical: Floats | float) -> tuple[Floats, Floats]:
    """The two values p at which |risk - p| = critical √(p (1 - p) / size)."""
    pull = critical**2 / size
    margin = np.sqrt(pull * risk * (1 - risk) + pull**2 / 4)
    # Each root is written so that it is exactly 0 or 1 where the risk is.
    low = risk**2 / (risk + pull / 2 + margin)
    high = 1 - (1 - risk) ** 2 / (1 - risk + pull / 2 + margin)
    return low, high


def difference_limits(first: Limits, second: Limits, correlation: float) -> tuple[float, float]:
    def margin(one: float, other: float) -> float:
        return float(np.sqrt(max(one**2 + other**2 - 2 * correlation * one * other, 0)))

    difference = first.estimate - second.estimate
    below = margin(first.estimate - first.low, second.high - second.estimate)
    above = margin(first.high - first.estimate, second.estimate - second.low)
    return max(difference - below, -1.0), min(difference + above, 1.0)


def ratio_limits(first: Limits, second: Limits, correlation: float) -> tuple[float, float]:
    """The values R at which the limits of first - R second reach 0, as in Fieller's theorem."""
    return _lowest_ratio(first, second, correlation), 1 / _lowest_ratio(second, first, correlation)


def _lowest_ratio(top: Limits, bottom: Limits, correlation: float) -> float:
    """The smaller positive root of square R² - 2 middle R + constant."""
    below, above = top.estimate - top.low, bottom.high - bottom.estimate
    square = bottom.estimate**2 - above**2
    middle = top.estimate * bottom.estimate - correlation * below * above
    constant = top.estimate**2 - below**2
    return float(constant / (middle + np.sqrt(max(middle**2 - square * constant, 0))))


def statistic_by_inversion(limits: Callable[[float], tuple[float, float]], null: float) -> float:
    """The normal critical value at which the interval `limits(critical)` just reaches `null`."""
    from scipy import optimize

    def clearance(critical: float) -> float:
        low, high = limits(critical)
        return max(low - null, null - high)

    smallest = 1e-9
    if clearance(smallest) <= 0:
        return 0.0
    if clearance(LARGEST_STATISTIC) >= 0:
        return LARGEST_STATISTIC
    return float(optimize.brentq(clearance, smallest, LARGEST_STATISTIC, xtol=1e-12))
