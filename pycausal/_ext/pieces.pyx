"""Functions on a line that is cut into pieces, at many values in no order."""

import numpy as np


def count_below(const double[::1] edges, const double[:] x):
    """For each x, the number of the increasing `edges` that are less than it.

    This is NumPy's searchsorted without branches, which values in no order would mispredict.
    """
    result = np.zeros(x.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] count = result
    cdef Py_ssize_t i, first, left, half
    cdef double value
    if not edges.shape[0]:
        return result
    with nogil:
        for i in range(x.shape[0]):
            first, left, value = 0, edges.shape[0], x[i]
            while left > 1:
                half = left >> 1
                first += half * (edges[first + half - 1] < value)
                left -= half
            count[i] = first + (edges[first] < value)
    return result


def piecewise_cubics(
    const Py_ssize_t[::1] piece, const double[::1] offset, const double[:, :, ::1] coefficients
):
    """Row j has the sum over p of coefficients[j, piece[i], p] * offset[i]^p, for each i."""
    cdef Py_ssize_t i, j, n = piece.shape[0]
    if offset.shape[0] != n or coefficients.shape[2] != 4:
        raise ValueError("piece, offset and coefficients do not agree")
    if n and not 0 <= np.min(piece) <= np.max(piece) < coefficients.shape[1]:
        raise IndexError("a piece is outside its table")
    result = np.empty((coefficients.shape[0], n))
    cdef double[:, ::1] out = result
    cdef const double* c
    with nogil:
        for j in range(coefficients.shape[0]):
            for i in range(n):
                c = &coefficients[j, piece[i], 0]
                out[j, i] = c[0] + offset[i] * (c[1] + offset[i] * (c[2] + offset[i] * c[3]))
    return result
