"""A fitted forest as a linear smoother."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pycausal._types import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COLUMNS_AT_ONCE = 16  # each takes a number for every leaf of every tree


@dataclass(frozen=True)
class Leaves:
    """The mean over trees of the weighted mean in the query's leaf: S = query @ source'.

    Both matrices have a row for each point, and a column for each leaf of each tree.
    """

    query: "csr_array"
    source: "csr_array"

    @classmethod
    def of(cls, query: Ints, source: Ints, weight: Floats) -> "Leaves":
        """`query` and `source` hold each point's leaf in each tree."""
        leaves_per_tree = int(max(source.max(), query.max())) + 1
        members = _membership(source, weight, leaves_per_tree)
        members.data /= members.sum(axis=0)[members.indices]
        tree_share = np.full(len(query), 1 / source.shape[1])
        return cls(_membership(query, tree_share, leaves_per_tree), members)

    @classmethod
    def single(cls, queries: int, weight: Floats) -> "Leaves":
        """One leaf that holds every point, which gives the weighted mean."""
        return cls.of(np.zeros((queries, 1), int), np.zeros((len(weight), 1), int), weight)

    def apply(self, values: Floats) -> Floats:
        return _through_leaves(self.query, self.source, values)

    def transpose(self, values: Floats) -> Floats:
        return _through_leaves(self.source, self.query, values)


def _membership(leaves: Ints, values: Floats, leaves_per_tree: int) -> "csr_array":
    """Row i holds values[i] in the column of each of its leaves."""
    from scipy import sparse

    points, trees = leaves.shape
    columns = (leaves + leaves_per_tree * np.arange(trees)).ravel()
    row_starts = np.arange(0, columns.size + 1, trees)
    return sparse.csr_array(
        (np.repeat(values, trees), columns, row_starts), shape=(points, leaves_per_tree * trees)
    )


def _through_leaves(left: "csr_array", right: "csr_array", values: Floats) -> Floats:
    batches = int(np.ceil(values.shape[1] / _COLUMNS_AT_ONCE))
    parts = np.array_split(values, batches, axis=1)
    return np.hstack([left @ (right.T @ part) for part in parts])
