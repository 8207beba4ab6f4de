"""Exponentials and logarithms of a column, and a logit's terms, which are made of them.

Without AVX-512, NumPy takes these one at a time, and several times as slowly.
"""

import numpy as np

from libc cimport math

from pycausal._ext.compilers cimport vector_loop

# Rows are taken this many at a time, so that their terms stay in the fastest cache.
cdef enum:
    CHUNK = 256


cdef extern from "elementary.h" nogil:
    double ordinary_exp(double x)
    double ordinary_log(double x)


cdef vector_loop exponentials(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i, ordinary = 0
    for i in range(n):
        out[i] = ordinary_exp(x[i])
        ordinary += math.fabs(x[i]) <= 700
    if ordinary < n:
        for i in range(n):
            if not math.fabs(x[i]) <= 700:
                out[i] = math.exp(x[i])


cdef vector_loop logarithms(Py_ssize_t n, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i, ordinary = 0
    for i in range(n):
        out[i] = ordinary_log(x[i])
        ordinary += (x[i] >= 1e-300) & (x[i] <= 1e300)
    if ordinary < n:
        for i in range(n):
            if not 1e-300 <= x[i] <= 1e300:
                out[i] = math.log(x[i])


ctypedef void (*column_loop)(Py_ssize_t n, const double* x, double* out) noexcept nogil


cdef new_column(column_loop loop, values):
    cdef const double[::1] x = np.ascontiguousarray(values, float)
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    if x.shape[0]:
        with nogil:
            loop(x.shape[0], &x[0], &out[0])
    return result


def exp(values):
    """NumPy's `exp` of a column, with no warning if it overflows."""
    return new_column(<column_loop>exponentials, values)


def log(values):
    """NumPy's `log` of a column, with no warning at 0 or below."""
    return new_column(<column_loop>logarithms, values)


cdef vector_loop split_odds(
    Py_ssize_t n,
    const double* sign,
    const double* share,
    const double* against,
    double* total,
    double* residual,
    double* curvature,
) noexcept nogil:
    """With the odds `against` a row's own class, their `total` with 1 is 1 / q."""
    cdef Py_ssize_t i
    cdef double own, miss
    for i in range(n):
        total[i] = 1 + against[i]
    for i in range(n):  # as one loop, it has too many arrays for a compiler to vectorise
        own = 1 / total[i]
        miss = share[i] * against[i] * own  # w (1 - q), with no cancellation
        residual[i], curvature[i] = sign[i] * miss, miss * own


def logit_terms(
    const double[:] index, const Py_ssize_t[:] codes, const double[:] share, double largest
):
    """Return the sum of w log q, and each row's w s (1 - q) and w q (1 - q).

    w is the share, and s is -1 for the code 0 and 1 for the code 1. q = 1 / (1 + exp(-s index)) is
    the chance of the row's own class. The exponent is kept to the `largest`.
    """
    cdef Py_ssize_t chunk, start, count, i, n = index.shape[0]
    if not n == codes.shape[0] == share.shape[0]:
        raise ValueError("index, codes and share differ in length")
    residuals, curvatures = np.empty(n), np.empty(n)
    cdef double[::1] residual = residuals, curvature = curvatures
    cdef double[CHUNK] sign, weight, exponent, against, total, logs
    cdef double value = 0, part
    with nogil:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            start = chunk * CHUNK
            count = min(<Py_ssize_t>CHUNK, n - start)
            for i in range(count):
                sign[i], weight[i] = 2 * codes[start + i] - 1, share[start + i]
                exponent[i] = min(-sign[i] * index[start + i], largest)
            exponentials(count, exponent, against)
            split_odds(count, sign, weight, against, total, &residual[start], &curvature[start])
            logarithms(count, total, logs)
            part = 0
            for i in range(count):
                part += weight[i] * logs[i]
            value -= part
    return value, residuals, curvatures
