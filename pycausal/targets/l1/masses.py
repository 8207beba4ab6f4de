"""The errors of point masses' probabilities, where an arm may have few rows at a mass or none."""

from typing import NamedTuple

import numpy as np

from pycausal._types import Floats
from pycausal.inference.risks import adjusted_variance, effective_sizes
from pycausal.targets.l1.density import Density

# A gap of this many standard errors is beyond chance at any usual level.
_CLEAR = 4.0
_ROUNDING = 1e-12


class MassSizes(NamedTuple):
    """Arms by point masses: each probability, and the independent rows that it is worth."""

    risk: Floats
    size: Floats


def mass_sizes(densities: list[Density], variances: list[Floats]) -> MassSizes:
    """`variances` has each of these arms' sandwich variances, the masses' first."""
    fit, count = densities[0].fit, len(densities[0].masses)
    assert fit.correction is not None
    arms = [density.arm for density in densities]
    counts = np.array(
        [np.bincount(fit.outcomes.category[fit.treatment == arm], None, count + 1) for arm in arms]
    )
    rows, events = counts.sum(axis=1, keepdims=True), counts[:, :count]
    informative = np.minimum(events, rows - events) - fit.correction.slopes[arms, None]
    risk = np.clip([density.masses for density in densities], 0, 1)
    size = effective_sizes(
        risk=risk,
        variance=np.array([variance[:count] for variance in variances]),
        size=fit.correction.size[0, arms, None],
        rows=rows,
        events=np.maximum(informative, 0),
    )
    return MassSizes(risk, size)


def with_score_variances(gap_covariance: Floats, pair: MassSizes, cross: Floats) -> Floats:
    """Replace the variance of the gap at each mass, and keep the correlations between nodes.

    A score test takes the variance that the gap would have if the arms shared one probability. So
    does this, unless the gap is clear by that measure: then each arm keeps its own, adjusted.
    `cross` is the covariance of the two arms' estimates at each mass.
    """
    both = np.sqrt((pair.risk * (1 - pair.risk) / pair.size).prod(axis=0))
    correlation = np.clip(cross / np.where(both > _ROUNDING, both, np.inf), -1, 1)

    def of_gap(by_arm: Floats) -> Floats:
        return by_arm.sum(axis=0) - 2 * correlation * np.sqrt(by_arm.prod(axis=0))

    pooled = np.average(pair.risk, axis=0, weights=pair.size)
    if_equal = of_gap(pooled * (1 - pooled) / pair.size)
    is_clear = np.diff(pair.risk, axis=0)[0] ** 2 > _CLEAR**2 * if_equal
    wanted = np.where(is_clear, of_gap(adjusted_variance(pair.risk, pair.size)), if_equal)

    count, variance = len(wanted), np.diag(gap_covariance)
    has_error = variance[:count] > _ROUNDING * wanted
    scale = np.ones(len(variance))
    scale[:count] = has_error * np.sqrt(wanted / np.where(has_error, variance[:count], 1))
    covariance = gap_covariance * np.outer(scale, scale)
    covariance[range(count), range(count)] = wanted
    return covariance
