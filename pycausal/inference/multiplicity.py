"""Intervals and p-values that hold for all of a table's rows at once."""

from typing import NamedTuple

import numpy as np
from scipy import special

from pycausal._types import Floats
from pycausal.inference.uncertainty import gaussian_draws, largest_deviation, std_errors

# The normal numbers drawn to integrate over a table's errors, and the most draws made of them.
_NUMBERS = 4_000_000
_MOST_DRAWS = 200_000
_FEWEST_DRAWS = 2_000


class Adjusted(NamedTuple):
    """The level at which each row's interval must be taken, and the rows' p-values."""

    level: float
    p_values: Floats


def holm(p_values: Floats, level: float) -> Adjusted:
    """Holm's step-down p-values. They have no intervals of their own, so those are Bonferroni's."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = p_values.copy()
    steps = p_values[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(steps), 1)
    return Adjusted(1 - (1 - level) / (len(order) or len(p_values)), adjusted)


def single_step(p_values: Floats, level: float, smallest: Floats) -> Adjusted:
    """`smallest` has draws of the least of the p-values, were every null true.

    Whatever the draws' own noise, the answer lies between no adjustment and Bonferroni's.
    """
    count = np.count_nonzero(~np.isnan(p_values)) or len(p_values)
    as_small = np.searchsorted(np.sort(smallest), p_values, "right")
    adjusted = np.clip((1 + as_small) / (1 + len(smallest)), p_values, count * p_values)
    missed = np.clip(np.quantile(smallest, 1 - level), (1 - level) / count, 1 - level)
    return Adjusted(float(1 - missed), np.minimum(adjusted, 1))


def smallest_p_values(covariance: Floats) -> Floats:
    """Draws of the least two-sided p-value of normal estimates that have this covariance."""
    draws = int(np.clip(_NUMBERS // len(covariance), _FEWEST_DRAWS, _MOST_DRAWS))
    rng = np.random.default_rng(0)  # this is an integral, so no seed of the user's bears on it
    errors = gaussian_draws(covariance, rng.standard_normal((draws, len(covariance))))
    return np.asarray(2 * special.ndtr(-largest_deviation(errors, std_errors(covariance))))


def smallest_ranks(statistics: Floats) -> Floats:
    """The same from draws by rows of any statistics, of which large values reject."""
    ranks = np.argsort(np.argsort(-statistics, axis=0), axis=0)
    return np.asarray((1 + ranks.min(axis=1)) / len(statistics))
