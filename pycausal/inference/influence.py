"""Influence functions of many estimates at once, kept in factored form.

An influence is an n-by-G matrix whose rows add up to the error of G estimates. It is held as a
list of blocks whose sum it is, and only a few hundred of its rows exist at a time.
The covariance of the estimates is the sum of the rows' outer products.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Protocol, TypeAlias

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks, thread_map
from pycausal._types import Floats, Ints, Rows

# From this many rows, a covariance comes from cross-tabulated bins where the blocks allow it.
TABULATE_FROM_ROWS = 1_000
# The most bins that are cross-tabulated: a table of 4,000 by 4,000 takes 128 MB.
LARGEST_TABLE = 4_000
# Tabulating forms the whole covariance, so the variances of more estimates come from the rows.
_MOST_TABULATED_VARIANCES = 1_024
# With more rows than this, the cross-tabulations run on threads.
_THREADED_ABOVE_ROWS = 100_000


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
    design: Floats | None = None

    @property
    def width(self) -> int:
        columns = self.factor.size // len(self.factor)
        if self.design is None:
            return columns
        return int(columns * self.design.shape[1])

    def take(self, rows: Rows) -> Floats:
        factor = self.factor[rows]
        factor = factor.reshape(len(factor), -1)
        if self.design is None:
            return factor
        if factor.shape[1] == 1:
            return np.asarray(factor * self.design[rows])
        # Built transposed, so that the long axis, the rows, comes last in the product.
        transposed = factor.T[:, None] * self.design[rows].T
        return np.asarray(transposed).reshape(-1, len(factor)).T

    def scaled(self, scale: Floats | float) -> "Product":
        """Multiply each row by its scale."""
        return Product((self.factor.T * scale).T, self.design)


@dataclass(frozen=True)
class Dense:
    """A few numbers per row, times a table."""

    source: Product
    table: Floats

    def take(self, rows: Rows) -> Floats:
        return np.asarray(self.source.take(rows) @ self.table)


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
    total = np.array(influence[0].take(rows))
    for block in influence[1:]:
        total += block.take(rows)
    return total


def _width(influence: Influence) -> int:
    """The number of estimates."""
    return int(influence[0].take(slice(0, 1)).shape[1])


def _merged(influence: Influence) -> list[Block]:
    """Join the dense blocks that share a source."""
    dense: dict[Product, Dense] = {}
    others: list[Block] = []
    for block in influence:
        if not isinstance(block, Dense):
            others.append(block)
        elif block.source in dense:
            dense[block.source] = replace(block, table=block.table + dense[block.source].table)
        else:
            dense[block.source] = block
    return [*dense.values(), *others]


def _side_by_side(sources: Sequence[Product], rows: Rows) -> Floats:
    """These rows of all the sources, as one matrix."""
    return np.vstack([source.take(rows).T for source in sources]).T


def project(sources: Sequence[Product], influence: Influence) -> list[Floats]:
    """Return source' @ influence for each source, from one pass over the rows.

    A block's table is the same for every row, so it multiplies the sums once, at the end.
    """
    n = len(sources[0].factor)
    widths = [source.width for source in sources]
    estimates = _width(influence)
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
        left = _side_by_side(sources, rows)
        for lookup, sums in zip(lookups, by_bin, strict=True):
            binning.add_by_group(lookup.index[rows], lookup.coefficient[rows], left, sums)
        for block, sums in zip(dense, by_column, strict=True):
            sums += left.T @ block.source.take(rows)
        if others:
            total += left.T @ take(others, rows)
    total += sum(sums.T @ block.table for block, sums in zip(lookups, by_bin, strict=True))
    total += sum(sums @ block.table for block, sums in zip(dense, by_column, strict=True))
    return np.split(total, np.cumsum(widths)[:-1])


def covariance(influences: Sequence[Influence], n: int, cluster: Ints | None) -> Floats:
    """The joint covariance of the estimates. C clusters carry the factor C / (C - 1)."""
    if _can_tabulate(influences, n, cluster):
        return _tabulated_covariance(influences, n)
    total = sum(rows.T @ rows for rows in _unit_rows(influences, n, cluster))
    return np.asarray(total) * _cluster_factor(cluster)


def variances(influence: Influence, n: int, cluster: Ints | None) -> Floats:
    """The diagonal of the covariance alone."""
    if _width(influence) <= _MOST_TABULATED_VARIANCES and _can_tabulate([influence], n, cluster):
        return np.diag(_tabulated_covariance([influence], n))
    total = sum(np.einsum("ig,ig->g", rows, rows) for rows in _unit_rows([influence], n, cluster))
    return np.asarray(total) * _cluster_factor(cluster)


def covariance_and_df(influence: Influence, n: int, cluster: Ints | None) -> tuple[Floats, Floats]:
    """The covariance, and Satterthwaite's degrees of freedom for each variance.

    They are 3 (sum of squares)^2 / (sum of fourth powers): few where a few rows decide.
    """
    total = np.zeros(())
    fourth_powers = np.zeros(())
    # Fourth powers must stay in range whatever the outcome's units. So they are taken relative
    # to the largest entry in the first rows that are not all 0.
    scale = 0.0
    for rows in _unit_rows([influence], n, cluster):
        total = total + rows.T @ rows
        if scale == 0:
            scale = np.nanmax(np.abs(rows), initial=0)
        if scale > 0:
            rows /= scale
        rows *= rows
        fourth_powers = fourth_powers + np.einsum("ig,ig->g", rows, rows)
    squares = np.diag(total)
    if scale > 0:
        squares = squares / scale**2
    varies = fourth_powers > 0
    df = np.where(varies, 3 * squares**2 / np.where(varies, fourth_powers, 1), np.inf)
    return total * _cluster_factor(cluster), df


def _cluster_factor(cluster: Ints | None) -> float:
    """C / (C - 1), for clusters numbered from 0 to C - 1."""
    if cluster is None:
        return 1.0
    return 1 + 1 / max(int(cluster.max()), 1)


def _unit_rows(influences: Sequence[Influence], n: int, cluster: Ints | None) -> Iterator[Floats]:
    """Yield the influences side by side, a few independent units (rows or clusters) at a time."""
    influences = [_merged(influence) for influence in influences]
    batches = row_blocks(n, sum(map(_width, influences)))
    if cluster is None:
        for rows in batches:
            yield np.hstack([take(influence, rows) for influence in influences])
    else:
        yield from _cluster_sums(influences, batches, cluster)


def _cluster_sums(
    influences: Sequence[Influence], batches: Sequence[slice], cluster: Ints
) -> Iterator[Floats]:
    """Go through the rows in order of cluster, and yield the sums of the clusters completed."""
    order = np.argsort(cluster, kind="stable")
    # One entry longer than the rows: the end of the data counts as a start.
    starts_cluster = np.diff(cluster[order], prepend=-1, append=-1) != 0
    unfinished: Floats | float = 0.0  # the sum so far of a cluster that runs on into this batch
    for rows in batches:
        values = np.hstack([take(influence, order[rows]) for influence in influences])
        starts = np.union1d(0, np.flatnonzero(starts_cluster[rows]))
        totals = np.add.reduceat(values, starts)
        totals[0] += unfinished
        if starts_cluster[rows.stop]:
            unfinished = 0.0
            yield totals
        else:
            unfinished = totals[-1].copy()
            yield totals[:-1]


def _can_tabulate(influences: Sequence[Influence], n: int, cluster: Ints | None) -> bool:
    """Tabulating needs many independent rows, and look-ups with nothing but dense blocks beside."""
    if cluster is not None or n < TABULATE_FROM_ROWS:
        return False
    blocks = [block for influence in influences for block in influence]
    lookups = [block for block in blocks if isinstance(block, Lookup)]
    return (
        len(lookups) > 0
        and all(len(lookup.table) <= LARGEST_TABLE for lookup in lookups)
        and all(isinstance(block, Dense | Lookup) for block in blocks)
    )


@dataclass(frozen=True)
class _PlacedLookup:
    """A look-up block, and the number of the influence that it belongs to."""

    block: Lookup
    owner: int


def _tabulated_covariance(influences: Sequence[Influence], n: int) -> Floats:
    """The covariance from cross-tabulated bins: O(n), plus a term free of n.

    With D the sum of the dense blocks and L_1, L_2, ... the look-ups, it is H + H', where

        H = D'D / 2 + Σ_k (L_k'D + L_k'L_k / 2 + Σ_{j < k} L_k'L_j).
    """
    edges = np.cumsum([0, *map(_width, influences)])
    columns = [slice(start, stop) for start, stop in pairwise(edges)]
    lookups = [
        _PlacedLookup(block=block, owner=owner)
        for owner, influence in enumerate(influences)
        for block in influence
        if isinstance(block, Lookup)
    ]
    sources, dense_table = _stacked_dense(influences, columns)
    gram, by_bin = _source_sums(sources, [lookup.block for lookup in lookups], n)
    half = dense_table.T @ (gram / 2) @ dense_table

    def lookup_term(k: int) -> Floats:
        """The k-th term of the sum in H, in the rows of its owner's estimates."""
        table = lookups[k].block.table
        term = (table.T @ by_bin[k]) @ dense_table
        for owner, sums in _lookup_sums(lookups[k], lookups[:k]).items():
            term[:, columns[owner]] += table.T @ sums
        return np.asarray(term)

    longest_first = range(len(lookups))[::-1]
    terms: Iterable[Floats]
    if n > _THREADED_ABOVE_ROWS:
        terms = thread_map(lookup_term, longest_first, "Covariance")
    else:
        terms = map(lookup_term, longest_first)
    for k, term in zip(longest_first, terms, strict=True):
        half[columns[lookups[k].owner]] += term
    return np.asarray(half + half.T)


def _stacked_dense(
    influences: Sequence[Influence], columns: Sequence[slice]
) -> tuple[list[Product], Floats]:
    """The sources, and one table, such that D is (the sources side by side) @ table."""
    estimates = columns[-1].stop
    tables: dict[Product, Floats] = {}
    for influence, own_columns in zip(influences, columns, strict=True):
        for block in influence:
            if isinstance(block, Dense):
                table = tables.setdefault(block.source, np.zeros((block.source.width, estimates)))
                table[:, own_columns] += block.table
    if not tables:
        return [], np.empty((0, estimates))
    return list(tables), np.vstack(list(tables.values()))


def _source_sums(
    sources: Sequence[Product], lookups: Sequence[Lookup], n: int
) -> tuple[Floats, list[Floats]]:
    """With S the sources side by side: S'S, and each look-up's sums of coefficient * S by bin."""
    width = sum(source.width for source in sources)
    gram = np.zeros((width, width))
    by_bin = [np.zeros((len(lookup.table), width)) for lookup in lookups]
    if not sources:
        return gram, by_bin
    for rows in row_blocks(n, width):
        values = _side_by_side(sources, rows)
        gram += values.T @ values
        for lookup, sums in zip(lookups, by_bin, strict=True):
            binning.add_by_group(lookup.index[rows], lookup.coefficient[rows], values, sums)
    return gram, by_bin


def _lookup_sums(lookup: _PlacedLookup, earlier: Sequence[_PlacedLookup]) -> dict[int, Floats]:
    """For each owner, the sums of coefficient_k * (L_k / 2 + Σ_{j < k} L_j) in look-up k's bins."""
    left = lookup.block
    squares = np.bincount(left.index, left.coefficient**2, len(left.table))
    by_owner = {lookup.owner: squares[:, None] / 2 * left.table}
    for other in earlier:
        right = other.block
        crossed = binning.cross_tabulate(
            left.index,
            left.coefficient,
            right.index,
            right.coefficient,
            len(left.table),
            len(right.table),
        )
        if crossed.any():  # all 0 if the two have no row in common
            by_owner[other.owner] = by_owner.get(other.owner, 0.0) + crossed @ right.table
    return by_owner
