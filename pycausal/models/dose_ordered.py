"""A model for a dose of any shape: an ordered probit or logit on narrow bins of it.

    P(A ≤ the top of bin k | X) = F((cut_k - X'β) / exp(X'δ)).

The cuts are free, so some increasing function of the dose is a linear model with errors from F.
That covers skew, bounds, ties and whole numbers, and δ lets the spread change. It is the model of
McCullagh, "Regression models for ordinal data", section 6.1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import Dependences, Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.models.newton import Evaluation, maximise, pseudo_inverse

# The bins take equal steps in the dose's normal scores, this far each way at most.
_FURTHEST_SCORE = 3.0
_ROWS_IN_END_BIN = 10
_MOST_BINS = 60
_FAR = 30.0  # stands in for an infinite cut, and keeps every tail above underflow


class Link(NamedTuple):
    """A symmetric error: its distribution function, quantiles, density, and d log density."""

    name: str
    below: Callable[[Floats], Floats]
    quantile: Callable[[Floats], Floats]
    density: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


LINKS = (
    Link(
        "ordered probit",
        below=special.ndtr,
        quantile=special.ndtri,
        density=lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi),
        log_slope=np.negative,
    ),
    Link(
        "ordered logit",
        below=special.expit,
        quantile=special.logit,
        density=lambda z: 0.5 / (1 + np.cosh(z)),
        log_slope=lambda z: -np.tanh(z / 2),
    ),
)


@dataclass(frozen=True)
class Bins:
    """Each row's bin, and each bin's share of the rows and width in the dose's units."""

    code: Ints
    share: Floats
    width: Floats

    @classmethod
    def of(cls, dose: Floats, share: Floats, rows: float, levels: Floats) -> "Bins":
        """A discrete dose has a bin for each of its `levels`. `rows` counts independent ones."""
        values, position = np.unique(dose[share > 0], return_inverse=True)
        tops = np.arange(len(values) - 1)
        if not len(levels):
            furthest = min(-special.ndtri(min(_ROWS_IN_END_BIN / rows, 0.25)), _FURTHEST_SCORE)
            count = int(np.clip(2 * np.cbrt(rows), 3, _MOST_BINS))
            wanted = special.ndtr(np.linspace(-furthest, furthest, count - 1))
            reached = np.cumsum(np.bincount(position, share[share > 0]))
            tops = np.unique(np.minimum(np.searchsorted(reached, wanted - 1e-9), len(values) - 2))
        edges = (values[tops] + values[tops + 1]) / 2
        ends = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
        code = np.searchsorted(edges, dose)
        return cls(code, np.bincount(code, share), np.diff(np.r_[ends[0], edges, ends[1]]))


class _RowTerms(NamedTuple):
    """The standardised ends of each row's bin, its chance, and F' at each end over that chance."""

    precision: Floats
    low: Floats
    high: Floats
    chance: Floats
    at_low: Floats
    at_high: Floats


@dataclass(frozen=True)
class OrderedModel:
    """`parameters` holds the cuts, then β and, if the spread `varies`, δ. `x` has no intercept."""

    bins: Bins
    x: Floats
    share: Floats
    link: Link
    varies: bool
    parameters: Floats

    @property
    def _cuts(self) -> int:
        return len(self.bins.share) - 1

    @property
    def slopes(self) -> Floats:
        """A row for β, and one for any δ."""
        return self.parameters[self._cuts :].reshape(1 + self.varies, -1)

    def _terms(self, rows: Rows) -> _RowTerms:
        x, code = self.x[rows], self.bins.code[rows]
        cuts = np.r_[-np.inf, self.parameters[: self._cuts], np.inf]
        index, precision = x @ self.slopes[0], np.ones(len(x))
        if self.varies:
            precision = np.exp(-x @ self.slopes[1])
        low, high = (np.clip((cuts[k] - index) * precision, -_FAR, _FAR) for k in (code, code + 1))
        side = np.where(low + high > 0, -1.0, 1.0)  # the lower tail keeps its digits
        chance = side * (self.link.below(side * high) - self.link.below(side * low))
        chance = np.maximum(chance, 1e-200)
        at_low, at_high = self.link.density(low) / chance, self.link.density(high) / chance
        return _RowTerms(precision, low, high, chance, at_low, at_high)

    def _falls(self, terms: _RowTerms, end: Floats) -> Floats:
        """How fast one end falls in X'β and in X'δ."""
        return np.array([terms.precision, end][: 1 + self.varies]).T

    @cached_property
    def likelihood(self) -> Evaluation:
        """The curvature leaves out the ends' second derivatives, which have mean 0."""
        cuts, size = self._cuts, self.slopes.size
        value, by_slope, slope_block = 0.0, np.zeros(size), np.zeros((size, size))
        # These have a row for the infinite cut at each end too.
        by_cut, diagonal, beside = np.zeros((3, cuts + 2))
        cross = np.zeros((cuts + 2, size))
        for rows in row_blocks(len(self.x), 4 * size + 8):
            terms, weight, code = self._terms(rows), self.share[rows], self.bins.code[rows]
            value += weight @ np.log(terms.chance)
            between = -weight * terms.at_low * terms.at_high
            beside += np.bincount(code, between * terms.precision**2, cuts + 2)
            low, high = (
                Product(self._falls(terms, end), self.x[rows]).take(slice(None))
                for end in (terms.low, terms.high)
            )
            for cut, end, pull, own, other in (
                (code, terms.low, -terms.at_low, low, high),
                (code + 1, terms.high, terms.at_high, high, low),
            ):
                bend = weight * pull * (pull - self.link.log_slope(end))
                by_cut += np.bincount(cut, weight * pull * terms.precision, cuts + 2)
                by_slope -= (weight * pull) @ own
                diagonal += np.bincount(cut, bend * terms.precision**2, cuts + 2)
                mixed = (own.T * bend + other.T * between).T
                slope_block += own.T @ mixed
                binning.add_by_group(cut, -terms.precision, mixed, cross)
        if (np.diff(self.parameters[:cuts]) <= 0).any():
            value = -np.inf
        off_diagonal = np.diag(beside[1:cuts], 1)
        cut_block = np.diag(diagonal[1:-1]) + off_diagonal + off_diagonal.T
        return Evaluation(
            value=value,
            gradient=np.r_[by_cut[1:-1], by_slope],
            curvature=np.block([[cut_block, cross[1:-1]], [cross[1:-1].T, slope_block]]),
        )

    def chances(self) -> tuple[Floats, Dependences]:
        """Each row's chance of its own bin, and the dependences of minus its logarithm.

        The cuts are taken as known. Counting their error would only lower a curve's variance.
        """
        terms = self._terms(slice(None))
        by_index = (
            self._falls(terms, terms.high).T * terms.at_high
            - self._falls(terms, terms.low).T * terms.at_low
        )
        slope = Product(by_index.T, self.x)
        inverse = pseudo_inverse(self.likelihood.curvature[self._cuts :, self._cuts :])
        return terms.chance, (Parametric((Dense(slope.scaled(-self.share), inverse),), slope),)

    def maximised(self) -> "OrderedModel | None":
        last = self

        def likelihood(parameters: Floats) -> Evaluation:
            nonlocal last  # it keeps its likelihood, which the caller then has for nothing
            last = replace(self, parameters=parameters)
            return last.likelihood

        solution = maximise(likelihood, self.parameters)
        if not solution.converged:
            return None
        if np.array_equal(solution.point, last.parameters):
            return last
        return replace(self, parameters=solution.point)

    def with_spread(self) -> "OrderedModel | None":
        start = np.r_[self.parameters, np.zeros(self.x.shape[1])]
        return replace(self, varies=True, parameters=start).maximised()


def fit_ordered(bins: Bins, x: Floats, share: Floats, link: Link) -> OrderedModel | None:
    """With a constant spread, or None if the likelihood has no maximum."""
    cuts = link.quantile(np.cumsum(bins.share)[:-1])
    return OrderedModel(bins, x, share, link, False, np.r_[cuts, np.zeros(x.shape[1])]).maximised()
