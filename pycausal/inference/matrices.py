"""Matrices with a row for each of a study's rows, and the sums that models take over them.

Such a `Matrix` is held in one of three ways, and the same formulas serve them all:

- as an array;
- as a `Computed` matrix, of which only a block of rows exists at a time;
- as a `Sparse` one, whose columns are combinations of a few full columns and many that are mostly
  0, as a factor's are.

Each has `len`, `shape`, `matrix[rows]`, `matrix @ coefficients` and `weights @ matrix`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from pycausal import _limits
from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.smoothing.products import NARROW, block_cross, block_gram

# Sums by level add up to 100,000 terms one after another, and so are good to about 1e-12.
_ROUNDING_OF_SPARSE_SUMS = 1e-10


class Computed(ABC):
    """A matrix that makes its rows when they are asked for."""

    __array_ufunc__ = None  # so that `weights @ matrix` comes to `__rmatmul__`

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def __getitem__(self, rows: Rows) -> Floats: ...

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, coefficients: Floats) -> Floats:
        values = np.empty((len(self), *coefficients.shape[1:]), order="F")
        for rows, x in blocks(self):
            values[rows] = x @ coefficients
        return values

    def __rmatmul__(self, weight: Floats) -> Floats:
        return np.asarray(sum(weight[..., rows] @ x for rows, x in blocks(self)))


@dataclass(frozen=True, eq=False)
class Sparse(Computed):
    """The matrix [full, thin] @ mapping. Sums are taken of the two parts, and mapped at the end."""

    full: Floats
    thin: sparse.csr_array
    mapping: Floats

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.full), self.mapping.shape[1]

    def __getitem__(self, rows: Rows) -> Floats:
        return self.subset(rows)._times(self.mapping)

    def __matmul__(self, coefficients: Floats) -> Floats:
        return self._times(self.mapping @ coefficients)

    def __rmatmul__(self, weight: Floats) -> Floats:
        return np.concatenate([weight @ self.full, weight @ self.thin], axis=-1) @ self.mapping

    def subset(self, rows: Rows) -> "Sparse":
        return Sparse(self.full[rows], self.thin[rows], self.mapping)

    def mapped(self, table: Floats) -> "Sparse":
        """The matrix times `table`, with no row computed yet."""
        return replace(self, mapping=self.mapping @ table)

    def scaled(self, scale: Floats) -> "Sparse":
        """Each row times its scale."""
        return Sparse(self.full * scale[:, None], _scaled_rows(self.thin, scale), self.mapping)

    def _times(self, coefficients: Floats) -> Floats:
        of_full, of_thin = np.split(coefficients, [self.full.shape[1]])
        return self.full @ of_full + self.thin @ of_thin


Matrix: TypeAlias = Floats | Computed


def blocks(matrix: Matrix, width: int | None = None) -> Iterator[tuple[slice, Matrix]]:
    """Rows that fit the cache at `width` numbers each, and their values. `Sparse` stays whole."""
    if isinstance(matrix, Sparse):
        yield slice(0, len(matrix)), matrix
        return
    for rows in row_blocks(len(matrix), width or matrix.shape[1]):
        yield rows, matrix[rows]


def as_array(matrix: Matrix) -> Floats:
    """For work that needs every number at once."""
    if not isinstance(matrix, Computed):
        return matrix
    check_array(*matrix.shape)
    values = np.empty(matrix.shape, order="F")
    for rows in row_blocks(*matrix.shape):
        values[rows] = matrix[rows]
    return values


def check_array(n: int, width: int) -> None:
    remedy = "Use fewer terms, or merge levels."
    _limits.check(n * width, _limits.DESIGN_CELLS, "Rows times expanded columns", remedy)
    _limits.check_memory(8 * n * width, f"A model of {width:,} columns and {n:,} rows", remedy)


def take_rows(matrix: Floats, rows: Rows) -> Floats:
    """Select rows, and keep each column contiguous, which indexing by an array would not."""
    if isinstance(rows, slice):
        return matrix[rows]
    return matrix.T.take(rows, axis=1).T


@dataclass(frozen=True, eq=False)
class _Subset(Computed):
    whole: Computed
    rows: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.whole.shape[1]

    def __getitem__(self, rows: Rows) -> Floats:
        return self.whole[self.rows[rows]]


def subset(matrix: Matrix, rows: Rows) -> Matrix:
    """Some rows, held in the same way as the whole. A slice is taken to be a block."""
    if isinstance(matrix, Sparse):
        return matrix.subset(rows)
    if isinstance(matrix, Computed):
        return matrix[rows] if isinstance(rows, slice) else _Subset(matrix, rows)
    return take_rows(matrix, rows)


def beside(matrices: Sequence[Matrix]) -> Matrix:
    """The matrices side by side."""
    if not any(isinstance(each, Sparse) for each in matrices):
        return np.vstack([as_array(each).T for each in matrices]).T
    parts = [_as_sparse(each) for each in matrices]
    of_full = linalg.block_diag(*(each.mapping[: each.full.shape[1]] for each in parts))
    of_thin = linalg.block_diag(*(each.mapping[each.full.shape[1] :] for each in parts))
    return Sparse(
        full=np.hstack([each.full for each in parts]),
        thin=sparse.csr_array(sparse.hstack([each.thin for each in parts])),
        mapping=np.vstack([of_full, of_thin]),
    )


def _as_sparse(matrix: Matrix) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    return Sparse(as_array(matrix), sparse.csr_array((len(matrix), 0)), np.eye(matrix.shape[1]))


def gram(design: Matrix, weight: Floats) -> Floats:
    """X' diag(weight) X, in blocks of rows so that no weighted copy of all of X is made."""
    if isinstance(design, Sparse):
        return _sparse_gram(design, weight)
    if isinstance(design, np.ndarray) and design.shape[1] <= NARROW:
        return block_gram(design, weight)
    return np.asarray(
        sum(block_gram(design[rows], weight[rows]) for rows in row_blocks(*design.shape))
    )


def _sparse_gram(design: Sparse, weight: Floats) -> Floats:
    """A level with no weight makes it singular, which rounding must not be left to hide."""
    stored = _stored_cross(design, weight, design)
    if not np.isfinite(stored).all():  # a trial step of a solver, which will be refused
        return np.full((design.shape[1], design.shape[1]), np.nan)
    scale = np.sqrt(np.abs(np.diag(stored)))
    divisor = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(stored / np.outer(divisor, divisor))
    kept = np.abs(values) > _ROUNDING_OF_SPARSE_SUMS
    root = (vectors[:, kept].T * scale) @ design.mapping
    return (root.T * values[kept]) @ root


def eigen(symmetric: Floats) -> tuple[Floats, Floats]:
    """NumPy's `eigh`, whose checks take longer than a small matrix's own work."""
    if len(symmetric):
        values, vectors, failure = lapack.dsyevd(symmetric, lower=True)
        if not failure:
            return values, vectors
    return np.linalg.eigh(symmetric)


def cross(left: Matrix, weight: Floats, right: Matrix) -> Floats:
    """left' diag(weight) right."""
    if not isinstance(left, Sparse) and not isinstance(right, Sparse):
        batches = row_blocks(len(left), left.shape[1] + right.shape[1])
        return np.asarray(sum(block_cross(left[r], weight[r], right[r]) for r in batches))
    left, right = _as_sparse(left), _as_sparse(right)
    return left.mapping.T @ _stored_cross(left, weight, right) @ right.mapping


def _stored_cross(left: Sparse, weight: Floats, right: Sparse) -> Floats:
    weighted = _scaled_rows(left.thin, weight)
    full_by_thin = _thin_by_full(_scaled_rows(right.thin, weight), left.full).T
    return np.block(
        [
            [cross(left.full, weight, right.full), full_by_thin],
            [_thin_by_full(weighted, right.full), (weighted.T @ right.thin).toarray()],
        ]
    )


def _thin_by_full(thin: sparse.csr_array, full: Floats) -> Floats:
    """thin' full. SciPy copies the full matrix, so it is given a block at a time."""
    total = np.zeros((thin.shape[1], full.shape[1]))
    if thin.nnz:
        for rows in row_blocks(*full.shape):
            total += thin[rows].T @ full[rows]
    return total


def _scaled_rows(thin: sparse.csr_array, scale: Floats) -> sparse.csr_array:
    values = thin.data * np.repeat(scale, np.diff(thin.indptr))
    return sparse.csr_array((values, thin.indices, thin.indptr), thin.shape)


def sums_by_group(matrix: Matrix, weight: Floats, group: Ints, groups: int) -> Floats:
    """The weighted sum of each group's rows."""
    if isinstance(matrix, Sparse):
        members = sparse.csc_array((weight, group, np.arange(len(group) + 1)), (groups, len(group)))
        of_full = sums_by_group(matrix.full, weight, group, groups)
        return np.hstack([of_full, (members @ matrix.thin).toarray()]) @ matrix.mapping
    sums = np.zeros((groups, matrix.shape[1]))
    for rows in row_blocks(*matrix.shape):
        codes = np.ascontiguousarray(group[rows], dtype=np.intp)
        binning.add_by_group(codes, np.ascontiguousarray(weight[rows]), matrix[rows], sums)
    return sums


def quadratic_forms(matrix: Matrix, middle: Floats) -> Floats:
    """x' middle x, for each row x."""
    if isinstance(matrix, Sparse):
        return _sparse_quadratic_forms(matrix, matrix.mapping @ middle @ matrix.mapping.T)
    values = np.empty(len(matrix))
    for rows in row_blocks(*matrix.shape):
        x = matrix[rows].T
        values[rows] = np.einsum("ji,ji->i", middle.T @ x, x)
    return values


def _sparse_quadratic_forms(matrix: Sparse, middle: Floats) -> Floats:
    """Here `middle` is for the stored columns. Each row's thin entries are taken in pairs."""
    full, thin, count = matrix.full, matrix.thin, matrix.full.shape[1]
    values = quadratic_forms(full, middle[:count, :count])
    values += np.einsum(
        "ij,ij->i", thin @ (middle[count:, :count] + middle[:count, count:].T), full
    )
    filled = np.diff(thin.indptr)
    for first in range(filled.max(initial=0)):
        for second in range(filled.max()):
            rows = np.flatnonzero(filled > max(first, second))
            one, other = thin.indptr[rows] + first, thin.indptr[rows] + second
            pairs = middle[count + thin.indices[one], count + thin.indices[other]]
            values[rows] += thin.data[one] * pairs * thin.data[other]
    return values
