"""Fitted chances of some classes, and how they depend on the model behind them."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import Dependences, Parametric, Stage, Tracked, scaled
from pycausal.inference.matrices import Matrix
from pycausal.models import glm


@dataclass(frozen=True)
class Probabilities:
    """`values` has a row for each row of the study, and a column for each class.

    A parametric fit keeps (model, stage, design). A kernel fit keeps the dependences of each
    regression of a class's indicator. After clipping, `clipping` is (the earlier values, floor).
    """

    values: Floats
    parametric: tuple[glm.ClassModel, Stage, Matrix] | None = None
    by_class: tuple[Dependences, ...] = ()
    clipping: tuple[Floats, Floats] | None = None

    def column(self, position: int) -> Tracked:
        direction = np.eye(self.values.shape[1])[position]
        return Tracked(self.values[:, position], self.dependences(direction))

    def clipped(self, floor: Floats) -> "Probabilities":
        """Raise each class to its floor, at the expense of what the others have above theirs.

        p_k becomes floor_k + excess_k * room / (the sum of the excesses), where the excess is
        max(p_k - floor_k, 0), and the room is 1 less the sum of the floors.
        """
        excess, room = _excess_and_room(self.values, floor)
        moved = floor + excess * (room / excess.sum(axis=1, keepdims=True))
        is_low = (self.values < floor).any(axis=1, keepdims=True)
        values = np.where(is_low, moved, self.values)
        return replace(self, values=values, clipping=(self.values, floor))

    def dependences(self, direction: Floats) -> Dependences:
        """The dependences of each row's sum of direction * values."""
        direction = np.broadcast_to(direction, self.values.shape)
        fitted = self.values
        if self.clipping is not None:
            fitted, floor = self.clipping
            direction = _before_clipping(direction, fitted, floor)
        if self.parametric is not None:
            model, stage, design = self.parametric
            return (Parametric(stage, model.slope(design, fitted, direction)),)
        if len(self.by_class) == 1:  # of two classes, only the second was regressed
            return scaled(self.by_class[0], direction[:, 1] - direction[:, 0])
        dependences: Dependences = ()
        for position, of_class in enumerate(self.by_class):
            dependences += scaled(of_class, direction[:, position])
        return dependences


def _excess_and_room(values: Floats, floor: Floats) -> tuple[Floats, float]:
    return np.maximum(values - floor, 0), 1 - floor.sum()


def _before_clipping(direction: Floats, fitted: Floats, floor: Floats) -> Floats:
    """The chain rule through `clipped`: the same change, in terms of the values before it."""
    excess, room = _excess_and_room(fitted, floor)
    total = excess.sum(axis=1, keepdims=True)
    centred = direction - (direction * excess).sum(axis=1, keepdims=True) / total
    return centred * (excess > 0) * room / total
