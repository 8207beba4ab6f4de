"""An allowance for a skewed outcome, in a small arm or a narrow window.

A sample that lacks the rare large values has a low mean and a low standard error too, so its
interval falls short on that side. For an estimate Σ c y with third cumulant κ and variance v, the
Cornish-Fisher expansion moves both limits by (2 t² + 1) κ / (6 v), for the critical value t.
Here κ / v is called the estimate's lean.

The sample that needs the allowance is the one that shows no skew. So the residuals' shape is pooled
over the arms. Only the limit on the long side is moved, since the other would rest on that pooling.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.uncertainty import largest_critical

# Cochran's rule, n > 25 γ², trusts the normal interval of an estimate whose skewness is below this.
_HARMLESS_SKEWNESS = 0.2
# What a larger scale or a skewness must pass, in standard errors, to be more than chance.
_CLEAR = 3.0
# An arm that looks quieter may only lack its large values. Its scale is raised by so many errors.
_QUIET_BY_CHANCE = 2.0
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Residuals:
    """Each arm's weighted moments, with the arms along the last axis.

    `squares` and `cubes` are the sums of the powers of its weights, which add up to 1. The moments
    are of residuals in multiples of `unit`.
    """

    squares: Floats
    cubes: Floats
    absolute: Floats
    variance: Floats
    third: Floats
    unit: float

    @classmethod
    def of(cls, residual: Floats, weight: Floats, cell: Ints, shape: tuple[int, ...]) -> Self:
        """`cell` numbers each independent unit's place in an array of this shape."""
        count = int(np.prod(shape))
        unit = float(np.ptp(residual)) or 1.0
        total = _nonzero(np.bincount(cell, weight, count))
        mean = np.bincount(cell, weight * residual, count) / total
        sums = np.zeros((count, 5))
        for rows in row_blocks(len(cell), 8):
            own = cell[rows]
            c, e = weight[rows] / total[own], (residual[rows] - mean[own]) / unit
            binning.add_by_group(own, c, np.array([c, c * c, np.abs(e), e * e, e * e * e]).T, sums)
        sums[sums[:, 2] < _ROUNDING, 2:] = 0
        squares, cubes, absolute, variance, third = sums.T.reshape(5, *shape)
        return cls(squares, cubes, absolute, variance, third, unit)

    def pooled(self, among: Mask | bool = True) -> "Shape":
        """Over all the arms, or those that are `among` them."""
        size = among / np.where(self.squares > 0, self.squares, np.inf)
        rows = _nonzero(size.sum(axis=-1, keepdims=True))

        def mean(moment: Floats) -> Floats:
            return np.asarray((size * moment).sum(axis=-1, keepdims=True) / rows)

        # An arm's scale is its mean absolute residual, moved towards the arms' common one by as
        # much as chance allows. Downwards that is a factor, so a quiet arm stays quiet.
        own = self.absolute / _nonzero(mean(self.absolute))
        relative_variance = mean(self.variance / _nonzero(self.absolute**2)) - 1
        error = np.sqrt(np.maximum(relative_variance, 0) * self.squares)
        scale = np.clip(1, own - _CLEAR * error, own * np.exp(_QUIET_BY_CHANCE * error))
        variance = mean(self.variance / _nonzero(scale**2))
        skewness = mean(self.third / _nonzero(scale**3)) / _nonzero(variance**1.5)
        by_chance = _CLEAR**2 * 6 / rows  # a normal sample's skewness has the variance 6 / n
        return Shape(
            skewness=np.sign(skewness) * np.sqrt(np.maximum(skewness**2 - by_chance, 0)),
            deviation=scale * np.sqrt(variance),
            unit=self.unit,
        )


@dataclass(frozen=True)
class Shape:
    """The residuals' common skewness, and each arm's standard deviation in multiples of `unit`."""

    skewness: Floats
    deviation: Floats
    unit: float

    def lean(self, squares: Floats, cubes: Floats) -> Floats:
        """Of estimates whose weights c have these sums in each arm, along the last axis.

        The cubes of an arm that is subtracted are negative, so equal arms have no lean.
        """
        variance = (squares * self.deviation**2).sum(axis=-1)
        third = (cubes * self.skewness * self.deviation**3).sum(axis=-1)
        return lean_of(variance, third) * self.unit


def lean_of(variance: Floats, third: Floats) -> Floats:
    """The lean of estimates with these cumulants, less the part that does no harm."""
    skewness = _beyond(third / _nonzero(variance**1.5), _HARMLESS_SKEWNESS)
    return np.asarray(skewness * np.sqrt(variance))


def allowance(lean: Floats | float, critical: Floats | float) -> tuple[Floats, Floats]:
    """What is added to the margin below an estimate, and to that above it."""
    shift = lean * (2 * critical**2 + 1) / 6
    return np.maximum(-shift, 0), np.maximum(shift, 0)


def p_values(estimate: Floats, lean: Floats, of_size: Callable[[Floats], Floats]) -> Floats:
    """The levels at which the lengthened intervals reach 0.

    `of_size` gives the p-values that estimates of some size would have with no allowance.
    """

    def excludes_zero(critical: Floats) -> Mask:
        size = np.abs(estimate) - np.where(estimate > 0, *allowance(lean, critical))
        return np.asarray(of_size(np.maximum(size, 0)) < 2 * special.ndtr(-critical))

    return np.asarray(2 * special.ndtr(-largest_critical(excludes_zero, len(estimate))))


def _beyond(values: Floats, slack: Floats | float) -> Floats:
    """Each value, moved towards 0 by the slack."""
    return values - np.clip(values, -slack, slack)


def _nonzero(values: Floats) -> Floats:
    return np.where(values > 0, values, 1)
