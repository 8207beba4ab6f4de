"""Rows on a line, shared between the nodes on either side of them.

A row's `position` is in steps from the first node. A row with a negative one is left out.
"""

import numpy as np

from libc.string cimport memset

from pycausal._ext.compilers cimport vector_loop


cdef extern from "lanes.h" nogil:
    void add_pairs(Py_ssize_t size, const double* row, const double* weights, double* totals)


cdef vector_loop add_outer(
    Py_ssize_t height,
    const double* left,
    double scale,
    Py_ssize_t width,
    const double* right,
    double* total,
) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double factor
    for j in range(height):
        if left[j] == 0:  # as for the arms that the row is not in
            continue
        factor = scale * left[j]
        for k in range(width):
            total[j * width + k] += factor * right[k]


def add_products(
    const double[::1] position,
    const double[:] weight,
    const double[:, :] left,
    const double[:, :] right,
    double[:, :, ::1] total,
):
    """Share weight[i] * outer(left[i], right[i]) between the totals of row i's two nodes."""
    cdef Py_ssize_t n = position.shape[0], height = left.shape[1], width = right.shape[1]
    if not n == weight.shape[0] == left.shape[0] == right.shape[0]:
        raise ValueError("position, weight, left and right differ in length")
    if (total.shape[1], total.shape[2]) != (height, width) or not height * width:
        raise ValueError("left, right and total do not agree")
    cdef double[::1] own_left = np.empty(height), own_right = np.empty(width)
    cdef Py_ssize_t i, node, k
    cdef double above
    with nogil:
        for i in range(n):
            if position[i] < 0 or weight[i] == 0:
                continue
            if not position[i] < total.shape[0] - 1:
                raise IndexError("a position is past the last node")
            node = <Py_ssize_t>position[i]
            above = weight[i] * (position[i] - node)
            for k in range(height):
                own_left[k] = left[i, k]
            for k in range(width):
                own_right[k] = right[i, k]
            add_outer(
                height, &own_left[0], weight[i] - above, width, &own_right[0], &total[node, 0, 0]
            )
            if above != 0:
                add_outer(height, &own_left[0], above, width, &own_right[0], &total[node + 1, 0, 0])


def add_squares(
    const double[::1] position,
    const double[:] weight,
    const double[:, :] values,
    const Py_ssize_t[::1] order,
    double[:, :, :, ::1] total,
):
    """Add the products of each pair of row i's values to total[its cell, the pair].

    The pairs are those of the upper triangle. A pair's totals have a row for weight[i] and one for
    its square, and a column for the share of the node below and one for that of the node above.
    The rows are taken in this `order`, which is quickest if it keeps each cell's together.
    """
    cdef Py_ssize_t n = position.shape[0], size = values.shape[1]
    if not n == weight.shape[0] == values.shape[0]:
        raise ValueError("position, weight and values differ in length")
    if not size or np.shape(total)[1:] != (size * (size + 1) // 2, 2, 2):
        raise ValueError("values and total do not agree")
    cdef double[::1] row = np.empty(size)
    cdef double[4] weights
    cdef Py_ssize_t place, i, cell, k
    with nogil:
        for place in range(order.shape[0]):
            i = order[place]
            if not 0 <= i < n:
                raise IndexError("a row is outside its matrix")
            if position[i] < 0 or weight[i] == 0:
                continue
            if not position[i] < total.shape[0]:
                raise IndexError("a position is past the last node")
            cell = <Py_ssize_t>position[i]
            for k in range(size):
                row[k] = values[i, k]
            weights[1] = weight[i] * (position[i] - cell)
            weights[0] = weight[i] - weights[1]
            weights[2], weights[3] = weight[i] * weights[0], weight[i] * weights[1]
            add_pairs(size, &row[0], weights, &total[cell, 0, 0, 0])


cdef vector_loop weigh_row(
    Py_ssize_t points,
    double below,
    double above,
    const double* kernel,
    const double* leverage,
    double most_leverage,
    const double* factor,
    double* residual,
) noexcept nogil:
    """`kernel` has the values at the node below, and then those at the node above."""
    cdef Py_ssize_t g
    cdef double k, own
    if leverage == NULL:
        for g in range(points):
            residual[g] *= (below * kernel[g] + above * kernel[points + g]) * factor[g]
        return
    for g in range(points):
        k = below * kernel[g] + above * kernel[points + g]
        own = min(max(k * leverage[g], 0.0), most_leverage)
        residual[g] *= k * factor[g] / (1 - own)


def weigh_residuals(
    const double[::1] position,
    const double[:] weight,
    const double[:, ::1] kernel,
    const double[::1] leverage,
    double most_leverage,
    const double[:, ::1] factor,
    double[:, ::1] residual,
):
    """Multiply residual[i, g] by k * factor[i, g] / (1 - k * leverage[g]).

    k is weight[i] times kernel[:, g], interpolated at the row's position. The product k * leverage
    is kept between 0 and `most_leverage`. With no `leverage` there is no division.
    """
    cdef Py_ssize_t n = position.shape[0], points = kernel.shape[1]
    if weight.shape[0] != n or not np.shape(factor) == np.shape(residual) == (n, points):
        raise ValueError("position, weight, kernel, factor and residual do not agree")
    cdef bint inflates = leverage is not None
    if not points or (inflates and leverage.shape[0] != points):
        raise ValueError("kernel and leverage need a value for each point")
    cdef const double* leverages = &leverage[0] if inflates else NULL
    cdef Py_ssize_t i, node
    cdef double above
    with nogil:
        for i in range(n):
            if position[i] < 0 or weight[i] == 0:
                memset(&residual[i, 0], 0, points * sizeof(double))
                continue
            if not position[i] < kernel.shape[0] - 1:
                raise IndexError("a position is past the last node")
            node = <Py_ssize_t>position[i]
            above = weight[i] * (position[i] - node)
            weigh_row(
                points,
                weight[i] - above,
                above,
                &kernel[node, 0],
                leverages,
                most_leverage,
                &factor[i, 0],
                &residual[i, 0],
            )


cdef vector_loop add_two(
    Py_ssize_t count, double a, const double* x, double b, const double* y, double* total
) noexcept nogil:
    """Add a x + b y to the total."""
    cdef Py_ssize_t g
    for g in range(count):
        total[g] += a * x[g] + b * y[g]


def add_tables(
    const double[::1] position,
    const double[:] weight,
    const double[:, :] numbers,
    const double[:, :, ::1] tables,
    double[:, ::1] total,
):
    """Add weight[i] * numbers[i] @ tables to total[i], with the tables interpolated at row i."""
    cdef Py_ssize_t n = position.shape[0], height = tables.shape[1], points = tables.shape[2]
    if weight.shape[0] != n or np.shape(numbers) != (n, height) or np.shape(total) != (n, points):
        raise ValueError("position, weight, numbers, tables and total do not agree")
    cdef Py_ssize_t i, node, j
    cdef double above, of_lower, of_upper
    cdef const double* lower
    cdef const double* upper
    cdef double* out
    if not points:
        return
    with nogil:
        for i in range(n):
            if position[i] < 0 or weight[i] == 0:
                continue
            if not position[i] < tables.shape[0] - 1:
                raise IndexError("a position is past the last node")
            node, out = <Py_ssize_t>position[i], &total[i, 0]
            above = weight[i] * (position[i] - node)
            for j in range(height):
                lower, upper = &tables[node, j, 0], &tables[node + 1, j, 0]
                of_lower, of_upper = (weight[i] - above) * numbers[i, j], above * numbers[i, j]
                add_two(points, of_lower, lower, of_upper, upper, out)
