"""Design matrices of full rank, whitened so that no solver depends on a column's units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from pycausal._errors import collect_notes, some, warn
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.matrices import (
    Computed,
    Matrix,
    Sparse,
    as_array,
    check_array,
    gram,
)
from pycausal.inference.rowwise import rows_of
from pycausal.smoothing.products import centred_product
from pycausal.study import sparse_terms
from pycausal.study.lent_columns import LentColumns
from pycausal.study.sparse_terms import Column

# A column is redundant if the columns before it leave no more than this share of its variance.
_REDUNDANT = 1e-11
# A column is constant if its standard deviation is no more than this share of its mean, which is
# a few rounding errors of a float64.
_CONSTANT = 1e-15
# Past this many numbers (134 MB), rows are whitened as they are used, and no copy is held.
_LARGEST_COPY = 2**24
# Up to this many rows are made once and held, in place of being made for each of two passes.
_MOST_ROWS_AT_ONCE = 4_096

# Terms in the user's units: an array, or a sparse matrix by columns.
Stored: TypeAlias = Floats | sparse.csc_array
StoredOrLent: TypeAlias = Stored | LentColumns

# Gives the raw columns for some rows, so that a tall matrix never has to be held whole.
TakeRows: TypeAlias = Callable[[Rows], Floats]


def is_too_large_to_copy(n: int, width: int) -> bool:
    return n * width > _LARGEST_COPY


def independent_columns(gram: Floats, size: Floats | None = None) -> Ints:
    """The columns that are not combinations of those before them.

    This is Cholesky's factorisation of the Gram matrix, which skips a column if its residual
    variance is negligible beside its `size`. By default the size is the column's own variance.
    """
    if not len(gram):
        return np.arange(0)
    if size is None:
        size = np.diag(gram)
    whole, failure = lapack.dpotrf(gram)
    if not failure and (size > 0).all() and (np.diag(whole) ** 2 > _REDUNDANT * size).all():
        return np.arange(len(gram))  # the usual case, in which none is skipped
    cholesky = np.zeros_like(gram)
    kept = []
    for j in range(len(gram)):
        # Of column j with itself and each later column, given the columns kept so far.
        partial_covariances = gram[j:, j] - cholesky[j:, :j] @ cholesky[j, :j]
        residual_variance = partial_covariances[0]
        if size[j] > 0 and residual_variance > _REDUNDANT * size[j]:
            cholesky[j:, j] = partial_covariances / np.sqrt(residual_variance)
            kept.append(j)
    return np.array(kept, dtype=np.intp)


def _shares(n: int, weight: Floats | None) -> Floats:
    """sᵢ, each row's share of the total weight."""
    if weight is None:
        return np.full(n, 1 / n)
    return weight / weight.sum()


def _weighted_mean(take: TakeRows, share: Floats) -> Floats:
    """x₁ + Σ sᵢ (xᵢ - x₁). Taking off the first row makes the mean of a constant exact."""
    first = take(slice(0, 1))[0]
    blocks = row_blocks(len(share), len(first))
    return first + sum(share[rows] @ (take(rows) - first) for rows in blocks)


def _weighted_covariance(take: TakeRows, share: Floats, mean: Floats) -> Floats:
    """Σ sᵢ (xᵢ - mean)(xᵢ - mean)', by blocks of rows, so that no centred copy is held whole."""
    covariance = np.zeros((len(mean), len(mean)))
    for rows in row_blocks(len(share), len(mean)):
        centred = take(rows) - mean
        covariance += gram(centred, share[rows])
    return covariance


def _inverse_cholesky(covariance: Floats) -> Floats:
    """R⁻¹, where R is upper triangular and R'R is the covariance. x R⁻¹ has covariance I."""
    root, failure = lapack.dpotrf(covariance)
    if failure:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    return np.asarray(lapack.dtrtri(root)[0])


@dataclass(frozen=True)
class Whitener:
    """The map from raw columns to an intercept and uncorrelated columns of variance 1.

    A row x becomes (1, (x - centre) @ transform). `kept` lists the raw columns that are neither
    constant nor redundant; the others have rows of zeros in `transform`.
    """

    centre: Floats
    transform: Floats
    kept: Ints

    @classmethod
    def fit(cls, n: int, take: TakeRows, weight: Floats | None = None) -> "Whitener":
        share = _shares(n, weight)
        if n <= _MOST_ROWS_AT_ONCE:
            take = take(slice(0, n)).__getitem__
        centre = _weighted_mean(take, share)
        return cls.of_moments(centre, _weighted_covariance(take, share, centre))

    @classmethod
    def of_moments(cls, centre: Floats, covariance: Floats) -> "Whitener":
        variance = np.diag(covariance)
        varies = variance > (_CONSTANT * centre) ** 2
        kept = independent_columns(covariance, size=np.where(varies, variance, 0.0))
        transform = np.zeros((len(centre), len(kept)))
        if len(kept):
            transform[kept] = _inverse_cholesky(covariance[kept][:, kept])
        return cls(centre=centre, transform=transform, kept=kept)

    @property
    def with_intercept(self) -> Floats:
        """The same map as one matrix, from a column of 1 and the raw columns."""
        matrix = linalg.block_diag(1.0, self.transform)
        matrix[0, 1:] = -self.centre @ self.transform
        return matrix

    def apply(self, n: int, take: TakeRows) -> Floats:
        white = np.empty((n, 1 + len(self.kept)), order="F")
        for rows in row_blocks(n, len(self.centre)):
            self.write(take(rows).T, white[rows])
        return white

    def write(self, columns: Sequence[Floats] | Floats, white: Floats) -> None:
        """Whiten some rows of the raw `columns`, into a matrix that is held by columns."""
        white[:, 0] = 1
        centred_product(columns, self.centre, self.transform, white[:, 1:])

    def __call__(self, raw: Floats) -> Floats:
        return self.apply(len(raw), lambda rows: raw[rows])


@dataclass(frozen=True, eq=False)
class _Whitened(Computed):
    columns: Sequence[Floats]
    whitener: Whitener

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), 1 + len(self.whitener.kept)

    def __getitem__(self, rows: Rows) -> Floats:
        values = [column[rows] for column in self.columns]
        white = np.empty((len(values[0]), self.shape[1]), order="F")
        self.whitener.write(values, white)
        return white

    def __matmul__(self, coefficients: Floats) -> Floats:
        """The coefficients are mapped to the raw columns, which is less work than the reverse."""
        table = coefficients.reshape(len(coefficients), -1)
        slopes = self.whitener.transform @ table[1:]
        values = np.empty((len(self), table.shape[1]), order="F")
        for rows in row_blocks(*self.shape):
            own = [column[rows] for column in self.columns]
            centred_product(own, self.whitener.centre, slopes, values[rows])
            values[rows] += table[0]
        return values if coefficients.ndim > 1 else values[:, 0]


def _whitened_sparse(terms: sparse.csc_array, whitener: Whitener) -> Sparse:
    """The full columns are whitened among themselves, so that their units cost no digits."""
    is_full = sparse_terms.is_full(terms)
    full, thin = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    transform, centre = whitener.transform, whitener.centre
    # R'R is the full columns' covariance, so their centred values are (their whitened ones) @ R.
    root = np.linalg.qr(linalg.solve_triangular(transform, np.eye(len(centre)))[:, full], "r")
    among_full = Whitener(centre[full], np.linalg.inv(root), np.arange(len(full)))
    mapping = np.zeros((1 + len(centre), 1 + len(centre)))
    mapping[0] = np.r_[1, -centre[thin] @ transform[thin]]
    mapping[1:, 1:] = np.vstack([root @ transform[full], transform[thin]])
    return Sparse(
        full=among_full(terms[:, full].toarray()),
        thin=sparse.csr_array(terms[:, thin]),
        mapping=mapping,
    )


@dataclass(frozen=True, eq=False)
class Design:
    """`stored` has the user's units and no intercept; `matrix` spans the same space, with one.

    `raw` and `white` are those two as arrays, which a large design makes only on demand.
    The design of a log-link model keeps its offsets out of them all. `offset` is their sum.
    """

    stored: StoredOrLent
    names: tuple[str, ...]
    whitener: Whitener
    offset: Floats | None = None
    offset_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, raw: StoredOrLent, names: Sequence[str]) -> "Design":
        """Whiten the columns, and drop the redundant ones."""
        if sparse.issparse(raw):
            whitener = Whitener.of_moments(*sparse_terms.mean_and_covariance(raw))
        else:
            whitener = Whitener.fit(len(raw), lambda rows: raw[rows])
        kept = whitener.kept
        if len(kept) < len(names):
            note_redundant(names, kept, np.array([_is_constant(x) for x in _columns(raw)]))
            raw = _some_columns(raw, kept)
            names = [names[j] for j in kept]
            whitener = Whitener(
                centre=whitener.centre[kept],
                transform=whitener.transform[kept],
                kept=np.arange(len(kept)),
            )
        return cls(stored=raw, names=tuple(names), whitener=whitener)

    @classmethod
    def of_terms(cls, terms: Mapping[str, Column], n: int) -> "Design":
        """Terms of several models may well repeat each other, so they are dropped in silence."""
        with collect_notes():
            return cls.of(sparse_terms.side_by_side(list(terms.values()), n), list(terms))

    @classmethod
    def with_offsets(cls, raw: Stored, names: Sequence[str], offsets: Sequence[int]) -> "Design":
        """The columns at the positions `offsets` are to have a coefficient of 1."""
        if not offsets:
            return cls.of(raw, names)
        free = [j for j in range(len(names)) if j not in offsets]
        return replace(
            cls.of(raw[:, free], [names[j] for j in free]),
            offset=raw[:, list(offsets)].sum(axis=1),
            offset_names=tuple(names[j] for j in offsets),
        )

    @property
    def width(self) -> int:
        """The number of terms, with the intercept."""
        return 1 + len(self.names)

    @cached_property
    def matrix(self) -> Matrix:
        if sparse.issparse(self.stored):
            return _whitened_sparse(self.stored, self.whitener)
        if is_too_large_to_copy(*self.stored.shape):
            return _Whitened([np.asarray(each) for each in _columns(self.stored)], self.whitener)
        return self.whitener(self.raw)

    @cached_property
    def white(self) -> Floats:
        return as_array(self.matrix)

    @cached_property
    def raw(self) -> Floats:
        if isinstance(self.stored, np.ndarray | LentColumns):
            return as_array(self.stored)
        check_array(*self.stored.shape)
        return self.stored.toarray(order="F")

    @cached_property
    def terms(self) -> dict[str, Column]:
        return dict(zip(self.names, _columns(self.stored), strict=True))

    def offset_or_zeros(self) -> Floats:
        if self.offset is None:
            return np.zeros(self.stored.shape[0])
        return self.offset

    def like(self, raw: Stored, names: Sequence[str]) -> "Design":
        """The same columns, for other values of the terms."""
        offset = None
        if self.offset_names:
            offset = raw[:, [names.index(name) for name in self.offset_names]].sum(axis=1)
        stored = raw[:, [names.index(name) for name in self.names]]
        return replace(self, stored=stored, offset=offset)

    def take(self, rows: Rows) -> "Design":
        if isinstance(self.stored, np.ndarray | LentColumns):
            stored = rows_of(self.stored, rows)
        else:
            stored = sparse.csc_array(sparse.csr_array(self.stored)[rows])
        offset = None if self.offset is None else self.offset[rows]
        return replace(self, stored=stored, offset=offset)


def _columns(stored: StoredOrLent) -> list[Column]:
    if isinstance(stored, np.ndarray):
        return list(stored.T)
    if isinstance(stored, LentColumns):
        return list(stored.columns)
    return sparse_terms.columns_of(stored)


def _some_columns(stored: StoredOrLent, places: Ints) -> StoredOrLent:
    if not isinstance(stored, LentColumns):
        return stored[:, places]
    if not len(places):
        return np.empty((len(stored), 0))
    return LentColumns([stored.columns[place] for place in places])


def _is_constant(column: Column) -> bool:
    values = np.asarray(column)
    return bool(np.ptp(values) <= _CONSTANT * np.abs(values[0]))


def note_redundant(names: Sequence[str], kept: Ints, is_constant: Mask | None = None) -> None:
    dropped = [position for position in range(len(names)) if position not in kept]
    constant = [names[j] for j in dropped if is_constant is not None and is_constant[j]]
    repeated = [names[j] for j in dropped if names[j] not in constant]
    if constant:
        warn(
            f"Dropped from the model as constant in the rows used: {some(constant, 8)}. Nothing is "
            "adjusted for it. If it should vary, check its coding and any comparison in it."
        )
    if repeated:
        warn(
            f"Dropped from the model as a combination of other terms: {some(repeated, 8)}. The "
            "others span it, so this does not change the estimate."
        )
