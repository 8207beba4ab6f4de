"""The sums that the score detector keeps, and the studentised comparison of two spans of periods.

In one period and under one kernel K, write e for A - propensity, r for Y - prediction and a for A,
each less its K-weighted mean. A row's contribution to the score is K e r.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from pycausal._ext import binning
from pycausal._types import Floats, Ints
from pycausal.targets.change.detector import Period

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
    contributions: Floats | None = None  # each row's to the score under each kernel


def period_scores(period: Period, weight: Floats, for_replay: bool) -> PeriodScores:
    """Score a period that has both arms. `weight` holds K, rows by kernels."""
    mass = weight.sum(axis=0)
    share = share_by_row = ratio(weight, mass)
    variables = np.array([period.treated - period.chance, period.y - period.fitted, period.treated])
    means = variables @ share
    e, r, a = variables[:, :, None] - means[:, None, :]

    weighted_e = np.multiply(e, weight, out=e)  # in place, since a period may be large
    score_terms = weighted_e * r
    slope_terms = weighted_e * a
    variance_terms = weighted_e * weighted_e
    if period.cluster is not None:  # a cluster's total then takes the place of a row
        score_terms, slope_terms, variance_terms, share = (
            _cluster_totals(period.cluster, each)
            for each in (score_terms, slope_terms, variance_terms, share)
        )
    unit_variance = variance_terms.sum(axis=0)
    unit_squares = (variance_terms * _variance_after_centring(share)).sum(axis=0)
    sums = Sums(
        score=score_terms.sum(axis=0),
        slope=slope_terms.sum(axis=0),
        unit_variance=unit_variance,
        score_squares=(score_terms * score_terms).sum(axis=0),
        cross_products=(score_terms * slope_terms).sum(axis=0),
        slope_squares=(slope_terms * slope_terms).sum(axis=0),
        unit_squares=unit_squares,
        rows=_effective_rows(variance_terms, unit_variance, unit_squares, mass),
    )
    # A kernel that does not reach both arms holds only its tails' residue, which studentising
    # would blow up to the size of real evidence.
    reaches_both_arms = (sums.slope > _LEAST_SLOPE) & (sums.unit_squares > _LEAST_SLOPE**2)
    stored = np.array(sums) * reaches_both_arms
    if not for_replay:
        return PeriodScores(stored)
    # The score is the same about any centre. About the mean, an outlier would lend every other row
    # a term, which cancel in the score and would not in a replay.
    residual = period.y - period.fitted
    terms = totals = weighted_e * (residual[:, None] - _medians(residual, share_by_row))
    if period.cluster is not None:
        totals = _cluster_totals(period.cluster, terms)
    variance = sums.score_squares * ratio(unit_variance, unit_squares) * reaches_both_arms
    return PeriodScores(stored, terms * np.sqrt(_relative(variance, np.square(totals).sum(axis=0))))


def _relative(variance: Floats, other: Floats) -> Floats:
    """These are in the outcome's units, so no size but 0 is negligible."""
    return variance / np.where(other > 0, other, np.inf)


def _medians(values: Floats, share: Floats) -> Floats:
    """Under each column of shares."""
    order = np.argsort(values)
    return values[order][(share[order].cumsum(axis=0) >= 0.5).argmax(axis=0)]


def _cluster_totals(cluster: Ints, values: Floats) -> Floats:
    totals = np.zeros((int(cluster.max()) + 1, values.shape[1]))
    binning.add_by_group(cluster, np.ones(len(cluster)), values, totals)
    return totals


def _variance_after_centring(share: Floats) -> Floats:
    """Var(ε_i - Σ_j s_j ε_j) = 1 - 2 s_i + Σ_j s_j², for independent noise of variance 1."""
    return 1 - 2 * share + (share * share).sum(axis=0)


def _effective_rows(
    variance_terms: Floats, unit_variance: Floats, unit_squares: Floats, mass: Floats
) -> Floats:
    """Kish's (Σ v)² / Σ v² for v = (K e)², with one Σ v reduced by what centring takes.

    It is scaled down where the kernel's total weight, `mass`, is less than that of one row.
    """
    rows = unit_variance * unit_squares / np.maximum((variance_terms**2).sum(axis=0), 1e-200)
    return rows * np.minimum(mass, 1)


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
