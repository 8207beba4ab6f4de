"""Matrices whose rows a function makes, so that a tall one is never held whole."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pycausal._ext import columns
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.first_stage import Dependences, Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import Computed, Matrix, Sparse, take_rows

# With more rows than this (17 MB a column), memory counts for more than the time to scale again.
_MOST_ROWS_TO_COPY = 2**21
# With more rows than this, a column that enters only the errors is kept to seven digits.
_MOST_ROWS_IN_DOUBLE = 2**21


@dataclass(frozen=True, eq=False)
class Rowwise(Computed):
    n: int
    take: Callable[[Rows], Floats]

    @cached_property
    def _width(self) -> int:
        return int(self.take(slice(0, 1)).shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self._width

    def __getitem__(self, rows: Rows) -> Floats:
        return self.take(rows)


def rows_of(matrix: Matrix, rows: Rows) -> Floats:
    """Some rows as an array. An array's columns stay contiguous."""
    if isinstance(matrix, Computed):
        return matrix[rows]
    return take_rows(matrix, rows)


def column_products(left: Floats, of_left: Ints, right: Floats, of_right: Ints) -> Floats:
    """left[:, of_left] * right[:, of_right], with no copy of either."""
    products = np.empty((len(left), len(of_left)), order="F")
    columns.products(_by_columns(left).T, of_left, _by_columns(right).T, of_right, products.T)
    return products


def _by_columns(matrix: Floats) -> Floats:
    if matrix.strides[0] == matrix.itemsize:
        return matrix
    return np.asfortranarray(matrix)


def without_intercept(matrix: Matrix) -> Matrix:
    """All the columns but the first, with no copy."""
    if isinstance(matrix, Sparse):
        return replace(matrix, mapping=matrix.mapping[:, 1:])
    if isinstance(matrix, Computed):
        return Rowwise(len(matrix), partial(_later_columns, matrix))
    return matrix[:, 1:]


def _later_columns(matrix: Computed, rows: Rows) -> Floats:
    return matrix[rows][:, 1:]


def for_errors(values: Floats) -> Floats:
    """Values that enter no estimate, and whose size does not depend on any units."""
    if len(values) <= _MOST_ROWS_IN_DOUBLE:
        return values
    return values.astype(np.float32)


def compact_block(factor: Floats, design: Matrix, table: Floats) -> Dense:
    """A block of an influence. Among many rows, its factor's units move to the table."""
    if len(factor) <= _MOST_ROWS_IN_DOUBLE:
        return Dense(Product(factor, design), table)
    unit = max(factor.max(), -factor.min()) or 1.0
    single = np.divide(factor, unit, out=np.empty_like(factor, np.float32), casting="same_kind")
    return Dense(Product(single, design), table * unit)


def scaled_product(product: Product, scale: Callable[[Rows], Floats]) -> Product:
    """`Product.scaled`. Many rows are scaled as they are used."""
    n = len(product.factor)
    if n <= _MOST_ROWS_TO_COPY or product.is_sparse:
        return product.scaled(scale(slice(None)))
    return Product.of_matrix(Rowwise(n, partial(_scaled_rows, product, scale)))


def _scaled_rows(product: Product, scale: Callable[[Rows], Floats], rows: Rows) -> Floats:
    return product.take(rows) * scale(rows)[:, None]


def scaled_by_rows(dependences: Dependences, scale: Callable[[Rows], Floats]) -> Dependences:
    """The chain rule, where `scale` gives some rows' derivatives."""
    scaled: Dependences = ()
    for each in dependences:
        if isinstance(each, Parametric):
            scaled += (replace(each, slope=scaled_product(each.slope, scale)),)
        else:
            scaled += (each.scaled(scale(slice(None))),)
    return scaled


def by_rows(values: Floats) -> Callable[[Rows], Floats]:
    """An array as a function of its rows, which can be pickled."""
    return partial(_entries, values)


def _entries(values: Floats, rows: Rows) -> Floats:
    return values[rows]
