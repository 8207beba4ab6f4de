"""Boosted trees and a forest, as corrections to a regression."""

from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor

from pycausal._types import Floats, Model
from pycausal.models.refined.corrections import WORTHWHILE, Correction, Covariates, Residuals

# Boosting adds trees in batches that double its size, until a batch gains nothing.
_BATCHES = (8, 8, 16, 32, 64, 128, 256)
# The learning rate up to this many rows, and its limit.
_LEARNING_RATE, _MODEST_ROWS, _FASTEST_RATE = 0.15, 2_500, 0.5
_DEPTH = 3

# For each inner fold: the trees that show whether a forest finds anything, and its full size.
_PILOT_TREES, _TREES = 6, 40
_MOST_ROWS_IN_A_TREE = 10_000


@dataclass(frozen=True)
class _Trees:
    model: Model

    def predict(self, covariates: Covariates) -> Floats:
        return self.model.predict(covariates.ranks)


def boosted_trees(residuals: Residuals) -> Correction | None:
    ranks, splits = residuals.covariates.ranks, residuals.splits
    left = [residuals.values[split.train] for split in splits]
    parts: list[_Trees] = []
    held_out, gain = np.zeros(len(ranks)), 0.0
    for trees in _BATCHES:
        batch = [
            _boosting(trees, len(split.train), residuals.seed).fit(
                ranks[split.train], values, residuals.weight_at(split.train)
            )
            for split, values in zip(splits, left, strict=True)
        ]
        longer = held_out + residuals.held_out([_Trees(model) for model in batch])
        longer_gain = residuals.gain(longer)
        if longer_gain < gain + WORTHWHILE:
            break
        parts += map(_Trees, batch)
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


def _learning_rate(rows: int) -> float:
    """A step's noise is the rate over the root of the rows, so more rows allow longer steps."""
    return float(
        np.clip(_LEARNING_RATE * np.sqrt(rows / _MODEST_ROWS), _LEARNING_RATE, _FASTEST_RATE)
    )


def _boosting(trees: int, rows: int, seed: int) -> Model:
    return HistGradientBoostingRegressor(
        max_iter=trees,
        learning_rate=_learning_rate(rows),
        max_depth=_DEPTH,
        min_samples_leaf=_leaf_size(rows),
        early_stopping=False,
        random_state=seed,
    )


def forest(residuals: Residuals) -> Correction | None:
    ranks, columns = residuals.covariates.ranks, residuals.covariates.ranks.shape[1]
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
    parts = [_Trees(model) for model in forests]
    for trees in (_PILOT_TREES, _TREES):
        for model, (train, _) in zip(forests, residuals.splits, strict=True):
            model.set_params(n_estimators=trees)
            model.fit(ranks[train], residuals.values[train], residuals.weight_at(train))
        held_out = residuals.held_out(parts)
        if residuals.gain(held_out) < WORTHWHILE:
            return None
    return Correction(held_out, parts, len(parts))
