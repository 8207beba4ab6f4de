"""Curves in the scores, and the choice of how many an arm's rows can support."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np

from pycausal._ext import polynomials
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.design_effect import TENTHS
from pycausal.inference.influence import Product
from pycausal.inference.matrices import (
    Computed,
    Matrix,
    Sparse,
    as_array,
    beside,
    blocks,
    gram,
    subset,
    sums_by_group,
)
from pycausal.models.distribution.scores import Aspect, Score
from pycausal.models.newton import pseudo_inverse

# Limits on the work. The degrees that are used are chosen from the data.
_HIGHEST_DEGREE = {Aspect.LOCATION: 8, Aspect.POINT_MASS: 3, Aspect.SPREAD: 4}
_ROUNDING = 1e-9
# Past this many numbers (67 MB), making the basis anew in each pass is as quick as storing it.
_LARGEST_COPY = 2**23
_NORMAL_RATIO = np.sqrt(np.pi / 2)  # of the standard deviation to the mean absolute deviation
# Plain generalised cross-validation now and then takes far too many terms. This factor on the
# leverage is from Kim and Gu, "Smoothing spline Gaussian regression: more scalable computation via
# efficient approximation".
_CAUTION = 1.4
# Cross-validation sees only the arm's rows, so it cannot tell that a curve is wild where the target
# has rows and the arm has none. The weights can. Curves may at most double their sum of squares.
_MOST_VARIANCE = 2

# A product of polynomials, each given as (the position of its score, its degree).
Term: TypeAlias = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Bounded:
    """A score taken into (-1, 1) by u = z / √(z² + 1), where z is standardised.

    Polynomials in u level off where the score is extreme, so they extrapolate without running
    away. They are the rational functions of Boyd, "Spectral methods using rational basis functions
    on an infinite interval".
    """

    score: Score
    share: Floats
    centre: float
    scale: float

    @classmethod
    def of(cls, score: Score, share: Floats) -> "Bounded":
        """Standardised in the target population, by a deviation that an outlier hardly moves."""
        values = score.fitted.values
        centre = float(share @ values)
        batches = row_blocks(len(share), 1)
        deviation = sum(share[rows] @ np.abs(values[rows] - centre) for rows in batches)
        return cls(score, share, centre, _NORMAL_RATIO * float(deviation))

    @property
    def varies(self) -> bool:
        values = self.score.fitted.values
        return self.scale > _ROUNDING * max(values.max(), -values.min()) > _ROUNDING**3

    def standardised(self, rows: Rows) -> Floats:
        return (self.score.fitted.values[rows] - self.centre) * (1 / self.scale)

    def pulls(self, change: Product) -> Floats:
        """The derivatives of the centre and of the scale, where the scores' are `change`."""
        sums, mean_sign = np.zeros((change.width, 2)), 0.0
        for rows in row_blocks(len(self.share), 8):
            share, signs = self.share[rows], _signs(self.score.fitted.values[rows] - self.centre)
            sums += change.on(rows).cross(Product(np.array([share, share * signs]).T))
            mean_sign += share @ signs
        of_centre, signed = sums.T
        return np.array([of_centre, _NORMAL_RATIO * (signed - mean_sign * of_centre)]).T

    def slope(self, u: Floats) -> Floats:
        """The derivative of u in the score."""
        room = 1 - u * u
        return room * np.sqrt(room) * (1 / self.scale)


def _signs(values: Floats) -> Ints:
    """NumPy's `sign` has a branch, which values in no order mispredict."""
    return (values > 0).view(np.int8) - (values < 0).view(np.int8)


@dataclass(frozen=True, eq=False)
class Basis(Computed):
    """The columns of a regression: `linear`, whose first is the intercept, and then the `terms`."""

    linear: Matrix
    scores: Sequence[Bounded]
    terms: Sequence[Term]

    @property
    def width(self) -> int:
        return self.linear.shape[1] + len(self.terms)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.linear), self.width

    def matrix(self) -> Matrix:
        """The columns, held in the way that suits their size."""
        if isinstance(self.linear, Sparse):
            return beside([self.linear, self._terms_alone])
        if len(self) * self.width > _LARGEST_COPY:
            return self
        return as_array(self)

    @cached_property
    def _degrees(self) -> Ints:
        """Terms by scores."""
        degrees = np.zeros((len(self.terms), len(self.scores)), np.intp)
        for place, term in enumerate(self.terms):
            for score, degree in term:
                degrees[place, score] = degree
        return degrees

    def degree(self, score: int) -> int:
        return int(self._degrees[:, score].max(initial=0))

    def __getitem__(self, rows: Rows) -> Floats:
        linear = self.linear[rows]
        matrix = np.empty((len(linear), self.width), order="F")
        matrix[:, : linear.shape[1]] = linear
        if self.terms:
            u = self._bounded(rows)
            polynomials.chebyshev_products(u, self._degrees, -1, matrix.T[linear.shape[1] :])
        return matrix

    def __matmul__(self, coefficients: Floats) -> Floats:
        """The linear columns are used where they are, with no copy."""
        of_linear, of_terms = np.split(coefficients, [self.linear.shape[1]])
        values = self.linear @ of_linear
        if self.terms:
            for rows, terms in blocks(self._terms_alone):
                values[rows] += terms @ of_terms
        return values

    @property
    def _terms_alone(self) -> "Basis":
        return replace(self, linear=np.empty((len(self), 0)))

    def _bounded(self, rows: Rows) -> Floats:
        values = [each.score.fitted.values[rows] for each in self.scores]
        u = np.empty((len(values), len(values[0])))
        for each, own, out in zip(self.scores, values, u, strict=True):
            polynomials.bound(own, each.centre, each.scale, out)
        return u

    def columns_with(self, score: int) -> Ints:
        return self.linear.shape[1] + np.flatnonzero(self._degrees[:, score])

    def slopes(self, score: int, rows: Rows, factor: Floats) -> Product:
        """The derivatives of `columns_with(score)` in that score, times each row's factor."""
        u, degrees = self._bounded(rows), self._degrees[self._degrees[:, score] > 0]
        in_u = np.empty((len(degrees), u.shape[1]))
        polynomials.chebyshev_products(u, degrees, score, in_u)
        return Product(factor * self.scores[score].slope(u[score]), in_u.T)


def _curve(score: int, degree: int) -> list[Term]:
    return [((score, each),) for each in range(1, degree + 1)]


def _products(scores: Sequence[Bounded]) -> list[list[Term]]:
    """For each pair of scores. The chance of a point mass multiplies a whole curve in the other."""
    found: list[list[Term]] = []
    for first, second in combinations(range(len(scores)), 2):
        is_mass = scores[second].score.aspect is Aspect.POINT_MASS
        highest = _HIGHEST_DEGREE[Aspect.POINT_MASS] if is_mass else 1
        found.append([((first, degree), (second, 1)) for degree in range(1, highest + 1)])
    return found


class Judged(NamedTuple):
    brier: float
    variance: float  # the sum of the squared weights that the regression amounts to


class _Candidates:
    """The sums from which a regression on any of the terms is judged, from one pass over the rows.

    The responses are the indicators that an outcome is below each decile, and not a point mass.
    """

    def __init__(
        self, basis: Basis, rows: Ints, weight: Floats, tenth: Ints, target: Floats, effect: float
    ) -> None:
        self._basis, self._design_effect = basis, effect
        weight, width = weight / weight.sum(), basis.width
        self._gram, self._squared = np.zeros((2, width, width))
        by_tenth = np.zeros((tenth.shape[1], TENTHS + 1, width))
        self._target = np.zeros(width)
        every_column = basis.matrix() if isinstance(basis.linear, Sparse) else basis
        for everyone, columns in blocks(every_column):
            self._target += target[everyone] @ columns
            block = slice(*np.searchsorted(rows, [everyone.start, everyone.stop]))
            columns = subset(columns, rows[block] - everyone.start)
            self._gram += gram(columns, weight[block])
            self._squared += gram(columns, weight[block] ** 2)
            for outcome, sums in enumerate(by_tenth):
                sums += sums_by_group(columns, weight[block], tenth[block, outcome], TENTHS + 1)
        self._below = np.vstack(list(by_tenth.cumsum(axis=1)[:, :-1]))

    def _columns(self, terms: Sequence[Term]) -> list[int]:
        linear = self._basis.linear.shape[1]
        return [*range(linear), *(linear + self._basis.terms.index(term) for term in terms)]

    def inverse(self, terms: Sequence[Term]) -> Floats:
        """(Z'WZ)⁻¹ for weights that add up to 1.

        It is taken about the arm's means, so that the intercept is kept whole even if the arm
        lacks a level of a factor.
        """
        kept = self._columns(terms)
        sums, centring = self._gram[kept][:, kept], np.eye(len(kept))
        centring[0, 1:] = -sums[0, 1:]
        return centring @ pseudo_inverse(centring.T @ sums @ centring, _ROUNDING) @ centring.T

    def unmet(self, terms: Sequence[Term], total: float) -> Floats:
        """Z'(t - w), for weights that add up to `total`."""
        return (self._target - total * self._gram[0])[self._columns(terms)]

    def judge(self, terms: Sequence[Term]) -> Judged:
        """Generalised cross-validation: the mean squared residual over (1 - mean leverage)²."""
        kept, inverse = self._columns(terms), self.inverse(terms)
        square, below = np.ix_(kept, kept), self._below[:, kept]
        residual = below[:, 0].sum() - np.sum(below @ inverse * below)
        leverage = _CAUTION * self._design_effect * np.sum(inverse * self._squared[square])
        tilt = inverse @ self._target[kept]
        return Judged(
            brier=residual / (1 - leverage) ** 2 if leverage < 1 else np.inf,
            variance=float(tilt @ self._squared[square] @ tilt),
        )


class Chosen(NamedTuple):
    basis: Basis  # Z
    inverse: Floats  # (Z'WZ)⁻¹
    unmet: Floats  # Z'(t - w): what the weights leave of the target's totals


def choose_basis(
    linear: Matrix,
    scores: Sequence[Score],
    rows: Ints,
    weight: Floats,
    tenth: Ints,
    target: Floats,
    design_effect: float,
) -> Chosen:
    """Give each score in turn the degree with the least Brier score, and then try their products.

    `weight` and `tenth` are those of the arm's `rows`. `target` is every row's share of the target
    population, and adds up to 1.
    """
    share = target if target.min() >= 0 else np.abs(target) / np.abs(target).sum()
    bounded = [each for score in scores if (each := Bounded.of(score, share)).varies]
    places = range(len(bounded))
    highest = [_HIGHEST_DEGREE[each.score.aspect] for each in bounded]
    offered = [term for place in places for term in _curve(place, highest[place])]
    products = _products(bounded)
    every_term = Basis(linear, bounded, offered + [term for pair in products for term in pair])
    candidates = _Candidates(every_term, rows, weight, tenth, target, design_effect)

    chosen: list[Term] = []
    if linear.shape[1] == 1:  # with no covariates, each location is needed
        chosen = [((p, 1),) for p in places if bounded[p].score.aspect is Aspect.LOCATION]
    best = candidates.judge(chosen)
    most_variance = _MOST_VARIANCE * best.variance

    def keep_the_best(extensions: list[list[Term]]) -> None:
        nonlocal chosen, best
        for terms in [list(dict.fromkeys(chosen + extension)) for extension in extensions]:
            judged = candidates.judge(terms)
            if judged.brier < best.brier * (1 - _ROUNDING) and judged.variance <= most_variance:
                chosen, best = terms, judged

    for place in places:
        keep_the_best([_curve(place, degree) for degree in range(1, highest[place] + 1)])
    for pair in products:
        keep_the_best([pair[: count + 1] for count in range(len(pair))])
    used = sorted({place for term in chosen for place, _ in term})
    terms = [tuple((used.index(place), degree) for place, degree in term) for term in chosen]
    basis = Basis(linear, [bounded[place] for place in used], terms)
    total = weight.sum()
    return Chosen(basis, candidates.inverse(chosen) / total, candidates.unmet(chosen, total))
