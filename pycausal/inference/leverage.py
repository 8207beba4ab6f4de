"""Small-sample corrections for estimates that are linear in the outcomes, or nearly so.

Such an estimate is Σ c y, and its sandwich variance is the sum over units (rows or clusters) of
(Σ c e)², where e is a regression's residual. Two things go wrong in a small sample. Residuals are
smaller than errors, and the sum has few effective terms. Both are worked out under a working model
of independent errors with one variance, as by Bell and McCaffrey, "Bias reduction in standard
errors for linear regression with multi-stage samples":

- Each unit's term is inflated until its expectation is that of the errors. For rows this is HC2.
  For clusters it is CR2 wherever c is constant in a cluster's part of an arm, as in a trial.
- The degrees of freedom are Satterthwaite's, tr(P)² / tr(P²), where P is the covariance of the
  units' inflated terms.

P is a diagonal matrix less one of the regression's rank, so it is never formed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from pycausal._types import Floats, Ints, Mask
from pycausal.inference.design import SamplingDesign
from pycausal.inference.matrices import (
    Matrix,
    as_array,
    eigen,
    gram,
    quadratic_forms,
    sums_by_group,
)

# A term is inflated at most tenfold, so that a residual's rounding or curvature is not blown up.
_LEAST_KEPT = 0.01
_ROUNDING = 1e-9
# Among more effective units than this, t is normal whatever lies off P's diagonal.
_MANY_UNITS = 1_000

_Key: TypeAlias = tuple[float, ...]


@dataclass(frozen=True)
class LinearFit:
    """A weighted regression on some `rows`, and the estimates that rest on their outcomes.

    `outcome_weights` is c. It has a column for each of the estimates numbered in `estimates`.
    """

    rows: Ints
    design: Matrix
    weight: Floats
    outcome_weights: Floats
    estimates: Ints


@dataclass(frozen=True)
class _Terms:
    """The covariance of units' terms under the working model: P = diag(d) - z u' - u z'.

    With Z the design, scaled so that Z'WZ = I, and with sums over a unit's rows:
    d = Σ c², z = Σ c Z, and u = Σ c W Z - z (Z'W²Z) / 2.
    """

    units: Ints
    d: Floats
    z: Floats
    u: Floats

    @cached_property
    def lost(self) -> Floats:
        """What the regression takes from each unit's variance."""
        return 2 * np.einsum("gj,gj->g", self.z, self.u)

    @cached_property
    def diagonal(self) -> Floats:
        return self.d - self.lost

    @cached_property
    def trace_of_square(self) -> float:
        return self.trace_of_product(self)

    def trace_of_product(self, other: "_Terms") -> float:
        """tr(P Q), where the other's Q is over the same units."""
        on_diagonal = self.d @ other.d - self.d @ other.lost - self.lost @ other.d
        if not (self.z.shape[1] and other.z.shape[1]):
            return float(on_diagonal)
        low_rank = np.vdot(self.u.T @ other.z, self.z.T @ other.u)
        low_rank += np.vdot(self.z.T @ other.z, self.u.T @ other.u)
        return float(on_diagonal + 2 * low_rank)


class _Diagonal(NamedTuple):
    """Each unit's d, and its entry on the diagonal of P."""

    d: Floats
    diagonal: Floats


class Leverage:
    """One regression's corrections. `contrasts` has a column for each comparison of interest."""

    def __init__(self, fit: LinearFit, design: SamplingDesign, contrasts: Floats) -> None:
        self.fit = fit
        self._weight = fit.weight / fit.weight.mean()
        self._is_weighted = bool(self._weight.min() != self._weight.max())
        self._cluster, self._units = None, fit.rows
        if design.cluster is not None:
            self._cluster, self._units = design.cluster[fit.rows], np.arange(design.units)
        self._whitening, self._second_moments = _whitening(
            fit.design, self._weight, self._is_weighted
        )
        self._known_terms: dict[_Key, _Terms] = {}

        # The regression absorbs a unit if its weighted residuals must add up to 0: a row that is
        # alone in a factor's level, or a cluster with a term of its own.
        of_totals = self._diagonal_of_totals()
        self._total_squares = np.where(of_totals.d > 0, of_totals.d, 1)
        self._absorbed = (of_totals.diagonal <= _ROUNDING * of_totals.d) & (of_totals.d > 0)
        if self._cluster is None:
            self._unit_inflation = _inflation([of_totals])
        else:
            directions = {_key(each): each for each in contrasts[fit.estimates].T if each.any()}
            terms = map(self._seen_terms, directions.values())
            self._unit_inflation = _inflation([_Diagonal(each.d, each.diagonal) for each in terms])

    def _diagonal_of_totals(self) -> _Diagonal:
        """For c = W. A row loses w² Z (2 w I - Z'W²Z) Z', for which z and u need not be held."""
        weight, design, whitening = self._weight, self.fit.design, self._whitening
        if self._cluster is not None:
            terms = self._terms(weight)
            return _Diagonal(terms.d, terms.diagonal)
        lost = leverage = quadratic_forms(design, whitening @ whitening.T)
        if self._is_weighted:
            spread = quadratic_forms(design, whitening @ self._second_moments @ whitening.T)
            lost = 2 * weight * leverage - spread
        return _Diagonal(weight**2, weight**2 * (1 - lost))

    @property
    def rank(self) -> int:
        return self._whitening.shape[1]

    @property
    def inflation(self) -> Floats:
        """The factor on each row's residual."""
        return self._at_rows(self._unit_inflation)

    @property
    def unseen_rows(self) -> Mask:
        """The independent rows that are fitted exactly, so that no residual shows their noise.

        An absorbed cluster's noise does show, in how its fitted values differ from the others'.
        """
        if self._cluster is None:
            return self._absorbed
        return np.zeros(len(self.fit.rows), dtype=bool)

    def residuals(self, response: Floats) -> Floats:
        totals = (self._weight * response) @ self.fit.design
        return response - self.fit.design @ (self._whitening @ (self._whitening.T @ totals))

    def fitted_noise(self) -> Floats:
        """A matrix F for which F F' is the covariance of the fitted values of pure noise."""
        values, vectors = eigen(self._second_moments)
        return self.fit.design @ (self._whitening @ vectors * np.sqrt(np.maximum(values, 0)))

    def inflated_terms(self, direction: Floats) -> _Terms:
        """For the combination of this fit's estimates with the coefficients `direction`."""
        seen = self._known_terms.get(_key(direction))
        if seen is None or self._absorbed.any():
            squares = self._sum(np.square(self.fit.outcome_weights @ direction))
        else:
            squares = seen.d
        if squares.sum() ** 2 > _MANY_UNITS * (squares @ squares):
            nothing = np.empty((len(squares), 0))
            return _Terms(self._units, squares, nothing, nothing)
        seen, inflation = self._seen_terms(direction), self._unit_inflation
        return _Terms(
            units=self._units,
            d=seen.d * inflation**2 + (squares - seen.d),
            z=seen.z * inflation[:, None],
            u=seen.u * inflation[:, None],
        )

    def _seen_terms(self, direction: Floats) -> _Terms:
        """The terms of c, less any part of it that is absorbed."""
        key = _key(direction)
        if key in self._known_terms:
            return self._known_terms[key]
        c = self.fit.outcome_weights @ direction
        if self._absorbed.any():
            along_weights = self._absorbed * self._sum(c * self._weight) / self._total_squares
            c = c - self._at_rows(along_weights) * self._weight
        terms = self._terms(c)
        if self._cluster is not None and len(self._known_terms) < 2:
            self._known_terms[key] = terms  # enough for two arms, and memory stays bounded
        return terms

    def _terms(self, c: Floats) -> _Terms:
        z = weighted = self._sum_of_design(c) @ self._whitening
        if self._is_weighted:
            weighted = self._sum_of_design(c * self._weight) @ self._whitening
        return _Terms(self._units, self._sum(c * c), z, weighted - z @ self._second_moments / 2)

    def _sum(self, values: Floats) -> Floats:
        if self._cluster is None:
            return values
        return np.bincount(self._cluster, values, len(self._units))

    def _sum_of_design(self, weight: Floats) -> Floats:
        if self._cluster is None:
            return as_array(self.fit.design) * weight[:, None]
        return sums_by_group(self.fit.design, weight, self._cluster, len(self._units))

    def _at_rows(self, by_unit: Floats) -> Floats:
        if self._cluster is None:
            return by_unit
        return by_unit[self._cluster]


def _key(direction: Floats) -> _Key:
    """The same for a direction and its opposite, which have the same P."""
    entries = direction.tolist()
    sign = math.copysign(1, next(filter(None, entries)))
    return tuple(sign * each for each in entries)


def _whitening(design: Matrix, weight: Floats, is_weighted: bool) -> tuple[Floats, Floats]:
    """The matrix T for which Z = design @ T has Z'WZ = I and full rank, and then Z'W²Z."""
    first = gram(design, weight)
    second = first * weight[0]
    if is_weighted:
        second = gram(design, weight**2)
    values, vectors = eigen(first)
    kept = values > _ROUNDING * values.max()
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    return whitening, whitening.T @ second @ whitening


def _inflation(terms: Sequence[_Diagonal]) -> Floats:
    """For each unit, the root of what its terms should average over what they do.

    Where the unit serves several estimates, each counts by the unit's share in its variance.
    """
    wanted = sum(each.d / max(each.d.sum(), 1e-300) for each in terms)
    kept = sum(each.diagonal / max(each.d.sum(), 1e-300) for each in terms)
    wanted, kept = np.asarray(wanted), np.asarray(kept)
    has_a_term = kept > _ROUNDING * wanted
    share_kept = np.where(has_a_term, kept / np.where(has_a_term, wanted, 1), 1)
    return 1 / np.sqrt(np.maximum(share_kept, _LEAST_KEPT))


def degrees_of_freedom(
    leverages: Sequence[Leverage], contrasts: Floats, design: SamplingDesign
) -> Floats:
    """For each column of `contrasts`, and never more than the design's own."""
    known: dict[tuple[int, _Key], _Terms] = {}
    df = []
    for contrast in contrasts.T:
        parts = []
        for place, leverage in enumerate(leverages):
            direction = contrast[leverage.fit.estimates]
            if not direction.any():
                continue
            key = (place, _key(direction))
            terms = known.get(key) or leverage.inflated_terms(direction)
            if np.count_nonzero(direction) == 1:  # an arm's own, which its other contrasts reuse
                known[key] = terms
            parts.append(terms)
        df.append(min(_satterthwaite(parts, design), _between_strata(parts, design), design.df))
    return np.maximum(df, 1.0)


def _satterthwaite(parts: Sequence[_Terms], design: SamplingDesign) -> float:
    """The regressions have different rows, so their P add up. Only clusters can be in two."""
    trace = sum(each.diagonal.sum() for each in parts)
    trace_of_square = sum(each.trace_of_square for each in parts)
    if design.cluster is not None:
        trace_of_square += 2 * sum(p.trace_of_product(q) for p, q in combinations(parts, 2))
    if trace <= 0 or trace_of_square <= 0:
        return np.inf
    return float(trace**2 / trace_of_square)


def _between_strata(parts: Sequence[_Terms], design: SamplingDesign) -> float:
    """Satterthwaite's again, for the sum of the strata's variances, each on n - 1."""
    strata = design.strata
    if strata is None:
        return np.inf
    variance = np.zeros(len(strata.sampled))
    for each in parts:
        variance += np.bincount(strata.of_unit[each.units], each.diagonal, len(variance))
    variance *= strata.unsampled_share
    if not variance.any():
        return np.inf
    return float(variance.sum() ** 2 / np.sum(variance**2 / np.maximum(strata.sampled - 1, 1)))
