"""Penalised splines with interactions, as a correction to a regression.

Two covariates may interact smoothly, or by both passing a threshold. So a pair gets its product,
and the corner at which a step fits best. Each term has a penalty of its own, which removes the
form that is not needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from pycausal._types import Floats, Ints
from pycausal.inference.matrices import gram
from pycausal.models.refined.corrections import WORTHWHILE, Correction, Covariates, Residuals
from pycausal.models.refined.ridge import FREE, fit_ridge

_DEGREE = 3
_KNOTS = (0, 0.1, 0.3, 0.5, 0.7, 0.9, 1)  # as quantiles
_FEWEST_VALUES_FOR_A_SPLINE = 8
_FARTHEST = 3.0  # standard deviations: a product of two outliers would decide its whole fit
# Limits on the work, which grows as the square of the terms.
_MOST_SPLINES, _MOST_PAIRS = 12, 20


class _Spline(NamedTuple):
    column: int
    knots: Floats

    @classmethod
    def of(cls, column: int, covariates: Covariates) -> "_Spline":
        knots = np.unique(np.quantile(covariates.linear[:, 1 + column], _KNOTS))
        return cls(column, np.pad(knots, _DEGREE, mode="edge"))

    def basis(self, covariates: Covariates) -> Floats:
        x = np.clip(covariates.linear[:, 1 + self.column], self.knots[0], self.knots[-1])
        return BSpline(self.knots, np.eye(len(self.knots) - _DEGREE - 1), _DEGREE)(x)


class _Pair(NamedTuple):
    columns: Ints
    corner: Floats

    def product(self, covariates: Covariates) -> Floats:
        tamed = np.clip(covariates.linear[:, 1 + self.columns], -_FARTHEST, _FARTHEST)
        return tamed.prod(axis=1)

    def steps(self, covariates: Covariates) -> list[Floats]:
        """Each column past its threshold, and the four quarters about the corner."""
        first, second = self.corner[:, None] < covariates.ranks[:, self.columns].T
        return [first, second, first & second, ~first & second, first & ~second, ~first & ~second]


@dataclass(frozen=True)
class _Terms:
    splines: Sequence[_Spline]
    pairs: Sequence[_Pair]

    def blocks(self, covariates: Covariates) -> list[Floats]:
        """First the intercept and the linear terms involved, and then a block for each penalty."""
        involved = {spline.column for spline in self.splines}
        involved.update(int(column) for pair in self.pairs for column in pair.columns)
        blocks = [covariates.linear[:, [0, *(1 + column for column in sorted(involved))]]]
        blocks += [spline.basis(covariates) for spline in self.splines]
        blocks += [pair.product(covariates)[:, None] for pair in self.pairs]
        return blocks + [step[:, None] for pair in self.pairs for step in pair.steps(covariates)]


@dataclass(frozen=True)
class _Fit:
    terms: _Terms
    coefficients: Floats

    def predict(self, covariates: Covariates) -> Floats:
        return np.hstack(self.terms.blocks(covariates)) @ self.coefficients

    def steps(self, covariates: Covariates) -> list[Floats]:
        """What each pair's steps add to the prediction. Their coefficients come last."""
        steps = np.array([pair.steps(covariates) for pair in self.terms.pairs])
        coefficients = self.coefficients[-len(steps) * steps.shape[1] :].reshape(len(steps), -1)
        return list(np.einsum("ps,psi->pi", coefficients, steps))


def splines(residuals: Residuals) -> Correction | None:
    """It tunes itself and is cheap, so new rows get one more fit, to all the rows."""
    held_out = residuals.held_out([_fit(residuals, train) for train, _ in residuals.splits])
    if residuals.gain(held_out) < WORTHWHILE:
        return None
    return Correction(held_out, [_fit(residuals, np.arange(len(held_out)))], folds=1)


def _fit(residuals: Residuals, rows: Ints) -> _Fit:
    covariates = residuals.covariates.take(rows)
    values, weight = residuals.values[rows], residuals.weight[rows]

    def fitted(terms: _Terms) -> _Fit:
        blocks = terms.blocks(covariates)
        group = np.repeat(FREE + np.arange(len(blocks)), [block.shape[1] for block in blocks])
        return _Fit(terms, fit_ridge(np.hstack(blocks), group, values, weight)[0])

    first = fitted(_screened(covariates, weight * values, weight))
    if not first.terms.pairs:
        return first
    # With the other terms taken out, each corner can be placed more exactly.
    left, pairs = values - first.predict(covariates), []
    for pair, steps in zip(first.terms.pairs, first.steps(covariates), strict=True):
        quarters = _Quarters(covariates.ranks[:, pair.columns], weight * (left + steps), weight)
        pairs.append(_Pair(pair.columns, quarters.corner_of_best_means()))
    return fitted(_Terms(first.terms.splines, pairs))


def _screened(covariates: Covariates, scores: Floats, weight: Floats) -> _Terms:
    """The terms that the weighted residuals `scores` point to.

    A pair's product must stand out as the largest of so many would not by chance, with
    z² > 2 log(count). Splines go to the columns in which a square and a cube would gain most.
    """
    ranks = covariates.ranks
    centred = ranks - ranks.mean(axis=0)
    squares = centred**2
    z_squared = gram(centred, scores) ** 2 / np.maximum(gram(squares, scores**2), 1e-300)
    pairs = np.column_stack(np.triu_indices(ranks.shape[1], k=1))
    of_pairs = z_squared[pairs[:, 0], pairs[:, 1]]
    strongest = np.argsort(-of_pairs, kind="stable")[:_MOST_PAIRS]
    strongest = strongest[of_pairs[strongest] > 2 * np.log(max(len(pairs), 2))]

    cubes = squares * centred
    curvature = np.diag(z_squared) + (scores @ cubes) ** 2 / np.maximum(
        scores**2 @ cubes**2, 1e-300
    )
    values_taken = 1 + np.count_nonzero(np.diff(np.sort(ranks, axis=0), axis=0), axis=0)
    curved = np.argsort(-curvature, kind="stable")
    curved = curved[values_taken[curved] >= _FEWEST_VALUES_FOR_A_SPLINE][:_MOST_SPLINES]
    return _Terms(
        splines=[_Spline.of(int(column), covariates) for column in curved],
        pairs=[
            _Pair(pair, _Quarters(ranks[:, pair], scores, weight).corner_of_most_interaction())
            for pair in pairs[strongest]
        ],
    )


class _Quarters:
    """For every corner of two columns' ranks: each quarter's total of `scores`, and its weight."""

    def __init__(self, ranks: Floats, scores: Floats, weight: Floats) -> None:
        self._first, row = np.unique(ranks[:, 0], return_inverse=True)
        self._second, column = np.unique(ranks[:, 1], return_inverse=True)
        self._cell = row * len(self._second) + column
        self._totals, self._weights = self._sums(scores), self._sums(weight)
        self._is_full = (self._weights > 1e-9).all(axis=0)
        self._weights = np.maximum(self._weights, 1e-9)

    def corner_of_most_interaction(self) -> Floats:
        """By the t statistic of the difference in differences of the quarters' means."""
        means = self._totals / self._weights
        contrast = means[0] - means[1] - means[2] + means[3]
        return self._best(contrast**2 / (1 / self._weights).sum(axis=0))

    def corner_of_best_means(self) -> Floats:
        """By the sum of squares that the four means explain."""
        return self._best((self._totals**2 / self._weights).sum(axis=0))

    def _sums(self, values: Floats) -> Floats:
        shape = len(self._first), len(self._second)
        table = np.bincount(self._cell, values, shape[0] * shape[1]).reshape(shape)
        both = table.cumsum(axis=0).cumsum(axis=1)
        first, second, everything = both[:, -1:], both[-1:], both[-1, -1]
        return np.array([both, first - both, second - both, everything - first - second + both])

    def _best(self, merit: Floats) -> Floats:
        row, column = np.unravel_index(np.argmax(merit * self._is_full), merit.shape)
        return np.array([self._first[row], self._second[column]])
