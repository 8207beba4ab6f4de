"""The rows that a learner is fitted to, and their splits into folds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pycausal._errors import DataError
from pycausal._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Training:
    """Rows to learn from. `response` holds codes if there are `classes`, and else columns."""

    x: Floats
    names: tuple[str, ...]
    response: Floats
    weight: Floats
    classes: int = 0
    cluster: Ints | None = None

    def take(self, rows: Ints) -> "Training":
        return replace(
            self,
            x=self.x[rows],
            response=self.response[rows],
            weight=self.weight[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
        )

    def columns(self) -> Floats:
        """The response as numbers to regress: for classes, their indicators."""
        if self.classes:
            return indicators(self.response, self.classes)
        return self.response


def indicators(codes: Ints, classes: int) -> Floats:
    """A 0/1 column for each class. Two classes need only the second's."""
    wanted = np.arange(classes)
    if classes == 2:
        wanted = wanted[1:]
    return np.asarray(codes[:, None] == wanted, dtype=float)


def as_probabilities(values: Floats) -> Floats:
    """A column of probabilities for each class, from regressions of their `indicators`."""
    values = np.clip(values, 0, 1)
    if values.shape[1] == 1:
        return np.column_stack([1 - values[:, 0], values[:, 0]])
    values = values + 1e-300  # a row of zeros becomes equal chances
    return np.asarray(values / values.sum(axis=1, keepdims=True))


class Split(NamedTuple):
    train: Ints
    test: Ints


def splits(folds: Ints | None, included: Mask) -> list[Split]:
    """For each fold, the `included` rows to fit on, and all the rows to predict."""
    if folds is None:
        return [Split(train=np.flatnonzero(included), test=np.arange(len(included)))]
    found = [
        Split(train=np.flatnonzero(included & (folds != fold)), test=np.flatnonzero(folds == fold))
        for fold in range(folds.max() + 1)
    ]
    if not all(len(split.train) for split in found):
        raise DataError("One fold holds all the rows that a model needs. Use other folds.")
    return found
