"""The sums that the score detector keeps, and the studentised comparison of two spans of periods.

In one period and under one kernel K, write e for A - propensity, r for Y - prediction and a for A,
each less its K-weighted mean. A row's contribution to the score is K e r.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.smoothing.order import order_of
from pycausal.targets.change.detector import GroupTerms, Period

_PRIOR_ROWS = 60.0  # the weight, in rows, of the noise variance that an estimate is shrunk towards
_LEAST_SLOPE = 0.01  # one row of each arm at the anchor gives 0.5
_NEGLIGIBLE = 1e-12  # a denominator no larger than this counts as 0
_CLEAR_CHANGE = 3.0  # a noise variance this many errors from what was expected has changed

# Under a kernel with less than these, the two spans are not compared.
_LEAST_EARLY_ROWS = 1
_LEAST_EARLY_SLOPE = 1e-6
_LEAST_LATE_ROWS = 0.1


class Sums(NamedTuple):
    """Sums over rows, with one value for each kernel. Those of several periods add.

    They are stored as arrays of shape (..., sums, kernels). The order of the fields is the order
    along that axis, in saved monitors too, so it must not change.
    """

    score: Floats  # Σ K e r
    slope: Floats  # Σ K e a, the score's mean per unit of effect
    unit_variance: Floats  # Σ (K e)², the score's variance per unit of noise variance
    score_squares: Floats  # Σ (K e r)²
    cross_products: Floats  # Σ (K e r)(K e a)
    slope_squares: Floats  # Σ (K e a)²
    unit_squares: Floats  # the mean of `score_squares` per unit of noise variance
    rows: Floats  # the effective number of rows

    @classmethod
    def of(cls, stored: Floats) -> Self:
        """Name the parts of a stored array, without copying them."""
        return cls._make([stored[..., place, :] for place in range(len(cls._fields))])


def no_sums(kernels: int) -> Floats:
    """The stored sums of no rows."""
    return np.zeros((len(Sums._fields), kernels))


def ratio(top: Floats, bottom: Floats) -> Floats:
    """top / bottom, or 0 where the denominator is negligible."""
    return np.asarray(top / np.where(bottom > _NEGLIGIBLE, bottom, np.inf))


@dataclass(frozen=True)
class PeriodScores:
    sums: Floats  # in their stored form
    terms: GroupTerms | None = None  # of the score under each kernel, for a replay


class _Terms(NamedTuple):
    """Independent units by kernels: K e r, K e a, (K e)² and K over its sum."""

    score: Floats
    slope: Floats
    variance: Floats
    share: Floats


class _Centred:
    """A period under each kernel. `weight` holds K, rows by kernels."""

    def __init__(self, period: Period, weight: Floats) -> None:
        self.period, self.weight, self.mass = period, weight, weight.sum(axis=0)
        self.residual = period.y - period.fitted
        self._variables = np.array([period.treated - period.chance, self.residual, period.treated])
        self._means = ratio(self._variables @ weight, self.mass)
        self.blocks = row_blocks(len(weight), 8 * len(self.mass))

    def weighted_e(self, rows: slice) -> Floats:
        return (self._variables[0, rows, None] - self._means[0]) * self.weight[rows]

    def terms(self) -> Iterator[_Terms]:
        """Of some rows at a time. A cluster's total takes the place of its rows."""
        cluster = self.period.cluster
        if cluster is None:
            yield from map(self._terms_of, self.blocks)
            return
        totals = np.zeros((len(_Terms._fields), int(cluster.max()) + 1, len(self.mass)))
        for rows in self.blocks:
            for values, total in zip(self._terms_of(rows), totals, strict=True):
                binning.add_by_group(cluster[rows], np.ones(len(values)), values, total)
        yield _Terms(*totals)

    def _terms_of(self, rows: slice) -> _Terms:
        weighted_e = self.weighted_e(rows)
        r, a = self._variables[1:, rows, None] - self._means[1:, None, :]
        r *= weighted_e
        a *= weighted_e
        return _Terms(r, a, weighted_e * weighted_e, ratio(self.weight[rows], self.mass))


def _sums_of(centred: _Centred) -> Sums:
    """With v = (K e)² and s a unit's share, centring leaves v (1 - 2 s + Σ s²) of a variance v.

    The effective rows are Kish's (Σ v)² / Σ v², with one Σ v so reduced. They are scaled down
    where the kernel's total weight is less than that of one row.
    """
    totals, products = np.zeros(()), np.zeros(())
    for terms in centred.terms():
        score, slope, variance, share = terms
        pairs = [(score, score), (score, slope), (slope, slope)]
        pairs += [(variance, variance), (variance, share), (share, share)]
        totals = totals + np.array([np.ones(len(score)) @ each for each in terms[:3]])
        products = products + np.array([np.einsum("ik,ik->k", *pair) for pair in pairs])
    score, slope, unit_variance = totals
    score_squares, cross_products, slope_squares, v_squared, v_by_share, share_squared = products
    unit_squares = unit_variance * (1 + share_squared) - 2 * v_by_share
    rows = unit_variance * unit_squares / np.maximum(v_squared, 1e-200)
    return Sums(
        score=score,
        slope=slope,
        unit_variance=unit_variance,
        score_squares=score_squares,
        cross_products=cross_products,
        slope_squares=slope_squares,
        unit_squares=unit_squares,
        rows=rows * np.minimum(centred.mass, 1),
    )


def period_scores(period: Period, weight: Floats, sign_group: Ints | None) -> PeriodScores:
    """Score a period that has both arms. `weight` holds K, rows by kernels.

    Given each row's `sign_group`, it also splits the score into the groups' terms. They are scaled
    so that their squares add up to the score's variance, however the rows are grouped.
    """
    centred = _Centred(period, weight)
    sums = _sums_of(centred)
    # A kernel that does not reach both arms holds only its tails' residue, which studentising
    # would blow up to the size of real evidence.
    reaches_both_arms = (sums.slope > _LEAST_SLOPE) & (sums.unit_squares > _LEAST_SLOPE**2)
    stored = np.array(sums) * reaches_both_arms
    if sign_group is None:
        return PeriodScores(stored)
    # The score is the same about any centre. About the mean, an outlier would lend every other row
    # a term, which cancel in the score and would not in a replay.
    medians, terms = _medians(centred), np.empty(weight.shape)
    for rows in centred.blocks:
        terms[rows] = centred.weighted_e(rows) * (centred.residual[rows, None] - medians)
    variance = sums.score_squares * ratio(sums.unit_variance, sums.unit_squares) * reaches_both_arms
    if period.unit is not None:  # a unit's rows may be related, which those sums leave out
        of_units = _squares(_totals(period.unit, terms))
        if period.cluster is None:
            variance *= _relative(of_units, _squares(terms))
        else:  # units within a cluster must not undo its variance
            of_clusters = _squares(_totals(period.cluster, terms))
            variance *= np.maximum(_relative(of_units, of_clusters), 1)
    totals = _totals(sign_group, terms)
    totals *= np.sqrt(_relative(variance, _squares(totals)))
    return PeriodScores(stored, GroupTerms(np.unique(sign_group), totals.T))


def _totals(label: Ints, values: Floats) -> Floats:
    """The sum of the rows with each label, in the labels' order."""
    labels, slot = np.unique(label, return_inverse=True)
    totals = np.zeros((len(labels), values.shape[1]))
    binning.add_by_group(slot, np.ones(len(slot)), values, totals)
    return totals


def _squares(terms: Floats) -> Floats:
    return np.asarray(np.einsum("ik,ik->k", terms, terms))


def _relative(variance: Floats, other: Floats) -> Floats:
    """These are in the outcome's units, so no size but 0 is negligible."""
    return variance / np.where(other > 0, other, np.inf)


def _medians(centred: _Centred) -> Floats:
    """Of the residuals, under each kernel."""
    order = order_of(centred.residual)
    reached, below_half = np.zeros(len(centred.mass)), np.zeros(len(centred.mass), np.intp)
    for rows in centred.blocks:
        shares = ratio(centred.weight[order[rows]], centred.mass).cumsum(axis=0) + reached
        reached = shares[-1]
        below_half += np.count_nonzero(shares < 0.5, axis=0)
    return centred.residual[order[below_half % len(order)]]  # a kernel with no rows gets the first


def _residual_squares(sums: Sums, effect: Floats | float) -> Floats:
    """Σ (K e (r - effect a))², which is a quadratic in the effect."""
    squares = sums.score_squares - 2 * effect * sums.cross_products + effect**2 * sums.slope_squares
    return np.asarray(np.maximum(squares, 0))


def _noise_variance(sums: Sums, effect: Floats | float, prior: Floats) -> Floats:
    """The noise variance of some periods, shrunk towards `prior` where their rows are few."""
    own = ratio(_residual_squares(sums, effect), sums.unit_squares)
    return np.asarray((sums.rows * own + _PRIOR_ROWS * prior) / (sums.rows + _PRIOR_ROWS))


def _noise_change(sums: Sums, expected: Floats) -> Floats:
    """The flat kernel's noise variance over what was expected, or 1 if that may be chance.

    It is about the periods' own effect, so that a change in the effect is not taken for noise.
    """
    flat = Sums._make(each[..., :1] for each in sums)
    own = ratio(_residual_squares(flat, ratio(flat.score, flat.slope)), flat.unit_squares)
    change = _relative(own, expected[..., :1])
    # The cube root of a mean square is nearly normal, as Wilson and Hilferty found.
    error = np.sqrt(2 / 9 / np.maximum(flat.rows, _NEGLIGIBLE))
    return np.where((change > 0) & (np.abs(np.cbrt(change) - 1) > _CLEAR_CHANGE * error), change, 1)


def baseline_noise_variance(total: Floats) -> Floats:
    """The baseline's noise variance under each kernel, shrunk towards that under the flat one."""
    sums = Sums.of(total)
    flat = ratio(sums.score_squares, sums.unit_squares)[0]
    return _noise_variance(sums, effect=0.0, prior=flat)


@dataclass(frozen=True)
class Comparison:
    """A span of late periods against all the earlier ones.

    With no change, the gap (late score) - multiple * (early score) has mean 0.
    """

    multiple: Floats  # late slope / early slope
    inverse_sd: Floats  # of the gap, or 0 where the spans cannot be compared
    studentised_gap: Floats


def compare(
    late: Floats, total: Floats, recent: Floats, prior: Floats, adapts: bool = False
) -> Comparison:
    """Compare the stored sums `late` with the rest of `total`.

    The gap's variance is Var(late score) + multiple² Var(early score), at the early periods'
    effect. Each span's noise variance is shrunk towards that of the `recent` periods, which is
    itself shrunk towards the baseline's, `prior`. If the comparison `adapts`, those two are scaled
    wherever all the rows together show that the noise has changed.
    """
    after = Sums.of(late)
    before = Sums.of(total - late)
    comparable = (
        (before.rows >= _LEAST_EARLY_ROWS)
        & (before.slope > _LEAST_EARLY_SLOPE)
        & (after.rows > _LEAST_LATE_ROWS)
    )
    effect = ratio(before.score, before.slope) * comparable
    multiple = ratio(after.slope, before.slope) * comparable

    if adapts:
        prior = prior * _noise_change(Sums.of(recent), prior)
    recent_noise = expected = _noise_variance(Sums.of(recent), effect, prior)
    if adapts:
        expected = recent_noise * np.maximum(_noise_change(after, recent_noise), 1)
    late_variance = _noise_variance(after, effect, expected) * after.unit_variance
    early_variance = _noise_variance(before, effect, recent_noise) * before.unit_variance
    variance = late_variance + early_variance * multiple**2
    inverse_sd = comparable / np.sqrt(np.where(variance > 0, variance, np.inf))
    return Comparison(
        multiple=multiple,
        inverse_sd=inverse_sd,
        studentised_gap=(after.score - multiple * before.score) * inverse_sd,
    )
