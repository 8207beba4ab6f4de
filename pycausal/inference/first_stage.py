"""Carry the error of fitted working models into the estimates that use them.

A per-row quantity, such as a weight or a prediction, comes with its dependences: how it moves
with each model behind it. A target supplies the gradient of its estimates in that quantity, and
`first_stage` returns the extra influence. This is the sandwich of the stacked estimating
equations, computed a block at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from pycausal._types import Floats
from pycausal.inference.influence import Block, Dense, Explicit, Influence, Product, project, take


class Smoother(Protocol):
    """A matrix S that turns responses into fitted values, and is never formed."""

    def apply(self, values: Floats) -> Floats:
        """Return S @ values."""

    def transpose(self, values: Floats) -> Floats:
        """Return S' @ values."""


# The error of a model's parameters is the sum over these blocks' rows.
Stage: TypeAlias = tuple[Dense, ...]


@dataclass(frozen=True)
class Parametric:
    """The quantity's derivative in a stage's parameters is `slope`."""

    stage: Stage
    slope: Product

    def scaled(self, scale: Floats | float) -> "Parametric":
        return replace(self, slope=self.slope.scaled(scale))


@dataclass(frozen=True)
class Smoothed:
    """The quantity's error is factor * (S @ noise), and `residual` estimates the noise."""

    smoother: Smoother
    residual: Floats
    factor: Floats

    def scaled(self, scale: Floats | float) -> "Smoothed":
        return replace(self, factor=self.factor * scale)


Dependences: TypeAlias = tuple[Parametric | Smoothed, ...]


@dataclass(frozen=True)
class Tracked:
    """One number per row, and how it depends on fitted models."""

    values: Floats
    dependences: Dependences = ()


def scaled(dependences: Dependences, scale: Floats | float) -> Dependences:
    """Apply the chain rule, where `scale` is each row's derivative."""
    return tuple(dependence.scaled(scale) for dependence in dependences)


def first_stage(dependences: Dependences, gradient: Influence) -> list[Block]:
    """The influence on estimates whose derivative in row i's quantity is gradient[i]."""
    parametric = [item for item in dependences if isinstance(item, Parametric)]
    smoothed = [item for item in dependences if isinstance(item, Smoothed)]
    blocks: list[Block] = []
    blocks += _parametric_influence(parametric, gradient)
    blocks += [_smoothed_influence(item, gradient) for item in smoothed]
    return blocks


def _parametric_influence(dependences: Sequence[Parametric], gradient: Influence) -> list[Dense]:
    """The delta method: (the parameters' influence) @ (slope' @ gradient), for each model."""
    if not dependences:
        return []
    derivatives = project([dependence.slope for dependence in dependences], gradient)
    blocks = []
    for dependence, derivative in zip(dependences, derivatives, strict=True):
        blocks += through(dependence.stage, derivative)
    return blocks


def _smoothed_influence(dependence: Smoothed, gradient: Influence) -> Explicit:
    """Row j is residual[j] times the sum over i of S[i, j] * factor[i] * gradient[i]."""
    in_fitted_values = dependence.factor[:, None] * take(gradient, slice(None))
    return Explicit(dependence.residual[:, None] * dependence.smoother.transpose(in_fitted_values))


def through(stage: Sequence[Dense], derivative: Floats) -> list[Dense]:
    """The influence on estimates with this parameters-by-estimates derivative."""
    return [Dense(block.source, block.table @ derivative) for block in stage]


def as_stage(influence: Influence, inverse: Floats) -> Stage:
    """The stage of parameters whose error is (the influence of their equations) @ inverse."""
    return tuple(through([_as_dense(block) for block in influence], inverse))


def _as_dense(block: Block) -> Dense:
    if isinstance(block, Dense):
        return block
    rows = block.take(slice(None))
    return Dense(source=Product(rows), table=np.eye(rows.shape[1]))
