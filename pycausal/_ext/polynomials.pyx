"""Products of Chebyshev polynomials."""

import numpy as np

from libc.math cimport sqrt
from libc.string cimport memcpy

from pycausal._ext.compilers cimport vector_loop

# Rows are taken this many at a time, so that all their polynomials stay in the fastest cache.
cdef enum:
    CHUNK = 128


cdef vector_loop recur(
    const double* u, Py_ssize_t count, Py_ssize_t highest, bint slopes, double* table
) noexcept nogil:
    """Write T_d(u), or else its derivative d U_(d-1)(u), in the table's row d.

    T and U have the same recurrence. T starts from 1 and u, and U_(d-1) from 0 and 1.
    """
    cdef Py_ssize_t i, degree
    cdef double* row
    cdef const double* last
    cdef const double* before
    for i in range(count):
        table[i] = 0 if slopes else 1
        table[CHUNK + i] = 1 if slopes else u[i]
    for degree in range(2, highest + 1):
        row = table + degree * CHUNK
        last, before = row - CHUNK, row - 2 * CHUNK
        for i in range(count):
            row[i] = 2 * u[i] * last[i] - before[i]
    if slopes:
        for degree in range(2, highest + 1):
            for i in range(count):
                table[degree * CHUNK + i] *= degree


cdef vector_loop multiply(const double* factor, Py_ssize_t count, double* product) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        product[i] *= factor[i]


def chebyshev_products(
    const double[:, ::1] u, const Py_ssize_t[:, ::1] degree, Py_ssize_t slope_in, double[:, :] out
):
    """Set out[t, i] to the product over s of T_degree[t, s](u[s, i]).

    If `slope_in` is not -1, give the derivative in u[slope_in]. Each row of `out` is contiguous.
    """
    cdef Py_ssize_t scores = u.shape[0], n = u.shape[1], terms = degree.shape[0]
    if (degree.shape[1], out.shape[0], out.shape[1]) != (scores, terms, n):
        raise ValueError("u, degree and out do not agree")
    if not (n and terms):
        return
    if not scores or (n > 1 and out.strides[1] != sizeof(double)):
        raise ValueError("there are no scores, or the rows of out are not contiguous")
    cdef Py_ssize_t chunk, start, count, score, term, highest_of_all = 0
    cdef Py_ssize_t[::1] highest = np.zeros(scores, np.intp)
    for term in range(terms):
        for score in range(scores):
            if degree[term, score] < 0:
                raise ValueError("a degree is negative")
            highest[score] = max(highest[score], degree[term, score])
            highest_of_all = max(highest_of_all, degree[term, score])
    cdef double[:, :, ::1] table = np.empty((scores, highest_of_all + 2, CHUNK))
    cdef const double* factor
    cdef double* product
    cdef bint is_first, is_one
    with nogil:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            start = chunk * CHUNK
            count = min(<Py_ssize_t>CHUNK, n - start)
            for score in range(scores):
                recur(
                    &u[score, start], count, highest[score], score == slope_in, &table[score, 0, 0]
                )
            for term in range(terms):
                product = &out[term, start]
                is_first = True
                for score in range(scores):
                    is_one = degree[term, score] == 0 and score != slope_in
                    if is_one and not (is_first and score == scores - 1):
                        continue
                    factor = &table[score, degree[term, score], 0]
                    if is_first:
                        memcpy(product, factor, count * sizeof(double))
                    else:
                        multiply(factor, count, product)
                    is_first = False


cdef vector_loop bound_in_place(Py_ssize_t n, double* z) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        z[i] /= sqrt(z[i] * z[i] + 1)


def bound(const double[:] values, double centre, double scale, double[::1] out):
    """Set out to z / sqrt(z^2 + 1), where z = (values - centre) / scale."""
    cdef Py_ssize_t i, n = values.shape[0]
    cdef double per_unit = 1 / scale
    if out.shape[0] != n:
        raise ValueError("values and out differ in length")
    if not n:
        return
    with nogil:
        for i in range(n):
            out[i] = (values[i] - centre) * per_unit
        bound_in_place(n, &out[0])
