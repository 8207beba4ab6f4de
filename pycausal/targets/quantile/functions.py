"""An arm's distribution function: F(y) = Σ c 1(Y ≤ y), for the weights c of the fit."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.smoothing.order import order_of
from pycausal.targets.distribution.arms import Fitted

# A function that falls this little short of a probability has reached it.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class StepFunction:
    """At each distinct outcome in `values`: the `height` of F, and whether several rows tie there.

    Some weights may be negative. So the heights are sorted, which can only bring them nearer to the
    truth (Chernozhukov, Fernández-Val and Galichon, "Quantile and probability curves without
    crossing"), and are kept from 0 to 1. `repair` is the most that this moved a height.
    """

    values: Floats
    height: Floats
    is_tied: Floats
    mean: float
    repair: float

    @classmethod
    def of(cls, fit: Fitted, arm: int) -> "StepFunction":
        splits = (fit, *fit.other_splits)
        weight = fit.arms[arm].on_outcomes
        if fit.other_splits:
            weight = np.mean([split.arms[arm].on_outcomes for split in splits], axis=0)
        counts = weight != 0
        y, weight = _in_order(fit.outcomes.values[counts, 0], weight[counts])
        mean, is_last = float(weight @ y), np.r_[y[1:] != y[:-1], True]
        y, raw = y[is_last], np.cumsum(weight, out=weight)[is_last]
        del weight  # each of these arrays has a number for every row of the arm
        height = np.sort(raw, kind="stable")
        np.clip(height, 0, 1, out=height)
        height[-1] = 1.0
        raw -= height
        return cls(
            values=y,
            height=height,
            is_tied=~np.r_[True, is_last[:-1]][is_last],
            mean=mean,
            repair=float(max(raw.max(), -raw.min())),
        )

    def position(self, probabilities: Floats) -> Ints:
        """Of the smallest value at which F reaches each probability, or else of the largest."""
        return np.searchsorted(self.height[:-1], probabilities - _ROUNDING)

    def quantile(self, probabilities: Floats) -> Floats:
        return self.values[self.position(probabilities)]

    def mean_excesses(self) -> tuple[float, float]:
        """Of each half over the median. An end at which rows tie is a bound, and has none."""
        excess = 2 * np.diff(self.height, prepend=0) * (self.values - self.quantile(np.array(0.5)))
        downwards, upwards = -excess[excess < 0].sum(), excess[excess > 0].sum()
        return float(downwards * (not self.is_tied[0])), float(upwards * (not self.is_tied[-1]))

    def at(self, points: Floats) -> Floats:
        return np.r_[0.0, self.height][np.searchsorted(self.values, points, "right")]

    def thresholds(self, probabilities: Floats) -> Floats:
        """Where F's error is measured: at the quantile, or just below if F is nearer there.

        F has no error where it is 0 or 1, so those places are taken last.
        """
        position = self.position(probabilities)
        below = np.maximum(position - 1, 0)
        misses = [np.abs(self.height[place] - probabilities) for place in (position, below)]
        is_top = position == len(self.values) - 1
        return self.values[np.where(is_top | (misses[1] < misses[0] - _ROUNDING), below, position)]

    def largest_tie(self, low: Floats, high: Floats) -> Floats:
        """The largest jump at a tied value, between the quantiles at each two probabilities."""
        jumps = np.diff(self.height, prepend=0) * self.is_tied
        ends = zip(self.position(low), self.position(high), strict=True)
        return np.array([jumps[first : last + 1].max() for first, last in ends])


def _in_order(y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    order = order_of(y)
    return y[order], weight[order]
