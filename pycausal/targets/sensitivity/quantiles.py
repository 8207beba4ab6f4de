"""Bounds on quantile effects, from those on each arm's distribution function.

F(y) is the mean of 1(Y ≤ y), so its bias is at most s σ(y) ν. A quantile's bound is where F, moved
that far, reaches the probability. The shares are taken to hold within each arm.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from pycausal._types import Floats
from pycausal.targets.quantile.intervals import ArmQuantiles, Comparisons, Effects
from pycausal.targets.sensitivity.analysis import Bounded
from pycausal.targets.sensitivity.intervals import Bounds, Intervals
from pycausal.targets.sensitivity.scales import Mean, Scales, root_of_product

_MEASURED_AT = np.arange(1, 20) / 20
_HEIGHTS = special.expit(np.linspace(-16, 16, 3_201))


@dataclass(frozen=True)
class _Arm:
    """At each of `_HEIGHTS` of F: σ ν, and its standard error."""

    quantiles: ArmQuantiles
    bias: Floats
    bias_error: Floats

    def moved(self, place: int, strength: float) -> ArmQuantiles:
        """One quantile, were the true F lower than the estimate by `strength` times the bias."""
        own = self.quantiles
        probability = own.probabilities[place : place + 1]
        height = probability
        if strength and self.bias.any():
            # The moved function need not rise, so the crossing furthest out is taken.
            moved = _HEIGHTS - strength * self.bias
            rising = np.maximum.accumulate(moved)
            if strength > 0:
                rising = np.minimum.accumulate(moved[::-1])[::-1]
            height = np.interp(probability, rising, _HEIGHTS)
        growth = np.sqrt(height * (1 - height) / (probability * (1 - probability)))
        of_bias = strength * np.interp(height, _HEIGHTS, self.bias_error)
        return ArmQuantiles(own.function, height, np.hypot(own.spread[place] * growth, of_bias))


def _arm(scales: Scales, quantiles: ArmQuantiles, arm: int, weights: Mean) -> _Arm:
    function = quantiles.function
    thresholds = np.unique(function.thresholds(_MEASURED_AT))
    heights = function.at(thresholds)
    is_inside = (heights > 0) & (heights < 1)
    # The focal arm's own outcomes are seen, so no confounder bears on them.
    if arm == scales.cohort.population.focal or not is_inside.any():
        return _Arm(quantiles, np.zeros(len(_HEIGHTS)), np.zeros(len(_HEIGHTS)))
    thresholds, heights = thresholds[is_inside], heights[is_inside]
    residuals = scales.residuals((scales.cohort.outcome <= thresholds) * 1.0, arm)
    bias = root_of_product(scales.mean(residuals**2), weights)

    def everywhere(values: Floats) -> Floats:
        """Their ratio to an indicator's own spread changes slowly, and is interpolated."""
        ratios = np.interp(_HEIGHTS, heights, values / np.sqrt(heights * (1 - heights)))
        return np.asarray(ratios * np.sqrt(_HEIGHTS * (1 - _HEIGHTS)))

    return _Arm(quantiles, everywhere(bias.value), everywhere(scales.std_errors(bias.influence)))


def _at(
    effects: Effects, first: _Arm, second: _Arm, place: int, strength: float, normal: float
) -> Bounds:
    both = [place, place + len(effects.estimate)]
    alone = replace(effects, correlation=effects.correlation[np.ix_(both, both)])
    lower, upper = (
        replace(alone, first=first.moved(place, each), second=second.moved(place, -each))
        for each in (-strength, strength)
    )
    ends = [lower.estimate, upper.estimate, lower.limits(normal).low, upper.limits(normal).high]
    return Bounds(*np.concatenate(ends).tolist())


def bounded_quantiles(scales: Scales, comparisons: Comparisons) -> list[Bounded]:
    arms, bounded = scales.arms, []
    for arm in arms.others:
        pair = (arm, arms.reference)
        moments, effects = scales.weight_moments(pair), comparisons.effects(*pair)
        first, second = (
            _arm(scales, comparisons.arms[each], each, Mean(value, influence[:, None]))
            for each, value, influence in zip(pair, moments.value, moments.influence.T, strict=True)
        )
        for place, probability in enumerate(effects.first.probabilities):
            limits = partial(_at, effects, first, second, place)
            bounded.append(
                Bounded(
                    keys={"term": arms.term(arm), "probability": probability},
                    estimate=float(effects.estimate[place]),
                    null=0.0,
                    at=partial(limits, normal=special.ndtri(comparisons.level)),
                    intervals=Intervals(limits, effects.confidence),
                    pair=pair,
                    response=partial(_is_below_own_quantile, scales, comparisons, place),
                )
            )
    return bounded


def _is_below_own_quantile(scales: Scales, comparisons: Comparisons, place: int) -> Floats:
    thresholds = np.array([own.function.thresholds(own.probabilities) for own in comparisons.arms])
    return (scales.cohort.outcome[:, 0] <= thresholds[scales.cohort.treatment, place]) * 1.0
