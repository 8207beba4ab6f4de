"""Functions on a line that is cut into pieces, at many values in no order."""

import numpy as np

# Values are searched for this many at a time.
cdef enum:
    CHUNK = 256


def count_below(const double[::1] edges, const double[:] x):
    """For each x, the number of the increasing `edges` that are less than it.

    This is NumPy's searchsorted without branches, which values in no order would mispredict.
    A chunk of values takes each halving together, so that no load waits for the one before it.
    """
    result = np.zeros(x.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] count = result
    cdef Py_ssize_t chunk, start, stop, i, left, half
    if not edges.shape[0]:
        return result
    with nogil:
        for chunk in range((x.shape[0] + CHUNK - 1) // CHUNK):
            start, stop = chunk * CHUNK, min((chunk + 1) * CHUNK, x.shape[0])
            left = edges.shape[0]
            while left > 1:
                half = left >> 1
                for i in range(start, stop):
                    count[i] += half * (edges[count[i] + half - 1] < x[i])
                left -= half
            for i in range(start, stop):
                count[i] += edges[count[i]] < x[i]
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
