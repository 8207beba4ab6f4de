"""Products of Chebyshev polynomials."""

import numpy as np

# Rows are taken this many at a time, so that all their polynomials stay in the fastest cache.
cdef enum:
    CHUNK = 128


cdef void recur(
    const double* u, Py_ssize_t count, Py_ssize_t highest, bint slopes, double* table
) noexcept nogil:
    """Write T_d(u), or else its derivative d U_(d-1)(u), in the table's row d.

    T and U have the same recurrence. T starts from 1 and u, and U_(d-1) from 0 and 1.
    """
    cdef Py_ssize_t i, degree
    cdef double* row
    for i in range(count):
        table[i] = 0 if slopes else 1
        table[CHUNK + i] = 1 if slopes else u[i]
    for degree in range(2, highest + 1):
        row = table + degree * CHUNK
        for i in range(count):
            row[i] = 2 * u[i] * row[i - CHUNK] - row[i - 2 * CHUNK]
    if slopes:
        for degree in range(2, highest + 1):
            for i in range(count):
                table[degree * CHUNK + i] *= degree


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
    if not scores or np.min(degree) < 0 or (n > 1 and out.strides[1] != sizeof(double)):
        raise ValueError("a degree is negative or missing, or the rows of out are not contiguous")
    cdef const Py_ssize_t[::1] highest = np.max(degree, axis=0)
    cdef double[:, :, ::1] table = np.empty((scores, np.max(degree) + 2, CHUNK))
    cdef Py_ssize_t chunk, start, count, score, term, i
    cdef const double* factor
    cdef double* product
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
                factor = &table[0, degree[term, 0], 0]
                for i in range(count):
                    product[i] = factor[i]
                for score in range(1, scores):
                    if degree[term, score] or score == slope_in:
                        factor = &table[score, degree[term, score], 0]
                        for i in range(count):
                            product[i] *= factor[i]
