"""Tests of the whole curve of quantile effects, at the probabilities that were asked for."""

from collections.abc import Sequence

import numpy as np

from pycausal._types import Floats, Mask
from pycausal.inference.uncertainty import Test, exceedance, largest_critical, largest_deviation
from pycausal.targets.quantile.intervals import Effects

# Rounding to steps this fine adds about 5% to the variance of a difference: a step of s errors adds
# s² / 12 to each arm's, and s is twice the coarseness.
_FINE = 0.4


def no_effect(pairs: Sequence[Effects]) -> Test:
    """The largest statistic, over the pairs and probabilities."""
    statistic = max(float(np.abs(pair.statistics).max()) for pair in pairs)
    draws = np.max([np.maximum(*pair.largest_error) for pair in pairs], axis=0)
    return Test(statistic, exceedance(draws, statistic))


def dominance(effects: Effects) -> Test:
    """The most negative statistic. Of the effects that are nowhere negative, 0 is the worst."""
    statistic = max(0.0, -float(effects.statistics.min()))
    if statistic == 0:
        return Test(0.0, 1.0)
    return Test(statistic, exceedance(np.concatenate(effects.largest_error), statistic))


def shift(effects: Effects) -> Test:
    """The largest standardised gap between an effect and the effects' precision-weighted mean."""
    if effects.coarseness.max() > _FINE or not effects.std_error.all():
        return _level_line_in_band(effects)
    precision = (effects.std_error.min() / effects.std_error) ** 2
    precision /= precision.sum()
    gaps = effects.estimate - effects.estimate @ precision
    draws = effects.errors - (effects.errors @ precision)[:, None]
    std_error = np.sqrt(np.square(draws).mean(axis=0))
    statistic = float(effects.confidence.narrow(largest_deviation(gaps[None], std_error))[0])
    return Test(statistic, exceedance(largest_deviation(draws, std_error), statistic))


def _level_line_in_band(effects: Effects) -> Test:
    """With coarse ties, reject at the levels whose band holds no constant."""

    def holds_no_constant(normal: Floats) -> Mask:
        low, high = effects.limits(normal[0])
        rounding = 1e-12 * np.abs(effects.first.estimate).max()
        return np.array([low.max() > high.min() + rounding])

    statistic = float(largest_critical(holds_no_constant, 1)[0])
    return Test(statistic, exceedance(np.maximum(*effects.largest_error), statistic))
