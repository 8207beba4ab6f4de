"""A curve's errors from many rows, without each row's influence at each point.

In a narrow cell, a row's own part of the influence is two numbers of its own times two tables of
the cells. The working models' parts are a few numbers of its own times a fixed table. So one pass
over the rows sums the products of those numbers, and the covariance follows from the tables.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pycausal._ext import cells as compiled
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import Parametric, through
from pycausal.inference.influence import (
    Block,
    Dense,
    Influence,
    Product,
    merged,
    side_by_side,
    take,
    width_of,
)
from pycausal.inference.matrices import gram
from pycausal.inference.rowwise import Rowwise
from pycausal.smoothing import cells
from pycausal.smoothing.cells import ByCell
from pycausal.smoothing.heavy_rows import rows_above
from pycausal.smoothing.local_polynomial import LocalFit

# Rows that each hold at most this share of a variance add at most a third of it to 1 / df. A
# critical value z falls by (z³ + z) / 4 for each unit of that, so by 0.001 for a band's z of 3.3.
_SLIGHT_SHARE = 3e-4


@dataclass(frozen=True)
class OwnErrors:
    """The block of a fit's errors, corrected for leverage, and times any `inflation`."""

    fit: LocalFit
    inflation: Floats | None
    sign: float

    def take(self, rows: Rows) -> Floats:
        errors = self.fit.errors(rows, hc3=True)
        if self.inflation is not None:
            errors *= self.inflation[rows, None]
        if self.sign != 1:
            errors *= self.sign
        return errors

    def by_cell(self) -> ByCell:
        """For the rows whose leverages are negligible."""
        errors = self.fit.errors_by_cell
        weight = errors.weight
        if self.inflation is not None:
            weight = weight * self.inflation
        return replace(errors, weight=weight, tables=self.sign * errors.tables)


def stacked(influence: Influence, design: SamplingDesign) -> Influence:
    """The same influence, with fewer passes over its rows if they are many.

    Weights for missing outcomes must see each dense block, so with those it stays as it is.
    """
    if design.n < cells.FEWEST_ROWS or design.response is not None:
        return influence
    blocks = merged(influence)
    dense = [block for block in blocks if isinstance(block, Dense)]
    others = [block for block in blocks if not isinstance(block, Dense)]
    if len(dense) < 2 or any(block.source.is_sparse for block in dense):
        return blocks
    sources = Rowwise(design.n, partial(side_by_side, [block.source for block in dense]))
    table = np.vstack([block.table for block in dense])
    return [*others, Dense(Product.of_matrix(sources), table)]


def first_stage_by_cell(
    dependences: Sequence[Parametric], gradient: ByCell, sign: float
) -> list[Block]:
    """`first_stage`, with the models' slopes summed in the cells before they meet the points."""
    slopes = [each.slope for each in dependences]
    derivatives = sign * gradient.project(partial(side_by_side, slopes))
    edges = np.cumsum([slope.width for slope in slopes])[:-1]
    blocks: list[Block] = []
    for each, derivative in zip(dependences, np.split(derivatives, edges), strict=True):
        blocks += through(each.stage, derivative)
    return blocks


@dataclass(frozen=True)
class Factored:
    """An influence as parts by cell, which share their cells, plus (its `sources`) @ `table`.

    The parts leave out leverage, so a row that `is_heavy` comes from the `influence` itself.
    """

    influence: Influence
    n: int
    parts: Sequence[ByCell]
    sources: Sequence[Product]
    table: Floats
    is_heavy: Mask

    @classmethod
    def of(cls, influence: Influence, design: SamplingDesign) -> "Factored | None":
        """None unless there are many independent rows, and every block has one of those forms."""
        if design.n < cells.FEWEST_ROWS or not design.is_simple or design.response is not None:
            return None
        blocks = merged(influence)
        dense = [block for block in blocks if isinstance(block, Dense)]
        own = [block for block in blocks if isinstance(block, OwnErrors)]
        if len(dense) + len(own) < len(blocks) or any(block.source.is_sparse for block in dense):
            return None
        if not all(block.fit.is_tabulated for block in own):
            return None
        is_heavy = np.zeros(design.n, dtype=bool)
        for block in own:
            is_heavy[block.fit.heavy.row] = True
        no_rows = np.empty((0, width_of(blocks)))
        return cls(
            influence=blocks,
            n=design.n,
            parts=[block.by_cell() for block in own],
            sources=[block.source for block in dense],
            table=np.vstack([no_rows, *(block.table for block in dense)]),
            is_heavy=is_heavy,
        )

    def covariance(self) -> Floats:
        """With A the parts and S the sources, A'A + A'S T + (A'S T)' + T'S'S T."""
        squares, by_cell = self._sums()
        total = self.table.T @ squares @ self.table
        if self.parts:
            at_nodes = np.concatenate([part.tables for part in self.parts], axis=1)
            tables = np.concatenate([at_nodes[:-1], at_nodes[1:]], axis=1)
            of_parts, of_sources = np.split(by_cell[:-1], [tables.shape[1]], axis=2)
            flat = tables.reshape(-1, len(total)).T
            cross = flat @ of_sources.reshape(flat.shape[1], len(squares)) @ self.table
            total += flat @ (of_parts @ tables).reshape(-1, len(total)) + cross + cross.T
        for values in self._taken(np.flatnonzero(self.is_heavy)):
            total += values.T @ values
        return total

    def _sums(self) -> tuple[Floats, Floats]:
        """S'S and, in each cell, the parts' numbers times those same numbers and the sources."""
        own, dense = 2 * sum(part.tables.shape[1] for part in self.parts), len(self.table)
        nodes = max((len(part.tables) for part in self.parts), default=0)
        squares, by_cell = np.zeros((dense, dense)), np.zeros((nodes, own, own + dense))
        for rows in row_blocks(self.n, own + dense):
            sources, is_light = self._sources(rows), 1.0 - self.is_heavy[rows]
            if dense:
                squares += gram(sources, is_light)
            if self.parts:
                cell, numbers = self._numbers(rows)
                both = np.vstack([numbers.T, sources.T]).T
                compiled.add_products(cell, is_light, numbers, both, by_cell)
        return squares, by_cell

    def _numbers(self, rows: slice) -> tuple[Floats, Floats]:
        """Each row's cell, and its multiples of the tables at the node below and then above."""
        position = self.parts[0].cells.position[rows]
        cell = np.floor(position)
        numbers = np.vstack([part.numbers(rows).T * part.weight[rows] for part in self.parts])
        above = numbers * (position - cell)
        return cell, np.vstack([numbers - above, above]).T

    def _taken(self, rows: Ints) -> Iterator[Floats]:
        for block in row_blocks(len(rows), self.table.shape[1]):
            yield take(self.influence, rows[block])

    def _sources(self, rows: slice) -> Floats:
        if not self.sources:
            return np.empty((rows.stop - rows.start, 0))
        return side_by_side(self.sources, rows)

    def df(self, std_error: Floats) -> Floats:
        """Satterthwaite's 3 / Σ (influence / standard error)⁴, over the rows that could matter."""
        unit = 1 / np.where(std_error > 0, std_error, np.inf)
        fourth_powers = np.zeros(len(unit))
        for values in self._taken(self._large_rows(unit)):
            squares = np.square(values * unit)
            fourth_powers += np.einsum("ig,ig->g", squares, squares)
        with np.errstate(divide="ignore"):
            return 3 / fourth_powers

    def _large_rows(self, unit: Floats) -> Ints:
        """Those whose share of some variance may be more than slight."""
        of_sources = np.abs(self.table * unit).max(axis=1)
        of_parts = [part.largest_in_cells(unit) for part in self.parts]

        def bound(rows: slice) -> Floats:
            total = np.abs(self._sources(rows)) @ of_sources
            for part, largest in zip(self.parts, of_parts, strict=True):
                total += part.bound(largest, rows)
            return np.asarray(total)

        large = rows_above(self.n, bound, np.sqrt(_SLIGHT_SHARE), width=len(self.table) + 4)
        return np.union1d(large, np.flatnonzero(self.is_heavy))
