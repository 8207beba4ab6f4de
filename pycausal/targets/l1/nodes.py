"""The places at which a distribution is read, and rows' terms read at those places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._ext import binning
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.influence import Block, Lookup


@dataclass(frozen=True)
class Nodes:
    """Places to read a distribution: first the point masses, then `points`.

    A value at a point is the sum over `parts` of weight * (the lattice's value at an index), which
    interpolates, and reflects at the bounds. The sum of `volume` * values is an integral.
    """

    masses: int
    points: Floats
    parts: Sequence[tuple[Ints, Floats]]
    volume: Floats

    @classmethod
    def of_masses(cls, count: int) -> "Nodes":
        return cls(masses=count, points=np.empty((0, 0)), parts=(), volume=np.ones(count))

    def __len__(self) -> int:
        return len(self.volume)

    @property
    def is_smooth(self) -> Mask:
        return np.arange(len(self)) >= self.masses

    def read(self, on_lattice: Floats | None, masses: Floats | float = 0.0) -> Floats:
        values = np.zeros(len(self))
        if on_lattice is not None:
            for index, weight in self.parts:
                values += weight * on_lattice[tuple(index.T)]
        values[: self.masses] = masses
        return values


@dataclass(frozen=True)
class Shifted:
    """Row i is coefficient[i] * (a function on the lattice, moved by shift[i]), at the nodes."""

    values: Floats
    shift: Ints
    coefficient: Floats
    nodes: Nodes

    def take(self, rows: Rows) -> Floats:
        flat, shape = self.values.ravel(), np.array(self.values.shape, dtype=np.intp)
        shift, coefficient = self.shift[rows], self.coefficient[rows]
        parts = [
            binning.shifted_values(flat, shape, shift, coefficient, index, weight)
            for index, weight in self.nodes.parts
        ]
        return np.asarray(sum(parts[1:], parts[0]))


@dataclass(frozen=True)
class Placed:
    """Rows at their nearest lattice points, or in coarser `bins` when there are many.

    `shift` holds the lattice index of each row, or else of each bin.
    """

    shift: Ints
    bins: Ints | None = None

    def block(self, values: Floats, coefficient: Floats, nodes: Nodes) -> Block:
        """Row i is coefficient[i] * values(node - the row's place)."""
        if self.bins is None:
            return Shifted(values, self.shift, coefficient, nodes)
        by_bin = Shifted(values, self.shift, np.ones(len(self.shift)), nodes).take(slice(None))
        return Lookup(self.bins, coefficient, by_bin)
