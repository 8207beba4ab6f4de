"""Exponentials and logarithms of a column.

Without AVX-512, NumPy takes these one at a time, and several times as slowly.
"""

import numpy as np

from libc cimport math

from pycausal._ext.compilers cimport vector_loop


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


def exp(values):
    """NumPy's `exp` of a column, with no warning if it overflows."""
    cdef const double[::1] x = np.ascontiguousarray(values, float)
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    if x.shape[0]:
        with nogil:
            exponentials(x.shape[0], &x[0], &out[0])
    return result


def log(values):
    """NumPy's `log` of a column, with no warning at 0 or below."""
    cdef const double[::1] x = np.ascontiguousarray(values, float)
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    if x.shape[0]:
        with nogil:
            logarithms(x.shape[0], &x[0], &out[0])
    return result
