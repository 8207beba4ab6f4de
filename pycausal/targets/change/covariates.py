"""A stream's covariates, which are an array or else, with a large factor, `Compressed`."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.inference.matrices import Matrix
from pycausal.study.sparse_terms import Compressed


def of_rows(x: Matrix, rows: Ints) -> Matrix:
    if isinstance(x, Compressed):
        return Compressed(x.values[rows])
    return np.ascontiguousarray(x[rows])


def stacked(periods: Sequence[Matrix]) -> Matrix:
    if not any(isinstance(x, Compressed) for x in periods):
        return np.vstack([np.asarray(x) for x in periods])
    parts = [x.values if isinstance(x, Compressed) else sparse.csr_array(x) for x in periods]
    return Compressed(sparse.csr_array(sparse.vstack(parts)))


def column(x: Matrix, place: int) -> Floats:
    if isinstance(x, Compressed):
        return np.asarray(x.values[:, [place]].toarray().ravel())
    return np.asarray(x)[:, place]


def mean_and_deviation(x: Matrix) -> tuple[Floats, Floats]:
    if isinstance(x, np.ndarray):
        return x.mean(axis=0), x.std(axis=0)
    mean = np.ones(len(x)) @ x / len(x)
    squares = sum(np.square(x[rows] - mean).sum(axis=0) for rows in row_blocks(*x.shape))
    return mean, np.sqrt(squares / len(x))


def sort_keys(x: Matrix) -> list[Floats]:
    """Keys that sort the rows as their columns do, in which the last counts for most.

    Two rows first differ in a cell that one of them fills. So each filled cell, from the last,
    gives two keys: its column's number with the sign of its value, and then that value.
    """
    if not isinstance(x, Compressed):
        return list(np.asarray(x).T)
    values = x.values.sorted_indices()
    values.eliminate_zeros()
    filled, keys = np.diff(values.indptr), []
    for from_last in range(filled.max(initial=0), 0, -1):
        rows = np.flatnonzero(filled >= from_last)
        cells = values.indptr[rows + 1] - from_last
        value, place = np.zeros((2, len(x)))
        value[rows] = values.data[cells]
        place[rows] = np.sign(value[rows]) * (values.indices[cells] + 1)
        keys += [value, place]
    return keys
