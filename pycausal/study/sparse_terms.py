"""Terms that are mostly 0, as the levels of a large factor are, held by their other values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.matrices import Computed, Matrix

# A sparse sum takes about ten times as long for each value as a dense one.
_MOST_FILLED = 0.1
# Up to this many numbers (32 MB), a design is an array however many of them are 0.
_LARGEST_ARRAY = 2**22


def is_worth_it(n: int, width: int, filled: int) -> bool:
    """For n rows and `width` columns, with at most `filled` values other than 0 in a row."""
    return n * width > _LARGEST_ARRAY and filled <= _MOST_FILLED * width


@dataclass(frozen=True, eq=False)
class ThinColumn:
    """A column of n numbers, which are 0 but in the increasing `rows`."""

    n: int
    rows: Ints
    values: Floats

    def __len__(self) -> int:
        return self.n

    def __getitem__(self, rows: Rows) -> Floats:
        wanted = np.arange(*rows.indices(self.n)) if isinstance(rows, slice) else rows
        if wanted.dtype == bool or not len(self.rows):
            return np.asarray(self)[wanted]
        place = np.searchsorted(self.rows[:-1], wanted)
        return np.where(self.rows[place] == wanted, self.values[place], 0.0)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Floats:
        column = np.zeros(self.n, dtype or float)
        column[self.rows] = self.values
        return column


Column: TypeAlias = Floats | ThinColumn


@dataclass(frozen=True, eq=False)
class Compressed(Computed):
    """Terms that are held a row at a time, and filled in a block of rows at a time."""

    values: sparse.csr_array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def __getitem__(self, rows: Rows) -> Floats:
        return np.asarray(self.values[rows].toarray())


def by_rows(terms: Floats | sparse.csc_array) -> Matrix:
    """An array, unless the terms are sparse and many."""
    if isinstance(terms, np.ndarray):
        return terms
    if terms.shape[0] * terms.shape[1] <= _LARGEST_ARRAY:
        return np.asarray(terms.toarray(order="F"))
    return Compressed(sparse.csr_array(terms))


def is_full(terms: sparse.csc_array) -> Mask:
    """The columns that are better held as arrays."""
    return np.diff(terms.indptr) > _MOST_FILLED * terms.shape[0]


def columns_of(terms: sparse.csc_array) -> list[Column]:
    columns: list[Column] = []
    for place, full in enumerate(is_full(terms)):
        own = slice(terms.indptr[place], terms.indptr[place + 1])
        column = ThinColumn(terms.shape[0], terms.indices[own], terms.data[own])
        columns.append(np.asarray(column) if full else column)
    return columns


def side_by_side(columns: Sequence[Column], n: int) -> Floats | sparse.csc_array:
    """An array, unless some of the columns are thin."""
    if not any(isinstance(column, ThinColumn) for column in columns):
        return np.array(columns, dtype=float).reshape(len(columns), n).T
    thin = [column if isinstance(column, ThinColumn) else _thinned(column) for column in columns]
    values = np.concatenate([column.values for column in thin], dtype=float)
    rows = np.concatenate([column.rows for column in thin])
    starts = np.cumsum([0, *(len(column.rows) for column in thin)])
    return sparse.csc_array((values, rows, starts), (n, len(columns)))


def _thinned(column: Floats) -> ThinColumn:
    rows = np.flatnonzero(column)
    return ThinColumn(len(column), rows, column[rows])


def mean_and_covariance(terms: sparse.csc_array) -> tuple[Floats, Floats]:
    """Full columns are centred first. A thin one's mean is small beside its spread."""
    n, width = terms.shape
    full, thin = np.flatnonzero(is_full(terms)), np.flatnonzero(~is_full(terms))
    centred, others = terms[:, full].toarray(), terms[:, thin]
    mean = np.empty(width)
    mean[full] = centred[0] + (centred - centred[0]).mean(axis=0)  # exact for a constant
    mean[thin] = others.sum(axis=0) / n
    centred -= mean[full]

    covariance = np.empty((width, width))
    covariance[np.ix_(full, full)] = centred.T @ centred / n
    covariance[np.ix_(thin, full)] = others.T @ centred / n
    covariance[np.ix_(full, thin)] = covariance[np.ix_(thin, full)].T
    products = (others.T @ others).toarray() / n
    covariance[np.ix_(thin, thin)] = products - np.outer(mean[thin], mean[thin])
    return mean, covariance
