"""Influence functions of many estimates at once, kept in factored form.

An influence is an n-by-G matrix whose rows add up to the error of G estimates. It is held as a
list of blocks whose sum it is, and only a few hundred of its rows exist at a time.
`covariance` turns it into the covariance of the estimates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Protocol, TypeAlias

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.matrices import Matrix, Sparse, cross, subset, sums_by_group
from pycausal.smoothing.products import add_product, block_cross


class Block(Protocol):
    def take(self, rows: Rows) -> Floats:
        """Return these rows of the matrix."""


Influence: TypeAlias = Sequence[Block]


@dataclass(frozen=True, eq=False)
class Product:
    """Row i is the Kronecker product of factor[i] and design[i], as a model's score is.

    Products compare by identity, which is how blocks with the same source are recognised.
    """

    factor: Floats
    design: Matrix | None = None

    @classmethod
    def of_matrix(cls, matrix: Matrix) -> "Product":
        return cls(np.broadcast_to(1.0, len(matrix)), matrix)

    @cached_property
    def _is_design(self) -> bool:
        """Is the factor one 1 for all the rows, so that there is nothing to multiply?"""
        return self.factor.strides == (0,) and bool((self.factor[:1] == 1).all())

    @cached_property
    def width(self) -> int:
        columns = self.factor.size // len(self.factor)
        if self.design is None:
            return columns
        return int(columns * self.design.shape[1])

    def take(self, rows: Rows) -> Floats:
        if self.design is not None and self._is_design:
            return self.design[rows]
        factor = self.factor[rows]
        factor = factor.reshape(len(factor), -1)
        if self.design is None:
            return factor
        if factor.shape[1] == 1:
            return np.asarray(factor * self.design[rows])
        # Built transposed, so that the long axis, the rows, comes last in the product.
        transposed = factor.T[:, None] * self.design[rows].T
        return np.asarray(transposed).reshape(-1, len(factor)).T

    def transposed_times(self, values: Floats, rows: Rows) -> Floats:
        """These rows, transposed, times the values."""
        if self.design is None or self.factor.ndim > 1:
            return np.asarray(self.take(rows).T @ values)
        parts = self.design[rows], self.factor[rows], values
        return block_cross(*(np.asarray(each, float) for each in parts))

    def scaled(self, scale: Floats | float) -> "Product":
        """Multiply each row by its scale."""
        return Product((self.factor.T * scale).T, self.design)

    def on(self, rows: Rows) -> "Product":
        """The product of these rows alone."""
        if self.design is None:
            return Product(self.factor[rows])
        return Product(self.factor[rows], subset(self.design, rows))

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.design, Sparse)

    def parts(self) -> list[tuple[Floats, Matrix]]:
        """The matrix from left to right, as some matrices with a weight on each of their rows."""
        factor = self.factor.reshape(len(self.factor), -1)
        if self.design is None:
            return [(np.broadcast_to(1.0, len(factor)), factor)]
        return [(column, self.design) for column in factor.T]

    def cross(self, other: "Product") -> Floats:
        """This matrix, transposed, times the other."""
        by_part = [
            np.hstack([cross(left, _both(weight, scale), right) for scale, right in other.parts()])
            for weight, left in self.parts()
        ]
        return np.vstack(by_part)

    def sums_by_group(self, weight: Floats, group: Ints, groups: int) -> Floats:
        parts = self.parts()
        return np.hstack([sums_by_group(x, weight * scale, group, groups) for scale, x in parts])


def _both(weight: Floats, scale: Floats) -> Floats:
    """Their product in double precision, whichever way the two are kept."""
    return np.multiply(weight, scale, dtype=np.float64)


@dataclass(frozen=True)
class Dense:
    """A few numbers per row, times a table."""

    source: Product
    table: Floats

    def take(self, rows: Rows) -> Floats:
        source = self.source
        if source.is_sparse:
            return np.asarray(sum(scale[rows, None] * x[rows] for scale, x in self._mapped_parts))
        return np.asarray(source.take(rows) @ self.table)

    def add_to(self, total: Floats, rows: Rows) -> None:
        if self.source.is_sparse:
            total += self.take(rows)
        else:
            add_product(total, self.source.take(rows), self.table)

    @cached_property
    def _mapped_parts(self) -> list[tuple[Floats, Sparse]]:
        """A sparse source's parts times their rows of the table, so that it is never filled in."""
        parts = self.source.parts()
        tables = np.split(self.table, len(parts))
        return [
            (scale, x.mapped(table))
            for (scale, x), table in zip(parts, tables, strict=True)
            if isinstance(x, Sparse)
        ]


@dataclass(frozen=True)
class Lookup:
    """Row i is coefficient[i] times the table's row for the bin that i falls in."""

    index: Ints
    coefficient: Floats
    table: Floats

    def take(self, rows: Rows) -> Floats:
        values = self.table[self.index[rows]]
        values *= self.coefficient[rows, None]
        return values


@dataclass(frozen=True)
class Explicit:
    """The matrix itself, held in full."""

    values: Floats

    def take(self, rows: Rows) -> Floats:
        return self.values[rows]


@dataclass(frozen=True)
class Mapped:
    """The influence of linear combinations of the estimates."""

    influence: Influence
    matrix: Floats

    def take(self, rows: Rows) -> Floats:
        return np.asarray(take(self.influence, rows) @ self.matrix)


def take(influence: Influence, rows: Rows) -> Floats:
    """These rows of the influence, as a new array that the caller may overwrite."""
    total = influence[0].take(rows)
    if isinstance(influence[0], Explicit) or not total.flags.owndata:
        total = np.array(total)
    for block in influence[1:]:
        if isinstance(block, Dense):
            block.add_to(total, rows)
        else:
            total += block.take(rows)
    return total


def in_full(influence: Influence, n: int) -> Floats:
    """All n rows, taken in blocks so that no second matrix of that size is made."""
    values = np.empty((n, width_of(influence)), order="F")
    for rows in row_blocks(*values.shape):
        values[rows] = take(influence, rows)
    return values


def mean_of(influences: Sequence[Influence]) -> list[Block]:
    """The influence of the mean of several estimates of the same things."""
    blocks = [block for influence in influences for block in influence]
    return [Mapped(blocks, np.eye(width_of(blocks)) / len(influences))]


def width_of(influence: Influence) -> int:
    """The number of estimates."""
    return int(influence[0].take(slice(0, 1)).shape[1])


def merged(influence: Influence) -> list[Block]:
    """Join the dense blocks that share a source, and put them last, where adding is quickest."""
    dense: dict[Product, Dense] = {}
    others: list[Block] = []
    for block in influence:
        if not isinstance(block, Dense):
            others.append(block)
        elif block.source in dense:
            dense[block.source] = replace(block, table=block.table + dense[block.source].table)
        else:
            dense[block.source] = block
    return [*others, *dense.values()]


def side_by_side(sources: Sequence[Product], rows: Rows) -> Floats:
    """These rows of all the sources, as one matrix."""
    if len(sources) == 1:
        return sources[0].take(rows)
    edges = [0, *accumulate(source.width for source in sources)]
    matrix = np.empty((len(sources[0].factor[rows]), edges[-1]), order="F")
    for source, start, stop in zip(sources, edges, edges[1:], strict=False):
        if source.design is not None and source.factor.ndim == 1:  # the usual case, with no copy
            np.multiply(source.design[rows], source.factor[rows, None], out=matrix[:, start:stop])
        else:
            matrix[:, start:stop] = source.take(rows)
    return matrix


def project(sources: Sequence[Product], influence: Influence) -> list[Floats]:
    """Return source' @ influence for each source, from one pass over the rows.

    A block's table is the same for every row, so it multiplies the sums once, at the end.
    """
    beside = [block.source for block in influence if isinstance(block, Dense)]
    if any(source.is_sparse for source in (*sources, *beside)):
        return [np.sum([_projected(x, block) for block in influence], axis=0) for x in sources]
    n = len(sources[0].factor)
    widths = [source.width for source in sources]
    estimates = width_of(influence)
    lookups = [block for block in influence if isinstance(block, Lookup)]
    dense = [block for block in influence if isinstance(block, Dense)]
    others = [block for block in influence if not isinstance(block, Lookup | Dense)]
    by_bin = [np.zeros((len(block.table), sum(widths))) for block in lookups]
    by_column = [np.zeros((sum(widths), block.source.width)) for block in dense]
    total = np.zeros((sum(widths), estimates))
    numbers_per_row = sum(widths)
    if others:
        numbers_per_row += estimates
    for rows in row_blocks(n, numbers_per_row):
        left = side_by_side(sources, rows)
        for lookup, sums in zip(lookups, by_bin, strict=True):
            binning.add_by_group(lookup.index[rows], lookup.coefficient[rows], left, sums)
        for block, sums in zip(dense, by_column, strict=True):
            sums += block.source.transposed_times(left, rows).T
        if others:
            total += left.T @ take(others, rows)
    total += sum(sums.T @ block.table for block, sums in zip(lookups, by_bin, strict=True))
    total += sum(sums @ block.table for block, sums in zip(dense, by_column, strict=True))
    return [total[start:stop] for start, stop in pairwise([0, *accumulate(widths)])]


def _projected(source: Product, block: Block) -> Floats:
    """source' @ block, by sums that keep a sparse design sparse."""
    if isinstance(block, Dense):
        return source.cross(block.source) @ block.table
    if isinstance(block, Lookup):
        sums = source.sums_by_group(block.coefficient, block.index, len(block.table))
        return sums.T @ block.table
    batches = row_blocks(len(source.factor), width_of([block]))
    return np.sum([source.on(rows).cross(Product(block.take(rows))) for rows in batches], axis=0)
