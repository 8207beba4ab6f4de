"""A model for a dose of any shape: an ordered probit or logit on narrow bins of it.

    P(A ≤ the top of bin k | X) = F((cut_k - X'β) / exp(X'δ)).

The cuts are free, so some increasing function of the dose is a linear model with errors from F.
That covers skew, bounds, ties and whole numbers, and δ lets the spread change. It is the model of
McCullagh, "Regression models for ordinal data", section 6.1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from pycausal._ext import binning, elementary, ordered, pieces
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import Dependences, Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import Matrix, blocks, gram, sums_by_group
from pycausal.inference.rowwise import by_rows, scaled_product
from pycausal.models.newton import Evaluation, maximise, pseudo_inverse
from pycausal.smoothing.descriptive import sorted_near

# The bins take equal steps in the dose's normal scores, this far each way at most.
_FURTHEST_SCORE = 3.0
_ROWS_IN_END_BIN = 10
_MOST_BINS = 60
_FAR = 30.0  # stands in for an infinite cut, and keeps every tail above underflow
_PIECES = 960
# Newton's decrement times the rows is the squared distance to the maximum, in standard errors. No
# function of the parameters is then further from its value there than this many of its own.
_NEAR_ENOUGH = 0.003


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
        counted: Rows = slice(None)
        if share.min() == 0:
            counted = share > 0
        if len(levels):
            values = np.unique(dose[counted])
            tops = np.arange(len(values) - 1)
        else:
            values, tops = _tops_of_bins(dose[counted], share[counted], rows)
        edges = (values[tops] + values[tops + 1]) / 2
        ends = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2]]
        code = pieces.count_below(edges, dose)
        return cls(code, np.bincount(code, share), np.diff(np.r_[ends[0], edges, ends[1]]))


def _tops_of_bins(dose: Floats, share: Floats, rows: float) -> tuple[Floats, Ints]:
    """Doses in order, and the places among them of the greatest in each bin but the last."""
    furthest = min(-special.ndtri(min(_ROWS_IN_END_BIN / rows, 0.25)), _FURTHEST_SCORE)
    count = int(np.clip(2 * np.cbrt(rows), 3, _MOST_BINS))
    wanted = special.ndtr(np.linspace(-furthest, furthest, count - 1)) - 1e-9
    order, reached = sorted_near(dose, share, wanted)
    is_last_of_ties = np.diff(dose[order], append=np.inf) > 0
    values, reached = dose[order][is_last_of_ties], reached[is_last_of_ties]
    return values, np.unique(np.minimum(np.searchsorted(reached, wanted), len(values) - 2))


@cache
def _tail_of(link: Link) -> Floats:
    """The chance of exceeding z, from 0 to `_FAR`, as a quintic on each of some short pieces.

    A quintic has the chance and its first two derivatives at both ends. It is off by under 1e-13,
    and by under 1e-9 of itself within six standard deviations. Compiled code evaluates it several
    times as fast as the function itself.
    """
    z = np.linspace(0, _FAR, _PIECES + 1)
    step = _FAR / _PIECES
    slope = -step * link.density(z)
    at_nodes = np.array([link.below(-z), slope, step * slope * link.log_slope(z)])
    # The value and the two derivatives of each power of t, at t = 0 and then at t = 1.
    orders, powers = np.indices((3, 6))
    at_one = special.perm(powers, orders)
    conditions = np.vstack([at_one * (powers == orders), at_one])
    at_ends = np.vstack([at_nodes[:, :-1], at_nodes[:, 1:]])
    return np.ascontiguousarray(np.linalg.solve(conditions, at_ends).T)


class _RowTerms(NamedTuple):
    """Each row's chance of its bin. `ends` has a row for its low end and one for its high end,
    both standardised. `pulls` has the derivatives of the log chance in them, and `log_slopes`
    those of the error's log density.
    """

    precision: Floats
    chance: Floats
    ends: Floats
    pulls: Floats
    log_slopes: Floats


class _Fit(NamedTuple):
    """The likelihood, and each row's chance. `by_index` is minus its log's slope in X'β and X'δ."""

    likelihood: Evaluation
    chance: Floats
    by_index: Floats


@dataclass(frozen=True)
class OrderedModel:
    """`parameters` holds the cuts, then β and, if the spread `varies`, δ. `x` has no intercept.

    A `known_curvature` is that of a point so near that it need not be worked out again.
    """

    bins: Bins
    x: Matrix
    share: Floats
    link: Link
    varies: bool
    parameters: Floats
    known_curvature: Floats | None = None

    @property
    def _cuts(self) -> int:
        return len(self.bins.share) - 1

    @property
    def slopes(self) -> Floats:
        """A row for β, and one for any δ."""
        return self.parameters[self._cuts :].reshape(1 + self.varies, -1)

    def _terms(self, x: Matrix, code: Ints) -> _RowTerms:
        cuts = np.concatenate([[-np.inf], self.parameters[: self._cuts], [np.inf]])
        index, precision = x @ self.slopes[0], np.ones(len(code))
        if self.varies:
            precision = elementary.exp(x @ -self.slopes[1])
        terms = ordered.bin_chances(code, cuts, index, precision, _tail_of(self.link), _FAR)
        return _RowTerms(precision, *terms)

    @property
    def likelihood(self) -> Evaluation:
        """The curvature leaves out the ends' second derivatives, which have mean 0."""
        return self._fit.likelihood

    @cached_property
    def _fit(self) -> _Fit:
        cuts, (indices, width) = self._cuts, self.slopes.shape
        chance, by_index = np.empty(len(self.x)), np.empty((indices, len(self.x)))
        value, by_slope = 0.0, np.zeros((indices, width))
        grams = np.zeros((2 * indices - 1, width, width))  # of β with β, β with δ, and δ with δ
        # These have a place for the infinite cut at each end too.
        by_cut, cross = np.zeros((3, cuts + 2)), np.zeros((cuts + 2, indices, width))
        for rows, x in blocks(self.x, width + 16):
            weight, code = self.share[rows], self.bins.code[rows]
            precision, chance[rows], ends, pulls, log_slopes = self._terms(x, code)
            value += weight @ elementary.log(chance[rows])
            np.multiply(precision, pulls[0] + pulls[1], out=by_index[0, rows])
            if self.varies:
                np.add(ends[0] * pulls[0], ends[1] * pulls[1], out=by_index[1, rows])
            by_slope -= [(each * weight) @ x for each in by_index[:, rows]]
            if self.known_curvature is not None:
                of_low, of_high = pulls * (weight * precision)
                by_cut[0, :-1] += np.bincount(code, of_low, cuts + 1)
                by_cut[0, 1:] += np.bincount(code, of_high, cuts + 1)
                continue
            with_cuts, in_slopes = ordered.add_bin_terms(
                code, weight, precision, ends, pulls, log_slopes, by_cut
            )
            of_low, of_high = _sums_by_bin(x, with_cuts, code, cuts + 1)[:, :, :indices]
            cross[:-1] += of_low
            cross[1:] += of_high
            for total, row_weight in zip(grams, in_slopes, strict=False):
                total += gram(x, row_weight)
        if (np.diff(self.parameters[:cuts]) <= 0).any():
            value = -np.inf
        curvature = self.known_curvature
        if curvature is None:
            curvature = _curvature(by_cut[1, 1:-1], by_cut[2, 1:-2], cross[1:-1], grams)
        gradient = np.r_[by_cut[0, 1:-1], by_slope.ravel()]
        return _Fit(Evaluation(value, gradient, curvature), chance, by_index)

    def chances(self, weight: Floats) -> tuple[Floats, Dependences]:
        """Each row's chance of its own bin, and the dependences of minus its logarithm.

        The cuts are taken as known. Counting their error would only lower a curve's variance.
        `weight` is in proportion to the shares. The study holds it already, which spares a copy.
        """
        likelihood, chance, by_index = self._fit
        slope = Product(by_index.T, self.x)
        inverse = pseudo_inverse(likelihood.curvature[self._cuts :, self._cuts :])
        stage = (Dense(scaled_product(slope, by_rows(weight)), -inverse / weight.sum()),)
        return chance, (Parametric(stage, slope),)

    def maximised(self) -> "OrderedModel | None":
        solution = maximise(
            lambda point: replace(self, parameters=point).likelihood, self.parameters
        )
        return replace(self, parameters=solution.point) if solution.converged else None

    def nearly_maximised(self, rows: float) -> "OrderedModel | None":
        """It stops once the gain is nil beside the noise of this many independent `rows`."""
        last = self  # it keeps its likelihood, which the caller then has for nothing

        def likelihood(parameters: Floats) -> Evaluation:
            nonlocal last
            step, curvature = parameters - last.parameters, last.likelihood.curvature
            if step.any():
                is_within_one_error = 0 <= rows * (step @ curvature @ step) < 1
                known = curvature if is_within_one_error and last.known_curvature is None else None
                last = replace(self, parameters=parameters, known_curvature=known)
            return last.likelihood

        solution = maximise(likelihood, self.parameters, tolerance=_NEAR_ENOUGH**2 / rows)
        return last if solution.converged else None

    def with_spread(self) -> "OrderedModel | None":
        start = np.r_[self.parameters, np.zeros(self.x.shape[1])]
        return replace(self, varies=True, parameters=start).maximised()


def _sums_by_bin(x: Matrix, with_cuts: Floats, code: Ints, bins: int) -> Floats:
    """Sides by bins by indices by columns, from weights as sides by indices by rows."""
    weights, total = with_cuts.reshape(4, -1), np.zeros((bins, x.shape[1], 4))
    if isinstance(x, np.ndarray):
        binning.add_sets_by_group(code, weights, x, total)
    else:
        total = np.stack([sums_by_group(x, each, code, bins) for each in weights], axis=2)
    return total.reshape(bins, -1, 2, 2).transpose(2, 0, 3, 1)


def _curvature(diagonal: Floats, beside: Floats, cross: Floats, grams: Floats) -> Floats:
    """A row meets two cuts, so their block has only a `diagonal` and the entries `beside` it."""
    of_cuts = np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1)
    of_slopes = grams[0]
    if len(grams) > 1:
        of_slopes = np.block([[grams[0], grams[1]], [grams[1], grams[2]]])
    cross = cross.reshape(len(diagonal), -1)
    return np.block([[of_cuts, cross], [cross.T, of_slopes]])


def fit_ordered(bins: Bins, x: Matrix, share: Floats, link: Link) -> OrderedModel | None:
    """With a constant spread, or None if the likelihood has no maximum."""
    cuts = link.quantile(np.cumsum(bins.share)[:-1])
    return OrderedModel(bins, x, share, link, False, np.r_[cuts, np.zeros(x.shape[1])]).maximised()
