"""Kernel sums of many rows on the line, through the moments of narrow cells.

Between two nodes the kernel is taken to be linear. So each row's products are shared between the
nodes on either side of it, once, and any window's sums follow at a cost free of the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Rows
from pycausal.smoothing.regression import pair_products

FEWEST_ROWS = 50_000
# The linear kernel is then off by under (1 / 24)² / 8 of its peak, which is 0.02%.
_NODES_IN_A_BANDWIDTH = 24
_LARGEST_TABLE = 20_000_000  # numbers, of nodes by pairs of columns
_FEWEST_ROWS_A_NODE = 20
# With more columns, a cell's products are one matrix product, which needs its rows together.
_MOST_COLUMNS_BY_ROW = 8


@dataclass(frozen=True)
class CellMoments:
    """At each of the `nodes`: Σ w b b' as `pair_products` orders it, Σ |w| and Σ w²."""

    nodes: Floats
    products: Floats
    absolute_weight: Floats
    squared_weight: Floats

    @classmethod
    def of(
        cls,
        x: Floats,
        weight: Floats,
        columns: Callable[[Rows], Floats],
        bandwidth: float,
        span: tuple[float, float],
    ) -> "CellMoments | None":
        """Rows outside the `span` are left out. None if the cells would not save work."""
        step, size = bandwidth / _NODES_IN_A_BANDWIDTH, columns(slice(0, 1)).shape[1]
        low, high = max(span[0], x.min()), min(span[1], x.max())
        count, pairs = (high - low) / step + 2, size * (size + 1) // 2
        if not 2 < count <= min(_LARGEST_TABLE / pairs, len(x) / _FEWEST_ROWS_A_NODE):
            return None
        position = np.clip((x - low) / step, 0, (high - low) / step)
        weight = weight * ((x >= low) & (x <= high))
        cell = position.astype(np.intp)
        upper = np.subtract(position, cell, out=position)  # the share of the node above

        def shared(values: Floats) -> Floats:
            above = np.bincount(cell, values * upper, int(count))
            return np.bincount(cell, values, int(count)) - above + np.roll(above, 1)

        add = _add_by_row if size <= _MOST_COLUMNS_BY_ROW else _add_by_cell
        products = np.zeros((int(count), pairs))
        add(products, cell, weight, upper, columns)
        nodes = low + step * np.arange(int(count))
        return cls(nodes, products, shared(np.abs(weight)), shared(np.square(weight)))


def _add_by_row(
    products: Floats, cell: Floats, weight: Floats, upper: Floats, columns: Callable[[Rows], Floats]
) -> None:
    for rows in row_blocks(len(cell), products.shape[1]):
        values, above = pair_products(columns(rows)), weight[rows] * upper[rows]
        binning.add_by_group(cell[rows], weight[rows] - above, values, products)
        binning.add_by_group(cell[rows], above, values, products[1:])


def _add_by_cell(
    products: Floats, cell: Floats, weight: Floats, upper: Floats, columns: Callable[[Rows], Floats]
) -> None:
    size = columns(slice(0, 1)).shape[1]
    left, right = np.triu_indices(size)
    order = np.argsort(cell.astype(np.min_scalar_type(len(products))), kind="stable")
    for block in row_blocks(len(cell), size):
        rows = order[block]
        values, own = columns(rows), cell[rows]
        above = weight[rows] * upper[rows]
        weighted = np.vstack([values.T * (weight[rows] - above), values.T * above])
        starts = np.flatnonzero(np.diff(own, prepend=-1, append=-1))
        for start, stop in pairwise(starts):
            both = (weighted[:, start:stop] @ values[start:stop]).reshape(2, size, size)
            products[own[start] : own[start] + 2] += both[:, left, right]
