"""Kernel sums of many rows on the line, through narrow cells.

Between two nodes the kernel is taken to be linear. So each row's products are shared between the
nodes on either side of it, once, and any window's sums follow at a cost free of the rows.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pycausal._ext import cells as compiled
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.smoothing.order import order_statistics
from pycausal.smoothing.products import add_product, block_gram
from pycausal.smoothing.regression import unpack
from pycausal.smoothing.windows import Places, Window

FEWEST_ROWS = 50_000
# With m nodes in a bandwidth, the linear kernel is off by under (1 / m)² / 8 of its peak: 0.02% at
# the fewest. The most serve where there are no linear terms, so that a node costs little.
_FEWEST_IN_A_BANDWIDTH = 24
_MOST_IN_A_BANDWIDTH = 48
_LARGEST_TABLE = 20_000_000  # numbers, of nodes by points
_FEWEST_ROWS_A_NODE = 20
# A few rows of great weight can decide a window. The cells' error would not average out over them,
# and a band on so few degrees of freedom would magnify it. So this many get the exact kernel.
_EXACT_ROWS = 100
# With more columns, a cell's products are one matrix product, which needs its rows together.
_MOST_COLUMNS_BY_ROW = 20
# The cells' totals stay in the cache up to this many numbers (1 MiB), whatever the rows' order.
_CACHED_TOTALS = 2**17
# Rows in order are read in batches of at most so many rows, whose cells' products are at most so
# many numbers. That bounds the memory.
_ROWS_IN_A_BATCH = 8192
_PRODUCTS_IN_A_BATCH = 2**24


@dataclass(frozen=True)
class Cells:
    """Evenly spaced `nodes` in each group and a few more, and each point's `kernel` at them.

    A row's `position` is in steps from the first node. It is negative beyond every point's reach.
    """

    nodes: Floats
    position: Floats
    kernel: Floats

    @classmethod
    def of(
        cls, rows: Places, weight: Floats, window: Window, points: Places, has_terms: bool
    ) -> "Cells | None":
        """None unless there are many rows on a line, and cells would save work.

        A kernel of higher order has no second moment, so a local line's equations are close to
        singular, and would magnify the cells' error.
        """
        if len(rows) < FEWEST_ROWS or rows.x.shape[1] != 1 or window.kernel.order > 2:
            return None
        x, centres = window.axis(rows.x)[:, 0], window.axis(points.x)
        reach = window.kernel.reach() * window.bandwidth[0]
        low, high = max(centres.min() - reach, x.min()), min(centres.max() + reach, x.max())
        groups = 1 if rows.group is None else int(rows.group.max()) + 1
        most_nodes = min(_LARGEST_TABLE / len(points), len(x) / _FEWEST_ROWS_A_NODE) / groups
        if not low < high:
            return None
        affordable = most_nodes * window.bandwidth[0] / (high - low)
        if affordable < _FEWEST_IN_A_BANDWIDTH:
            return None
        step = window.bandwidth[0] / _FEWEST_IN_A_BANDWIDTH
        if affordable >= _MOST_IN_A_BANDWIDTH and not has_terms:
            step = window.bandwidth[0] / _MOST_IN_A_BANDWIDTH

        count = int((high - low) / step) + 3  # with one to spare, for a position that is rounded up
        along = np.tile(low + step * np.arange(count), groups)
        group = np.repeat(np.arange(groups), count)
        position = (x - low) / step
        if rows.group is not None:
            position += rows.group * count
        position[(x < low) | (x > high)] = -1

        # Each of the heaviest rows gets a node, and one more node closes the last of those cells.
        heaviest = _heaviest(weight)
        heaviest = heaviest[position[heaviest] >= 0]
        position[heaviest] = len(along) + np.arange(len(heaviest))
        along = np.r_[along, x[heaviest], low][:, None]
        kernel = window.kernel.product(along, centres, window.bandwidth)
        if rows.group is None:
            return cls(window.own_units(along), position, kernel)
        kernel *= np.r_[group, rows.group[heaviest], 0][:, None] == points.group
        return cls(window.own_units(along), position, kernel)

    def products(
        self, weight: Floats, left: Callable[[Rows], Floats], right: Callable[[Rows], Floats]
    ) -> Floats:
        """At each node, the sum of its share of each row's weight * outer(left, right)."""
        height, width = left(slice(0, 1)).shape[1], right(slice(0, 1)).shape[1]
        total = np.zeros((len(self.nodes), height, width))
        for rows in row_blocks(len(weight), height + width):
            values = left(rows)
            others = values if right is left else right(rows)
            compiled.add_products(self.position[rows], weight[rows], values, others, total)
        return total

    def totals(self, values: Floats) -> Floats:
        """At each node, the sum of its share of each row's value."""
        total, ones = np.zeros((len(self.nodes), 1, 1)), np.broadcast_to(1.0, (len(values), 1))
        compiled.add_products(self.position, values, ones, ones, total)
        return total.ravel()

    def interpolate(self, at_nodes: Floats, rows: Rows) -> Floats:
        """A function at these rows, from its values at the nodes. It is 0 beyond reach."""
        position = self.position[rows]
        cell = position.astype(np.intp)
        values = at_nodes[cell] + (position - cell) * np.diff(at_nodes)[cell]
        return values * (position >= 0)

    def moments(self, weight: Floats, columns: Callable[[Rows], Floats]) -> Floats:
        """At each point, Σ w K b b', with b a row's `columns`."""
        return self._moments(weight, columns, [(1, 1)])[0]

    def higher_moments(self, weight: Floats, columns: Callable[[Rows], Floats]) -> Floats:
        """Σ w K b b', Σ w² K² b b' and Σ w² K³ b b', from one pass."""
        return self._moments(weight, columns, [(1, 1), (2, 2), (2, 3)])

    def _moments(
        self, weight: Floats, columns: Callable[[Rows], Floats], powers: Sequence[tuple[int, int]]
    ) -> Floats:
        size, highest = columns(slice(0, 1)).shape[1], powers[-1][0]
        total = np.zeros((len(powers), self.kernel.shape[1], size * size))
        for nodes, products in self._products_of_columns(weight, columns, highest):
            for sums, (of_weight, of_kernel) in zip(total, powers, strict=True):
                add_product(sums, (self.kernel[nodes] ** of_kernel).T, products[of_weight - 1])
        return total.reshape(len(powers), -1, size, size)

    def _products_of_columns(
        self, weight: Floats, columns: Callable[[Rows], Floats], highest: int
    ) -> Iterator[tuple[slice, Floats]]:
        """Some nodes and, for p from 1 to at least the `highest`, a part of Σ w^p b b' at each."""
        powers, size = range(1, highest + 1), columns(slice(0, 1)).shape[1]
        if size <= _MOST_COLUMNS_BY_ROW and len(self.nodes) * size**2 <= _PRODUCTS_IN_A_BATCH:
            yield slice(None), self._products_by_row(weight, columns, size)
            return
        for rows in self._batches(most_cells=max(_PRODUCTS_IN_A_BATCH // size**2, 1)):
            own = weight[rows]
            weights = np.array([own**power for power in powers])
            yield _products_in_order(self.position[rows], weights, columns(rows))

    def _products_by_row(
        self, weight: Floats, columns: Callable[[Rows], Floats], size: int
    ) -> Floats:
        """Σ w b b' at each node, and then Σ w² b b'."""
        by_cell = np.zeros((len(self.nodes) - 1, size * (size + 1) // 2, 2, 2))
        for rows in row_blocks(len(weight), size):
            order = np.arange(rows.stop - rows.start)
            if by_cell.size > _CACHED_TOTALS:
                order = np.argsort(self._cell_numbers(rows), kind="stable")
            compiled.add_squares(self.position[rows], weight[rows], columns(rows), order, by_cell)
        by_node = np.zeros((len(self.nodes), *by_cell.shape[1:3]))
        by_node[:-1] += by_cell[..., 0]
        by_node[1:] += by_cell[..., 1]
        return np.array(
            [unpack(each, size).reshape(len(each), -1) for each in np.moveaxis(by_node, 2, 0)]
        )

    def _cell_numbers(self, rows: slice) -> Ints:
        """Small integers, which are sorted in linear time. The rows beyond reach get 0."""
        return self.position[rows].astype(np.min_scalar_type(-len(self.nodes))) + 1

    def _batches(self, most_cells: int) -> Iterator[Ints]:
        """The rows within reach, in order of their cells."""
        number = self._cell_numbers(slice(None))
        order = np.argsort(number, kind="stable")
        starts = np.cumsum(np.bincount(number))
        by_rows = np.arange(starts[0], len(order), _ROWS_IN_A_BATCH)
        edges = np.unique(np.r_[by_rows, starts[::most_cells], len(order)])
        for start, stop in pairwise(edges):
            yield order[start:stop]


@dataclass(frozen=True)
class ByCell:
    """A rows-by-points matrix: row i is weight[i] (tables[:, 0] + value[i] tables[:, 1]).

    `tables` has a first axis of nodes, and is interpolated at each row's position. With no `value`
    there is one table.
    """

    cells: Cells
    weight: Floats
    tables: Floats
    value: Floats | None = None

    def numbers(self, rows: Rows) -> Floats:
        """Each row's multiple of each table, but for its weight."""
        ones = np.ones(len(self.weight[rows]))
        if self.value is None:
            return ones[:, None]
        return np.array([ones, self.value[rows]]).T

    def take(self, rows: Rows) -> Floats:
        position = self.cells.position[rows]
        values = np.zeros((len(position), self.tables.shape[2]))
        compiled.add_tables(position, self.weight[rows], self.numbers(rows), self.tables, values)
        return values

    def project(self, columns: Callable[[Rows], Floats]) -> Floats:
        """columns' @ (the matrix)."""
        products = self.cells.products(self.weight, self.numbers, columns)
        return np.tensordot(products, self.tables, axes=([0, 1], [0, 1]))

    def largest_in_cells(self, unit: Floats) -> Floats:
        """Tables by cells: the greatest size of an entry times its point's `unit`."""
        at_nodes = np.abs(self.tables * unit).max(axis=2).T
        in_cells = np.zeros(at_nodes.shape)  # the last stays 0, for the rows at -1
        in_cells[:, :-1] = np.maximum(at_nodes[:, :-1], at_nodes[:, 1:])
        return in_cells

    def bound(self, largest_in_cells: Floats, rows: Rows) -> Floats:
        """None of a row's entries is larger, in those units."""
        largest = largest_in_cells.take(self.cells.position[rows].astype(np.intp), axis=1)
        return np.asarray(np.abs(self.weight[rows] * self.numbers(rows).T * largest).sum(axis=0))


def _heaviest(weight: Floats) -> Ints:
    """Rows that tie for the last place are all left out, so that their order does not matter."""
    if weight.min() == weight.max():
        return np.empty(0, dtype=np.intp)
    return np.flatnonzero(
        weight > order_statistics(weight, np.array([len(weight) - 1 - _EXACT_ROWS]))
    )


def _products_in_order(position: Floats, weights: Floats, values: Floats) -> tuple[slice, Floats]:
    """The nodes that some rows in order meet, and for each row of `weights`, Σ w b b' at each."""
    cell, size = position.astype(np.intp), values.shape[1]
    above = weights * (position - cell)
    below = weights - above
    products = np.zeros((len(weights), cell[-1] - cell[0] + 2, size, size))
    starts = np.flatnonzero(np.diff(cell, prepend=-1, append=-1))
    for start, stop in pairwise(starts):
        own, node = values[start:stop], cell[start] - cell[0]
        for power in range(len(weights)):
            products[power, node] += block_gram(own, below[power, start:stop])
            products[power, node + 1] += block_gram(own, above[power, start:stop])
    return slice(cell[0], cell[-1] + 2), products.reshape(len(weights), -1, size * size)
