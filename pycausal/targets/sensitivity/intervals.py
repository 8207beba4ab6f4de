"""Bounds at a confounder's strength, and a confidence interval for the effect between them.

Imbens and Manski, "Confidence intervals for partially identified parameters". With the
bounds Δ apart, and the larger of their errors σ, each has its limit at the critical value c where

    P(-c < T < c + Δ / σ) = level.

So c is two-sided with no confounder, and becomes one-sided as the bounds part.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pycausal._types import Floats
from pycausal.inference import biased
from pycausal.inference.uncertainty import Confidence, studentised

HALVINGS = 22  # which give a share to six digits
_LARGEST_SHARE = 1 - 1e-9
_FAR_APART = 1e6  # standard errors, at which c is one-sided
_LEAST_CRITICAL = 1e-6  # at a level below a half, c could fall past 0


class Bounds(NamedTuple):
    bound_low: float
    bound_high: float
    conf_low: float
    conf_high: float


class Interval(NamedTuple):
    interval_low: float
    interval_high: float


def strength_of(outcome_share: Floats | float, treatment_share: Floats | float) -> Floats:
    """s = √(c_y c_d / (1 - c_d))."""
    treatment_share = np.minimum(treatment_share, _LARGEST_SHARE)
    return np.asarray(np.sqrt(outcome_share * treatment_share / (1 - treatment_share)))


@dataclass(frozen=True)
class Intervals:
    """`limits` takes a strength and a normal critical value. At strength 0 they are the fit's."""

    limits: Callable[[float, float], Bounds]
    confidence: Confidence
    is_ratio: bool = False
    _by_share: dict[float, Floats] = field(default_factory=dict, init=False)

    def at(self, strength: float) -> Interval:
        """It holds the interval of every weaker confounder.

        Errors change with the strength, so the formula alone does not ensure that. The shares are
        halved down to this strength, and each interval is kept between those of its two neighbours.
        """
        inner = self._at_share(0.0)
        if not strength:
            return Interval(*inner.tolist())
        low, high = 0.0, 1.0
        outer = _between(self._at_share(high), inner, np.array([-np.inf, np.inf]))
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            ends = _between(self._at_share(middle), inner, outer)
            if strength == strength_of(middle, middle):
                return Interval(*ends.tolist())
            if strength < strength_of(middle, middle):
                high, outer = middle, ends
            else:
                low, inner = middle, ends
        return Interval(*outer.tolist())

    def _at_share(self, share: float) -> Floats:
        """The formula's interval at this share, of the outcome and of the treatment alike."""
        if share not in self._by_share:
            strength = float(strength_of(share, share))
            found = self.limits(strength, self.confidence.normal)
            ends = [found.conf_low, found.conf_high]
            if strength:
                found = self.limits(strength, self._critical(found))
                ends = [min(found), max(found)]
            self._by_share[share] = np.array(ends)
        return self._by_share[share]

    def _critical(self, two_sided: Bounds) -> float:
        """c as a normal value. A bound's error is taken from its two-sided limit."""
        critical = np.array(self.confidence.critical)
        with np.errstate(divide="ignore", invalid="ignore"):
            low, high, below, above = np.log(two_sided) if self.is_ratio else np.array(two_sided)
            std_error = np.maximum(low - below, above - high) / critical
            shift = np.fmin(studentised((high - low) / 2, std_error), _FAR_APART)
        # About the bounds' middle, the effect is a bias of at most Δ / 2.
        student = biased.margin(critical, shift, np.ones(()), self.confidence.df) - shift
        return max(float(self.confidence.narrow(student)), _LEAST_CRITICAL)


def _between(ends: Floats, inner: Floats, outer: Floats) -> Floats:
    return np.clip(ends, [outer[0], inner[1]], [inner[0], outer[1]])
