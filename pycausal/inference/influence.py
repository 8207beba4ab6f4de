"""Influence functions of many estimates at once, kept in factored form.

An influence is an n-by-G matrix whose rows add up to the error of G estimates. It is held as a
list of blocks whose sum it is, and only a few hundred of its rows exist at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks, thread_map
from pycausal._types import Floats, Ints, Rows

TABULATE_FROM_ROWS = 1_000
LARGEST_TABLE = 4_000
_THREADED_FROM_ROWS = 100_000


class Block(Protocol):
    def take(self, rows: Rows) -> Floats:
        """Return these rows of the matrix."""


Influence: TypeAlias = Sequence[Block]


@dataclass(frozen=True, eq=False)
class Product:
    """Row i is the Kronecker product of factor[i] and design[i], as a model's score is."""

    factor: Floats
    design: Floats | None = None

    @property
    def width(self) -> int:
        columns = self.factor.size // len(self.factor)
        return int(columns * (1 if self.design is None else self.design.shape[1]))

    def take(self, rows: Rows) -> Floats:
        factor = self.factor[rows]
        factor = factor.reshape(len(factor), -1)
        if self.design is None:
            return factor
        if factor.shape[1] == 1:
            return np.asarray(factor * self.design[rows])
        return np.asarray(factor.T[:, None] * self.design[rows].T).reshape(-1, len(factor)).T

    def scaled(self, scale: Floats | float) -> "Product":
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
    total = np.array(influence[0].take(rows))
    for block in influence[1:]:
        total += block.take(rows)
    return total


def _width(influence: Influence) -> int:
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
    return np.vstack([source.take(rows).T for source in sources]).T


def project(sources: Sequence[Product], influence: Influence) -> list[Floats]:
    """Return source' @ influence for each source, from one pass over the rows."""
    n, widths, count = len(sources[0].factor), [s.width for s in sources], _width(influence)
    lookups = [block for block in influence if isinstance(block, Lookup)]
    dense = [block for block in influence if isinstance(block, Dense)]
    others = [block for block in influence if not isinstance(block, Lookup | Dense)]
    by_bin = [np.zeros((len(block.table), sum(widths))) for block in lookups]
    by_column = [np.zeros((sum(widths), block.source.width)) for block in dense]
    total = np.zeros((sum(widths), count))
    for rows in row_blocks(n, sum(widths) + (count if others else 0)):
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


def _unit_rows(influences: Sequence[Influence], n: int, cluster: Ints | None) -> Iterator[Floats]:
    """Yield, in blocks, the influences side by side, summed within clusters."""
    influences = [_merged(influence) for influence in influences]
    blocks = row_blocks(n, sum(map(_width, influences)))
    if cluster is None:
        for rows in blocks:
            yield np.hstack([take(influence, rows) for influence in influences])
        return
    order = np.argsort(cluster, kind="stable")
    starts = np.diff(cluster[order], prepend=-1, append=-1) != 0
    carried: Floats | float = 0.0
    for rows in blocks:
        values = np.hstack([take(influence, order[rows]) for influence in influences])
        totals = np.add.reduceat(values, np.union1d(0, np.flatnonzero(starts[rows])))
        totals[0] += carried
        whole = starts[rows.stop]
        carried = 0.0 if whole else totals[-1].copy()
        yield totals if whole else totals[:-1]


def _cluster_factor(cluster: Ints | None) -> float:
    return 1.0 if cluster is None else 1 + 1 / max(int(cluster.max()), 1)


def _can_tabulate(influences: Sequence[Influence], n: int, cluster: Ints | None) -> bool:
    blocks = [block for influence in influences for block in influence]
    return (
        cluster is None
        and n >= TABULATE_FROM_ROWS
        and any(isinstance(block, Lookup) for block in blocks)
        and all(
            isinstance(block, Dense)
            or (isinstance(block, Lookup) and len(block.table) <= LARGEST_TABLE)
            for block in blocks
        )
    )


def covariance(influences: Sequence[Influence], n: int, cluster: Ints | None) -> Floats:
    """The joint covariance of the estimates. C clusters carry the factor C / (C - 1)."""
    if _can_tabulate(influences, n, cluster):
        return _tabulated(influences, n)
    total = sum(rows.T @ rows for rows in _unit_rows(influences, n, cluster))
    return np.asarray(total) * _cluster_factor(cluster)


def covariance_and_df(influence: Influence, n: int, cluster: Ints | None) -> tuple[Floats, Floats]:
    """The covariance, and Satterthwaite's degrees of freedom for each variance.

    They are 3 (sum of squares)^2 / (sum of fourth powers): few where a few rows decide.
    """
    total, fourth, unit = np.zeros(()), np.zeros(()), None
    for rows in _unit_rows([influence], n, cluster):
        total = total + rows.T @ rows
        unit = unit or np.nanmax(np.abs(rows), initial=0) or None
        rows /= unit or 1  # fourth powers must stay in range in any units
        rows *= rows
        fourth = fourth + np.einsum("ig,ig->g", rows, rows)
    squares = np.diag(total) / (unit or 1) ** 2
    df = np.where(fourth > 0, 3 * squares**2 / np.where(fourth > 0, fourth, 1), np.inf)
    return total * _cluster_factor(cluster), df


def variances(influence: Influence, n: int, cluster: Ints | None) -> Floats:
    """The diagonal of the covariance alone."""
    if _width(influence) <= 1024 and _can_tabulate([influence], n, cluster):
        return np.diag(_tabulated([influence], n))
    total = sum(np.einsum("ig,ig->g", rows, rows) for rows in _unit_rows([influence], n, cluster))
    return np.asarray(total) * _cluster_factor(cluster)


def _tabulated(influences: Sequence[Influence], n: int) -> Floats:
    """The covariance from cross-tabulated bins: O(n), plus a term free of n."""
    edges = np.cumsum([0, *map(_width, influences)])
    lookups: list[tuple[Lookup, slice]] = []
    tables: dict[Product, Floats] = {}
    for influence, start, stop in zip(influences, edges, edges[1:], strict=False):
        for block in influence:
            if isinstance(block, Lookup):
                lookups.append((block, slice(start, stop)))
            elif isinstance(block, Dense):
                table = tables.setdefault(block.source, np.zeros((block.source.width, edges[-1])))
                table[:, start:stop] += block.table
    sources, stacked = list(tables), np.vstack([np.empty((0, edges[-1])), *tables.values()])

    gram = np.zeros((len(stacked), len(stacked)))
    by_bin = [np.zeros((len(block.table), len(stacked))) for block, _ in lookups]
    for rows in row_blocks(n, len(stacked)) if sources else []:
        dense = _side_by_side(sources, rows)
        gram += dense.T @ dense
        for (block, _), sums in zip(lookups, by_bin, strict=True):
            binning.add_by_group(block.index[rows], block.coefficient[rows], dense, sums)

    half = stacked.T @ (gram / 2) @ stacked

    def with_earlier(position: int) -> Floats:
        left, columns = lookups[position]
        part = (left.table.T @ by_bin[position]) @ stacked
        squares = np.bincount(left.index, left.coefficient**2, len(left.table))
        gathered = {columns.start: (columns, squares[:, None] / 2 * left.table)}
        for right, others in lookups[:position]:
            counts = binning.cross_tabulate(
                left.index,
                left.coefficient,
                right.index,
                right.coefficient,
                len(left.table),
                len(right.table),
            )
            if counts.any():
                so_far = gathered.get(others.start, (others, 0.0))[1]
                gathered[others.start] = others, so_far + counts @ right.table
        for others, product in gathered.values():
            part[:, others] += left.table.T @ product
        return np.asarray(part)

    positions = range(len(lookups))[::-1]  # the longest first
    parts = (
        thread_map(with_earlier, positions, "Covariance")
        if n > _THREADED_FROM_ROWS
        else map(with_earlier, positions)
    )
    for position, part in zip(positions, parts, strict=True):
        half[lookups[position][1]] += part
    return np.asarray(half + half.T)
