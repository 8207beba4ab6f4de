"""The small-sample correction for clusters, for estimates that have no one regression behind them.

A curve rests on different clusters at each point. A cluster's partial leverage there is its share
of the squared influence of an arm's rows. The corrections are those of `leverage`, for a
regression on that one direction: MacKinnon, Nielsen and Webb, "Leverage, influence, and the
jackknife in clustered regression models".
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from pycausal._ext import row_powers
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.inference.design import SamplingDesign
from pycausal.inference.influence import Influence, merged, take, width_of

_MOST_LEVERAGE = 0.9  # a cluster that has an estimate to itself leaves no residual to enlarge


class ClusterTotals(NamedTuple):
    """Clusters by estimates, before and after inflation, and each estimate's degrees of freedom.

    Those for a band also allow for lone rows that stand out, as they do with no clusters.
    """

    plain: Floats
    inflated: Floats
    df: Floats
    band_df: Floats


def cluster_totals(influence: Influence, design: SamplingDesign, arm: Ints) -> ClusterTotals:
    """`arm` numbers each row's arm, in which the residuals add up to 0."""
    if design.response is not None:
        influence = design.extended(influence)
        arm = design.response.treatment if arm.any() else np.zeros(design.whole.n, np.intp)
        design = design.whole
    totals, squares, fourth_powers = _sums(merged(influence), design, arm)
    by_cluster = squares.sum(axis=0)
    # A normal term's fourth power is on average three times its variance's square. So a cluster
    # that stands out by one row's luck is counted for less.
    steady = np.sqrt(np.maximum(1 - 2 / 3 * fourth_powers / _nonzero(np.square(squares)), 0))
    # A cluster of one row has been corrected for its leverage already, as a row.
    shared = steady * (np.bincount(np.asarray(design.cluster)) > 1)[:, None]
    leverage = shared * squares / _nonzero(squares.sum(axis=1, keepdims=True))
    inflated_squares = squares / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    inflation = np.sqrt(inflated_squares.sum(axis=0) / _nonzero(by_cluster))
    if len(squares) == 1:
        # With no arms to subtract, a cluster's own effect stays in the curve. It pulls the whole
        # local fit, and is restored only by the jackknife's 1 / (1 - leverage).
        inflation = inflation**2

    # As shares of the whole variance, P has the diagonal `share`, and -Σ x x' over arms off it.
    whole = _nonzero(by_cluster.sum(axis=0))
    x = np.sqrt(steady * inflated_squares * leverage / whole)
    off_diagonal = np.zeros(len(whole))
    for first, second in product(x, x):
        both = first * second
        off_diagonal += np.square(both.sum(axis=0)) - np.square(both).sum(axis=0)

    def df(counted: Floats) -> Floats:
        share = (counted * squares).sum(axis=0) / whole
        trace_of_square = np.square(share).sum(axis=0) + off_diagonal
        return np.maximum(1 / np.maximum(trace_of_square, 1 / design.df), 1)

    inflated = totals * inflation / np.sqrt(design.allowance_for_mean)
    return ClusterTotals(totals, inflated, df(shared), df(steady))


def _sums(influence: Influence, design: SamplingDesign, arm: Ints) -> tuple[Floats, Floats, Floats]:
    """Each cluster's total and, for each arm, the totals of its rows' squares and fourth powers.

    The powers are of terms relative to the first large one, so that they stay in range.
    """
    assert design.cluster is not None
    width, arms, clusters = width_of(influence), int(arm.max()) + 1, design.units
    sums = np.zeros((arms * clusters, 3, width))
    unit = 0.0
    for rows in row_blocks(design.n, width):
        values = np.ascontiguousarray(take(influence, rows))
        unit = unit or float(np.nanmax(np.abs(values), initial=0))
        cell = arm[rows] * np.intp(clusters) + design.cluster[rows]
        row_powers.add_powers_by_group(cell, values, unit or 1, sums)
    totals, squares, fourth_powers = np.moveaxis(sums.reshape(arms, clusters, 3, width), 2, 0)
    return totals.sum(axis=0), squares, fourth_powers


def _nonzero(values: Floats) -> Floats:
    return np.where(values > 0, values, 1)
