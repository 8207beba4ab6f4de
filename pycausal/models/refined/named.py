"""Fit "lasso", "boosting", "forest" and "stack"."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.linear_model import lasso_path

from pycausal._types import Floats, Ints
from pycausal.models import glm
from pycausal.models.refined.corrections import Correction, Corrector, Covariates, Residuals
from pycausal.models.refined.linear import Regressed, regress
from pycausal.models.refined.ridge import fit_ridge
from pycausal.models.refined.splines import splines
from pycausal.models.refined.trees import boosted_trees, forest
from pycausal.models.samples import Split, Training, splits

_CORRECTORS: dict[str, Sequence[Corrector]] = {
    "boosting": [boosted_trees],
    "forest": [forest],
    "stack": [splines, boosted_trees, forest],
}
# Each inner fit sees two thirds of the rows or, where that makes little difference, half.
_INNER_FOLDS, _INNER_FOLDS_IF_LARGE, _LARGE = 3, 2, 3_000
# With fewer independent units than this, held-out rows cannot tell a correction from noise.
_FEWEST_UNITS = 6
_FEWEST_ROWS = 30
_RANKS = 64  # the most values that a covariate's rank takes
_PENALTIES = 30


@dataclass(frozen=True)
class _Ranks:
    """Each column's steps, at its quantiles. They free the corrections from skew and outliers."""

    edges: list[Floats]

    @classmethod
    def of(cls, x: Floats) -> "_Ranks":
        edges = []
        for column in np.sort(x, axis=0).T:
            lower = np.unique(column)
            if len(lower) > _RANKS:
                lower = np.unique(column[np.arange(1, _RANKS) * len(column) // _RANKS])
            # Halfway to the next value, so that rounding in other units cannot move a row across.
            upper = column[np.minimum(np.searchsorted(column, lower, "right"), len(column) - 1)]
            edges.append(((lower + upper) / 2)[upper > lower])
        return cls(edges)

    def __call__(self, x: Floats) -> Floats:
        pairs = zip(self.edges, x.T, strict=True)
        steps = [np.searchsorted(edges, column) / max(len(edges), 1) for edges, column in pairs]
        return np.column_stack(steps)


@dataclass(frozen=True)
class Refined:
    """A regression on the covariates and on any `corrections`."""

    regression: Regressed
    ranks: _Ranks | None = None
    corrections: Sequence[Correction] = ()

    def predict(self, x: Floats) -> Floats:
        """A column for the number, or one for each class's chance."""
        added = []
        if self.ranks is not None:
            covariates = Covariates(self.ranks(x), self.regression.design(x))
            added = [correction.predict(covariates) for correction in self.corrections]
        return self.regression.predict(x, added)


def fit_refined(name: str, training: Training, seed: int) -> Refined:
    """`training` has classes, or one column of numbers."""
    start = regress(training)
    inner = _inner_splits(training, seed)
    if not inner:
        return Refined(start)
    if name == "lasso":
        return Refined(regress(training, _selected(training, start, inner)))

    ranks, linear = _Ranks.of(training.x), start.design(training.x)
    covariates, found = Covariates(ranks(training.x), linear), []
    for values, weight in _working_residuals(training, start):
        residuals = Residuals(covariates, values, weight, inner, seed)
        found += [correct(residuals) for correct in _CORRECTORS[name]]
    kept = [correction for correction in found if correction is not None]
    while kept:
        combined = _combined(training, start, kept)
        weights = combined.coefficients[:, linear.shape[1] :]
        if training.classes > 2 or weights.min() >= 0:
            return Refined(combined, ranks, kept)
        del kept[int(weights.argmin())]
    return Refined(start)


def _inner_splits(training: Training, seed: int) -> list[Split]:
    """Rows of one cluster, or copies of one row, are held out together."""
    rows = len(training.x)
    unit = np.arange(rows)
    if training.cluster is not None:
        unit = np.unique(training.cluster, return_inverse=True)[1]
    if unit.max() + 1 < _FEWEST_UNITS or rows < _FEWEST_ROWS:
        return []
    count = _INNER_FOLDS if rows < _LARGE else _INNER_FOLDS_IF_LARGE
    folds = np.random.default_rng(seed).permutation(unit.max() + 1)[unit] % count
    return splits(folds, np.ones(rows, dtype=bool))


def _working_residuals(training: Training, start: Regressed) -> list[tuple[Floats, Floats]]:
    """Values and weights whose least-squares fit is a Newton step from the regression.

    For a class they are (y - p) / v and v, where v = p (1 - p). v is kept above half its mean, or
    one surprising row would be a huge value.
    """
    weight = training.weight / training.weight.mean()
    fitted = start.predict(training.x)
    if not training.classes:
        return [((training.response[:, 0] - fitted[:, 0]) / start.unit, weight)]
    residuals = []
    for observed, chance in zip(training.columns().T[::-1], fitted.T[::-1], strict=False):
        variance = chance * (1 - chance)
        variance = np.maximum(variance, variance.mean() / 2)
        residuals.append(((observed - chance) / variance, weight * variance / variance.mean()))
    return residuals


def _combined(training: Training, start: Regressed, kept: Sequence[Correction]) -> Regressed:
    """The super learner: fit again, with each correction's held-out values as one more column."""
    added = [correction.held_out for correction in kept]
    group = np.r_[start.group, 1 + np.arange(len(kept))]
    coefficients = fit_ridge(
        design=start.design(training.x, added),
        group=group,
        response=start.response(training),
        weight=training.weight,
        classes=training.classes,
        start=np.pad(start.coefficients, ((0, 0), (0, len(kept)))),
    )
    return replace(start, coefficients=coefficients)


def _selected(training: Training, start: Regressed, inner: Sequence[Split]) -> Ints:
    """The columns that the lasso keeps, at the penalty with the least held-out error.

    For classes it is the lasso of the likelihood's quadratic approximation about the regression.
    """
    design = start.design(training.x)
    index = design @ start.coefficients.T
    if training.classes > 2:
        index = np.log(np.maximum(glm.class_probabilities(design, start.coefficients), 1e-300))
        index -= index.mean(axis=1, keepdims=True)
    is_kept = np.zeros(training.x.shape[1], dtype=bool)
    pairs = zip(index.T[::-1], _working_residuals(training, start), strict=True)
    for fitted, (residual, weight) in pairs:
        columns = np.column_stack([design[:, 1:], fitted + residual])
        columns = (columns - np.average(columns, axis=0, weights=weight)) * np.sqrt(weight)[:, None]
        x, y = columns[:, :-1], columns[:, -1]
        penalties, path, _ = lasso_path(x, y, **_path_settings(x, y))
        error = np.zeros(len(penalties))
        for train, test in inner:
            held_out = lasso_path(x[train], y[train], **_path_settings(x, y))[1]
            error += np.square(y[test, None] - x[test] @ held_out).sum(axis=0)
        is_kept |= path[:, error.argmin()] != 0
    return np.flatnonzero(is_kept)


def _path_settings(x: Floats, y: Floats) -> dict[str, object]:
    """Penalties from the least that keeps no column, down to a thousandth of that."""
    largest = max(np.abs(y @ x).max() / len(y), 1e-12)
    return {"alphas": largest * np.geomspace(1, 1e-3, _PENALTIES), "tol": 1e-3, "max_iter": 5000}
