"""Weighted summaries of one column, and Silverman's rule."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pycausal._ext import pieces
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask
from pycausal.smoothing.order import BUCKETS, order_of, plain_quantiles

# The standard normal's interquartile range, as Silverman's rule and R's bw.nrd0 round it.
_NORMAL_IQR = 1.34


class Spread(NamedTuple):
    """Two estimates of a column's scale, which agree for normal data."""

    deviation: float  # the standard deviation
    from_quartiles: float  # the interquartile range over 1.34


def quantiles(x: Floats, weight: Floats, levels: ArrayLike) -> Floats:
    """Weighted quantiles. Equal weights give R's default, type 7."""
    if weight.min() == weight.max():
        return plain_quantiles(x, levels)
    # Each value stands at the middle of its weight, on a scale from 0 (least) to 1 (greatest).
    first = weight[x == x.min()].min() / 2
    last = weight.sum() - weight[x == x.max()].max() / 2
    order, reached = sorted_near(x, weight, first + np.ravel(levels) * (last - first))
    middle = reached - weight[order] / 2
    rank = (middle - middle[0]) / (middle[-1] - middle[0])
    return np.asarray(np.interp(np.asarray(levels), rank, x[order]))


def sorted_near(x: Floats, weight: Floats, totals: Floats) -> tuple[Ints, Floats]:
    """Rows in order of x, and the weight of all the rows up to and including each.

    Of many rows, only some are sorted: those with the value at which the weight reaches each of
    the `totals`, with the least and the greatest value, and with the values next to these. Ties
    are ordered by weight, so that the order of the rows does not matter.
    """
    low, span = x.min(), np.ptp(x)
    if len(x) <= BUCKETS or not 0 < span < np.inf or weight.min() <= 0:
        order = np.lexsort((weight, x))
        return order, np.cumsum(weight[order])
    bucket = ((x - low) / span * BUCKETS).astype(np.intp)
    mass = np.bincount(bucket, weight)
    occupied = np.flatnonzero(mass)
    last = len(occupied) - 1
    places = np.r_[0, np.searchsorted(np.cumsum(mass[occupied]), totals), last]
    is_wanted = np.zeros(len(mass), dtype=bool)
    is_wanted[occupied[np.clip(np.add.outer(places, [-1, 0, 1]), 0, last)]] = True

    rows = np.flatnonzero(is_wanted[bucket])
    order = rows[np.lexsort((weight[rows], x[rows]))]
    passed_over = np.cumsum(mass * ~is_wanted)
    return order, np.cumsum(weight[order]) + passed_over[bucket[order]]


def interpolate(x: Floats, nodes: Floats, values: Floats) -> Floats:
    """NumPy's `interp` between increasing nodes, for many x in no order."""
    slopes = np.r_[0, np.diff(values) / np.diff(nodes), 0]
    starts, heights = np.r_[nodes[0], nodes], np.r_[values[0], values]
    result = np.empty(len(x))
    for rows in row_blocks(len(x), 8):
        step = pieces.count_below(nodes, x[rows])
        result[rows] = heights[step] + slopes[step] * (x[rows] - starts[step])
    return result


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
    order = order_of(x)
    ordered = x[order]
    is_new = ordered[1:] != ordered[:-1]
    ranks = np.empty(len(x))
    if is_new.all() and weight.min() == weight.max():
        ranks[order] = np.arange(0.5, len(x)) / len(x)
        return ranks
    shares = weight[order] / weight.sum()
    if is_new.all():
        ranks[order] = np.cumsum(shares) - shares / 2
        return ranks
    position = np.r_[0, np.cumsum(is_new)]
    shares = np.bincount(position, shares)
    ranks[order] = (np.cumsum(shares) - shares / 2)[position]
    return ranks
