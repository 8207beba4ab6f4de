"""Three ways to fit what a regression leaves: splines, boosted trees and a forest.

Each is fitted on all but one of a few inner folds in turn. That gives every row a held-out value,
which decides how far to go, and the mean of the fits serves new rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.preprocessing import SplineTransformer

from pycausal._types import Floats, Ints, Model
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.models.refined.ridge import FREE, fit_ridge
from pycausal.models.samples import Split

# A gain is the fall in held-out squared error, over the noise's variance. By Akaike's rule, one
# more parameter has to gain this much.
_WORTHWHILE = 2.0

# Boosting adds trees in batches that double its size, until a batch gains nothing.
_BATCHES = (8, 8, 16, 32, 64, 128, 256)
_LEARNING_RATE = 0.15
_DEPTH = 3

# For each inner fold: the trees that show whether a forest finds anything, and its full size.
_PILOT_TREES, _TREES = 6, 40
_MOST_ROWS_IN_A_TREE = 10_000

_KNOTS = 5
_FEWEST_VALUES_FOR_A_SPLINE = 8
_MOST_SPLINES = 15


@dataclass(frozen=True)
class Residuals:
    """What is to be fitted. `ranks` are the covariates, each as its rank between 0 and 1.

    `linear` is the regression's design. It is fitted again afterwards, so a correction gains
    nothing by what it shares with that.
    """

    ranks: Floats
    linear: Floats
    values: Floats
    weight: Floats
    splits: Sequence[Split]
    seed: int

    def gain(self, held_out: Floats) -> float:
        """The squared t statistic of the residuals' regression on these values, if positive."""
        own = held_out - self.linear @ (self._inverse @ ((self.weight * held_out) @ self.linear))
        products = self.weight * own * self.values
        if products.sum() <= 0:
            return 0.0
        noise = np.mean(self.weight * self.values**2)
        return float(products.sum() ** 2 / (self.weight @ own**2) / noise)

    def weight_at(self, rows: Ints) -> Floats | None:
        """None if the weights are equal, for which scikit-learn's trees are faster."""
        if not np.ptp(self.weight):
            return None
        return self.weight[rows]

    @cached_property
    def _inverse(self) -> Floats:
        return pseudo_inverse(gram(self.linear, self.weight))


@dataclass(frozen=True)
class Correction:
    """`parts` add up to the sum of the inner folds' fits."""

    held_out: Floats
    parts: Sequence[Model]
    folds: int

    def predict(self, ranks: Floats) -> Floats:
        return np.asarray(sum(part.predict(ranks) for part in self.parts) / self.folds)


Corrector = Callable[[Residuals], Correction | None]


def _held_out(residuals: Residuals, by_fold: Sequence[Model]) -> Floats:
    values = np.empty(len(residuals.values))
    for split, model in zip(residuals.splits, by_fold, strict=True):
        values[split.test] = model.predict(residuals.ranks[split.test])
    return values


def boosted_trees(residuals: Residuals) -> Correction | None:
    ranks, splits = residuals.ranks, residuals.splits
    left = [residuals.values[split.train] for split in splits]
    parts: list[Model] = []
    held_out, gain = np.zeros(len(ranks)), 0.0
    for trees in _BATCHES:
        batch = [
            _boosting(trees, len(split.train), residuals.seed).fit(
                ranks[split.train], values, residuals.weight_at(split.train)
            )
            for split, values in zip(splits, left, strict=True)
        ]
        longer = held_out + _held_out(residuals, batch)
        longer_gain = residuals.gain(longer)
        if longer_gain < gain + _WORTHWHILE:
            break
        parts += batch
        held_out, gain = longer, longer_gain
        left = [
            values - model.predict(ranks[split.train])
            for values, model, split in zip(left, batch, splits, strict=True)
        ]
    if not parts:
        return None
    return Correction(held_out, parts, len(splits))


def _leaf_size(rows: int) -> int:
    """It grows as the root of the rows, so that both a leaf's bias and its noise vanish."""
    return max(5, round(np.sqrt(rows) / 2))


def _boosting(trees: int, rows: int, seed: int) -> Model:
    return HistGradientBoostingRegressor(
        max_iter=trees,
        learning_rate=_LEARNING_RATE,
        max_depth=_DEPTH,
        min_samples_leaf=_leaf_size(rows),
        early_stopping=False,
        random_state=seed,
    )


def forest(residuals: Residuals) -> Correction | None:
    ranks, columns = residuals.ranks, residuals.ranks.shape[1]
    forests = [
        RandomForestRegressor(
            min_samples_leaf=_leaf_size(min(len(split.train), _MOST_ROWS_IN_A_TREE)),
            max_features=min(columns, max(3, round(np.sqrt(2 * columns)))),
            max_samples=min(len(split.train), _MOST_ROWS_IN_A_TREE),
            warm_start=True,
            random_state=residuals.seed + fold,
        )
        for fold, split in enumerate(residuals.splits)
    ]
    for trees in (_PILOT_TREES, _TREES):
        for model, (train, _) in zip(forests, residuals.splits, strict=True):
            model.set_params(n_estimators=trees)
            model.fit(ranks[train], residuals.values[train], residuals.weight_at(train))
        held_out = _held_out(residuals, forests)
        if residuals.gain(held_out) < _WORTHWHILE:
            return None
    return Correction(held_out, forests, len(forests))


@dataclass(frozen=True)
class _SplineTerms:
    """An intercept, a cubic spline in each `curved` column, and the products of some `pairs`."""

    curved: Ints
    pairs: Ints

    def design(self, ranks: Floats) -> Floats:
        centred = 2 * ranks - 1
        products = centred[:, self.pairs[:, 0]] * centred[:, self.pairs[:, 1]]
        return np.column_stack([np.ones(len(ranks)), _splines(ranks[:, self.curved]), products])

    @property
    def group(self) -> Ints:
        """Each spline and each product has a penalty of its own."""
        splines = np.repeat(np.arange(len(self.curved)), _KNOTS + 2)
        return np.r_[FREE, splines, len(self.curved) + np.arange(len(self.pairs))]


@dataclass(frozen=True)
class _SplineFit:
    terms: _SplineTerms
    coefficients: Floats

    def predict(self, ranks: Floats) -> Floats:
        return self.terms.design(ranks) @ self.coefficients


def _splines(ranks: Floats) -> Floats:
    """B-splines with knots at evenly spaced ranks, a column of ranks at a time."""
    if not ranks.shape[1]:
        return ranks
    ends = np.tile([[0.0], [1.0]], ranks.shape[1])
    return np.asarray(SplineTransformer(_KNOTS, degree=3).fit(ends).transform(ranks))


def splines(residuals: Residuals) -> Correction | None:
    ranks = residuals.ranks
    values_taken = np.array([len(np.unique(column)) for column in ranks.T])
    candidates = np.flatnonzero(values_taken >= _FEWEST_VALUES_FOR_A_SPLINE)
    fits = []
    for train, _ in residuals.splits:
        values, weight = residuals.values[train], residuals.weight[train]
        terms = _screened(ranks[train], candidates, weight * values)
        coefficients = fit_ridge(terms.design(ranks[train]), terms.group, values, weight)[0]
        fits.append(_SplineFit(terms, coefficients))
    held_out = _held_out(residuals, fits)
    if residuals.gain(held_out) < _WORTHWHILE:
        return None
    return Correction(held_out, fits, len(fits))


def _screened(ranks: Floats, candidates: Ints, scores: Floats) -> _SplineTerms:
    """The terms that the weighted residuals `scores` point to.

    A product must stand out as the largest of so many would not by chance: z² > 2 log(count).
    Splines go to the columns in which a square and a cube would gain most.
    """
    centred = ranks - ranks.mean(axis=0)
    squares = centred**2
    z_squared = gram(centred, scores) ** 2 / np.maximum(gram(squares, scores**2), 1e-300)
    first, second = np.triu_indices(ranks.shape[1], k=1)
    stands_out = z_squared[first, second] > 2 * np.log(max(len(first), 2))

    cubes = (squares * centred)[:, candidates]
    cubic = (scores @ cubes) ** 2 / np.maximum(scores**2 @ cubes**2, 1e-300)
    curvature = np.diag(z_squared)[candidates] + cubic
    return _SplineTerms(
        curved=candidates[np.argsort(-curvature, kind="stable")[:_MOST_SPLINES]],
        pairs=np.column_stack([first[stands_out], second[stands_out]]),
    )
