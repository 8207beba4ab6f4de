"""Intervals for quantiles and their differences, by inverting the distribution functions.

An arm's limits are its quantiles at p ± z s, where s is the error of F there (Woodruff, "Confidence
intervals for medians and other position measures"). Their distance apart, over 2 z, is s over the
density: Firpo's standard error, with no bandwidth to choose. The limits follow any skew.

Two arms' limits are joined by the root of their summed squares, as by Zou and Donner, "Construction
of confidence limits about effect measures". Near a point mass a quantile is far from normal. There
the limits are those of every difference between the two arms' limits, as in Chernozhukov,
Fernández-Val, Melly and Wüthrich, "Generic inference on quantile and quantile effect functions for
discrete outcomes".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pycausal._types import Floats, Mask
from pycausal.inference.uncertainty import (
    LARGEST_STATISTIC,
    Confidence,
    gaussian_draws,
    largest_critical,
)
from pycausal.targets.quantile.functions import StepFunction

# The density is measured over a 95% interval, so that no error depends on the level.
_WINDOW = float(special.ndtri(0.975))
_LADDER = np.r_[np.arange(500) / 100, np.arange(5, LARGEST_STATISTIC + 0.25, 0.25)]


class Limits(NamedTuple):
    low: Floats
    high: Floats


@dataclass(frozen=True)
class ArmQuantiles:
    """`spread` is the standard error of F at the quantile of each probability."""

    function: StepFunction
    probabilities: Floats
    spread: Floats

    @cached_property
    def estimate(self) -> Floats:
        return self.function.quantile(self.probabilities)

    def limits(self, critical: Floats | float) -> Limits:
        """Limits may lie beyond the sample.

        With the chance α that is left on one side, all n rows miss a tail of 1 - α^(1/n). The
        sample's end is a limit only for the quantile with that tail. If it is k times the tail that
        was asked for, and falls off exponentially, the limit is log(k) mean excesses further out.
        """
        p, margin, function = self.probabilities, critical * self.spread, self.function
        missed = -np.expm1(special.log_ndtr(-critical) * self.spread**2 / (p * (1 - p)))
        below, above = (np.log(np.maximum(missed / tail, 1)) for tail in (p, 1 - p))
        low, high = function.quantile(p - margin), function.quantile(p + margin)
        if not (below.any() or above.any()):
            return Limits(low, high)
        downwards, upwards = function.mean_excesses()
        return Limits(low - below * downwards, high + above * upwards)

    @cached_property
    def std_error(self) -> Floats:
        low, high = self.limits(_WINDOW)
        return (high - low) / (2 * _WINDOW)

    @cached_property
    def largest_tie(self) -> Floats:
        """The largest jump of F at a tied value within each 95% interval."""
        margin = _WINDOW * self.spread
        return self.function.largest_tie(self.probabilities - margin, self.probabilities + margin)


@dataclass(frozen=True)
class Effects:
    """One arm's quantiles less another's.

    `correlation` is that of the two arms' errors in F, the first arm's first, and `draws` are
    standard normal errors with it. Critical values are normal ones, and `confidence` widens them.
    """

    first: ArmQuantiles
    second: ArmQuantiles
    correlation: Floats
    draws: Floats
    confidence: Confidence

    @cached_property
    def estimate(self) -> Floats:
        return self.first.estimate - self.second.estimate

    @cached_property
    def coarseness(self) -> Floats:
        """The largest jump at a tie in either arm, over the sum of the two arms' errors in F."""
        jump = np.maximum(self.first.largest_tie, self.second.largest_tie)
        return jump / (self.first.spread + self.second.spread)

    @cached_property
    def is_near_a_mass(self) -> Mask:
        return self.coarseness >= 1

    @cached_property
    def _between_arms(self) -> Floats:
        return np.diag(self.correlation, len(self.estimate))

    def _joined(self, one: Floats, other: Floats) -> Floats:
        return np.sqrt(np.maximum(one**2 + other**2 - 2 * self._between_arms * one * other, 0))

    @cached_property
    def std_error(self) -> Floats:
        return self._joined(self.first.std_error, self.second.std_error)

    def limits(self, normal: Floats | float) -> Limits:
        """At a normal critical value, or at one for each probability."""
        limits = self._limits_at(normal)
        if not self.coarseness.any():
            return limits
        rung = np.searchsorted(_LADDER[:-1], normal)
        low, high = (end[rung, np.arange(len(self.estimate))] for end in self._nested_limits)
        has_ties = self.coarseness > 0
        return Limits(np.where(has_ties, low, limits.low), np.where(has_ties, high, limits.high))

    @cached_property
    def _nested_limits(self) -> Limits:
        """The widest limits up to each rung of the ladder.

        With ties, one arm's limit can jump alone. If the arms are correlated, the joined margin may
        then shrink as the level rises.
        """
        low, high = self._limits_at(_LADDER[:, None])
        return Limits(np.minimum.accumulate(low), np.maximum.accumulate(high))

    def _limits_at(self, normal: Floats | float) -> Limits:
        critical = np.minimum(np.abs(self.confidence.widen(normal)), 1e100)  # few df can overflow
        # With no ties, the 95% limits are scaled: further out, they would rest on very few rows.
        read_at = np.where(self.coarseness > 0, critical, _WINDOW)
        first, second = self.first.limits(read_at), self.second.limits(read_at)
        below = self._joined(self.first.estimate - first.low, second.high - self.second.estimate)
        above = self._joined(first.high - self.first.estimate, self.second.estimate - second.low)
        below, above = np.array([below, above]) * critical / np.maximum(read_at, 1e-300)
        return Limits(
            low=np.where(self.is_near_a_mass, first.low - second.high, self.estimate - below),
            high=np.where(self.is_near_a_mass, first.high - second.low, self.estimate + above),
        )

    @cached_property
    def errors(self) -> Floats:
        """Draws of each difference's error."""
        first, second = np.hsplit(self.draws, 2)
        return first * self.first.std_error - second * self.second.std_error

    @cached_property
    def largest_error(self) -> tuple[Floats, Floats]:
        """Each draw's largest standardised error upwards, and downwards.

        Near a point mass, each arm's own limits must hold.
        """
        first, second = np.hsplit(self.draws, 2)
        smooth = self.errors / np.where(self.std_error > 0, self.std_error, np.inf)
        upwards = np.where(self.is_near_a_mass, np.maximum(first, -second), smooth)
        downwards = np.where(self.is_near_a_mass, np.maximum(-first, second), -smooth)
        return upwards.max(axis=1), downwards.max(axis=1)

    @cached_property
    def band(self) -> Limits:
        """It misses 0 just when the test of no effect rejects, which counts itself as a draw."""
        draws = np.sort(np.maximum(*self.largest_error))
        rank = int(np.ceil(self.confidence.level * (len(draws) + 1) - 1e-9))
        return self.limits(max(float(draws[min(rank, len(draws)) - 1]), self.confidence.normal))

    @cached_property
    def statistics(self) -> Floats:
        """The critical value at which each interval just reaches 0, with the effect's sign."""

        def misses_zero(normal: Floats) -> Mask:
            low, high = self.limits(normal)
            return (low > 0) | (high < 0)

        return np.sign(self.estimate) * largest_critical(misses_zero, len(self.estimate))


@dataclass(frozen=True)
class Comparisons:
    """All the arms' quantiles, with the correlation of their errors, an arm after another."""

    arms: list[ArmQuantiles]
    correlation: Floats
    normals: Floats
    df: Floats  # arms by arms
    level: float

    @cached_property
    def draws(self) -> Floats:
        """They are made for the arms in order of their means, so that labels cannot matter."""
        by_mean = np.argsort([arm.function.mean for arm in self.arms])
        order = np.concatenate([self.columns(arm) for arm in by_mean])
        draws = gaussian_draws(self.correlation[np.ix_(order, order)], self.normals)
        return draws[:, np.argsort(order)]

    def columns(self, arm: int) -> Floats:
        count = len(self.arms[arm].probabilities)
        return arm * count + np.arange(count)

    def covariance(self, arms: list[int], versus: int) -> Floats:
        """Of these arms' effects together. Where ties leave one no error, F's stands in."""
        identity, rows = np.eye(len(self.correlation)), []
        for arm in arms:
            first, second = self.arms[arm], self.arms[versus]
            has_error = first.std_error + second.std_error > 0
            own, other = (
                np.where(has_error, q.std_error, q.spread)[:, None] for q in (first, second)
            )
            rows.append(own * identity[self.columns(arm)] - other * identity[self.columns(versus)])
        gradient = np.vstack(rows)
        return np.asarray(gradient @ self.correlation @ gradient.T)

    def effects(self, arm: int, versus: int) -> Effects:
        both = np.r_[self.columns(arm), self.columns(versus)]
        return Effects(
            first=self.arms[arm],
            second=self.arms[versus],
            correlation=self.correlation[np.ix_(both, both)],
            draws=self.draws[:, both],
            confidence=Confidence(self.level, self.df[arm, versus]),
        )
