"""The groups of rows within which each arm is estimated: all the rows together, or subgroups."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.inference.influence import Block, Dense, Explicit, Lookup, Product
from pycausal.inference.matrices import Matrix, sums_by_group


@dataclass(frozen=True)
class Groups:
    """`codes` is None for one group of all the rows.

    There is an estimate for each group and arm, numbered group * arms + arm.
    """

    codes: Ints | None = None
    count: int = 1

    def cells(self, arm: Ints, arms: int) -> Ints:
        """The number of each row's own estimate."""
        return arm if self.codes is None else self.codes * arms + arm

    def total(self, values: Floats) -> Floats:
        """The sum in each group."""
        if self.codes is None:
            return values.sum(keepdims=True)
        return np.bincount(self.codes, values, self.count)

    def dot(self, weight: Floats, values: Floats) -> Floats:
        """The weighted sum in each group."""
        if self.codes is None:
            return np.array([weight @ values])
        return self.total(weight * values)

    def sums_of(self, matrix: Matrix, weight: Floats) -> Floats:
        """The weighted sum of a matrix's rows in each group."""
        if self.codes is None:
            return (weight @ matrix)[None]
        return sums_by_group(matrix, weight, self.codes, self.count)

    def at_rows(self, by_group: Floats) -> Floats:
        """Each row's own group's value. For one group it is left to broadcast."""
        if self.codes is None:
            return by_group
        return by_group[self.codes]

    def take(self, rows: Ints) -> "Groups":
        if self.codes is None:
            return self
        return Groups(self.codes[rows], self.count)

    def columns(self, values: Floats) -> Floats:
        """A column for each group, with the values of its rows and 0 elsewhere."""
        if self.codes is None:
            return values[:, None]
        columns = np.zeros((len(values), self.count), order="F")
        columns[np.arange(len(values)), self.codes] = values
        return columns

    def on_arm(self, values: Floats, arm: int, arms: int) -> Block:
        """The influence in which each row's value bears on one arm of its own group."""
        table = np.eye(self.count * arms)[arm::arms]
        if self.codes is None:
            return Dense(Product(values), table)
        return Lookup(self.codes, np.ascontiguousarray(values), table)

    def on_arms(self, values: Floats) -> list[Block]:
        """The same, from a column for each arm."""
        if self.codes is None:
            return [Explicit(values)]
        arms = values.shape[1]
        return [self.on_arm(values[:, arm], arm, arms) for arm in range(arms)]
