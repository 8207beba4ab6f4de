"""Errors when the study's rows are those with an outcome, weighted to stand for everyone.

An estimate's derivative in a row's log weight is that row's influence. So the error of the model
behind the weights passes to any estimate by the delta method, and the rows with no outcome add
their scores in it. Together this is the sandwich of all the stacked equations.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.first_stage import Dependences, Stage, first_stage
from pycausal.inference.influence import Block, Dense, Influence, Mapped, Product, take, width_of


@dataclass(frozen=True, eq=False)
class WholeScore(Product):
    """The score of a model that was fitted to everyone, in `whole`.

    Its own rows are 0, for such a model does not move with the study's weights.
    """

    whole: Product | None = None


def seen_from_study(stage: Stage, rows: int) -> Stage:
    """A stage of everyone's rows, for use among the study's."""
    blocks = []
    for block in stage:
        zeros = np.broadcast_to(0.0, (rows, block.source.width))
        blocks.append(Dense(WholeScore(zeros, whole=block.source), block.table))
    return tuple(blocks)


@dataclass(frozen=True)
class _Padded:
    """`place` has each row's position in the study, or -1."""

    influence: Influence
    place: Ints

    def take(self, rows: Rows) -> Floats:
        place = self.place[rows]
        values = np.zeros((len(place), width_of(self.influence)))
        if (place >= 0).any():
            values[place >= 0] = take(self.influence, place[place >= 0])
        return values


@dataclass(frozen=True)
class Response:
    """`observed` marks the study's rows among everyone's. `dependences` are their log weights'."""

    observed: Mask
    dependences: Dependences
    treatment: Floats  # everyone's

    def extended(self, influence: Influence) -> list[Block]:
        """The influence of everyone's rows."""
        place = np.where(self.observed, np.cumsum(self.observed) - 1, -1)
        of_weights = first_stage(self.dependences, influence)
        return [_Padded(influence, place), *_whole_scores([*influence, *of_weights])]


def _whole_scores(influence: Influence) -> list[Dense]:
    blocks = []
    for block in influence:
        if isinstance(block, Mapped):
            inner = _whole_scores(block.influence)
            blocks += [Dense(each.source, each.table @ block.matrix) for each in inner]
        elif isinstance(block, Dense) and isinstance(block.source, WholeScore):
            assert block.source.whole is not None
            blocks.append(Dense(block.source.whole, block.table))
    return blocks
