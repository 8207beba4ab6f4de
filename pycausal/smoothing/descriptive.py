"""Weighted summaries of one column, and Silverman's rule."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pycausal._types import Floats, Mask

# The standard normal's interquartile range, as Silverman's rule and R's bw.nrd0 round it.
_NORMAL_IQR = 1.34


class Spread(NamedTuple):
    """Two estimates of a column's scale, which agree for normal data."""

    deviation: float  # the standard deviation
    from_quartiles: float  # the interquartile range over 1.34


def quantiles(x: Floats, weight: Floats, levels: ArrayLike) -> Floats:
    """Weighted quantiles. Equal weights give R's default, type 7."""
    if weight.min() == weight.max():
        return np.asarray(np.quantile(x, np.asarray(levels)))
    # Each value stands at the middle of its weight, on a scale from 0 (least) to 1 (greatest).
    # Ties are ordered by weight, so that the order of the rows does not matter.
    order = np.lexsort((weight, x))
    middle = np.cumsum(weight[order]) - weight[order] / 2
    rank = (middle - middle[0]) / (middle[-1] - middle[0])
    return np.asarray(np.interp(np.asarray(levels), rank, x[order]))


def variance(x: Floats, weight: Floats) -> Floats:
    """Each column's Σ p (x - mean)² / (1 - Σ p²), where p is a row's share of the weight.

    Equal weights give the usual denominator, n - 1.
    """
    share = weight / weight.sum()
    mean = share @ x
    return np.asarray(share @ (x - mean) ** 2 / max(1 - share @ share, 1e-300))


def effective_size(weight: Floats) -> float:
    """Kish's effective sample size, (Σ w)² / Σ w²."""
    return float(weight.sum() ** 2 / (weight @ weight))


def spread(x: Floats, weight: Floats) -> Spread:
    """The weighted scale of a column: exactly 0 for a constant, whatever the rounding."""
    if x.min() == x.max():
        return Spread(deviation=0.0, from_quartiles=0.0)
    low, high = quantiles(x, weight, [0.25, 0.75])
    return Spread(
        deviation=float(np.sqrt(variance(x, weight))),
        from_quartiles=float(high - low) / _NORMAL_IQR,
    )


def silverman(scale: float, n: float, dim: int = 1) -> float:
    """Silverman's rule, c * scale * n^(-1/(d + 4)).

    On the line c is 0.9, as in R's bw.nrd0. Above it, c is (4 / (d + 2))^(1/(d + 4)), the normal
    reference rule.
    """
    constant = 0.9
    if dim != 1:
        constant = (4 / (dim + 2)) ** (1 / (dim + 4))
    return float(constant * scale * n ** (-1 / (dim + 4)))


def are_point_masses(counts: Floats) -> Mask:
    """Which values, given how many rows have each, hold over a tenth of them and over two."""
    return counts > max(counts.sum() / 10, 2)


def mid_ranks(x: Floats, weight: Floats) -> Floats:
    """The share of the weight below each value, and half the share at it: between 0 and 1."""
    order = np.argsort(x)
    ordered, shares = x[order], weight[order] / weight.sum()
    is_new = ordered[1:] != ordered[:-1]
    ranks = np.empty(len(x))
    if is_new.all():
        ranks[order] = np.cumsum(shares) - shares / 2
        return ranks
    position = np.r_[0, np.cumsum(is_new)]
    shares = np.bincount(position, shares)
    ranks[order] = (np.cumsum(shares) - shares / 2)[position]
    return ranks
