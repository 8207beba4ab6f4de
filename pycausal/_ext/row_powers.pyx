"""Sums of the powers of an influence's rows, each from one pass and with no copy."""

import numpy as np

from pycausal._ext.compilers cimport vector_loop


cdef vector_loop add_fourth(
    Py_ssize_t width, const double* values, double per_unit, double* total
) noexcept nogil:
    cdef Py_ssize_t g
    cdef double square
    for g in range(width):
        square = (values[g] * per_unit) * (values[g] * per_unit)
        total[g] += square * square


def fourth_powers(const double[:, ::1] values, double unit):
    """Each column's sum of (value / unit)^4."""
    cdef Py_ssize_t i, width = values.shape[1]
    result = np.zeros(width)
    if not width:
        return result
    cdef double[::1] total = result
    with nogil:
        for i in range(values.shape[0]):
            add_fourth(width, &values[i, 0], 1 / unit, &total[0])
    return result


cdef vector_loop add_three(
    Py_ssize_t width, const double* values, double per_unit, double* total
) noexcept nogil:
    cdef Py_ssize_t g
    cdef double square
    for g in range(width):
        square = (values[g] * per_unit) * (values[g] * per_unit)
        total[g] += values[g]
        total[width + g] += square
        total[2 * width + g] += square * square


def add_powers_by_group(
    const Py_ssize_t[::1] group, const double[:, ::1] values, double unit, double[:, :, ::1] total
):
    """Add values[i], (values[i] / unit)^2 and (values[i] / unit)^4 to total[group[i]]."""
    cdef Py_ssize_t i, n = group.shape[0], width = values.shape[1]
    if values.shape[0] != n or (total.shape[1], total.shape[2]) != (3, width) or not width:
        raise ValueError("group, values and total do not agree")
    with nogil:
        for i in range(n):
            if not 0 <= group[i] < total.shape[0]:
                raise IndexError("a group is outside its table")
            add_three(width, &values[i, 0], 1 / unit, &total[group[i], 0, 0])
