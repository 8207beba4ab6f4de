"""Binning, cross-tabulation and look-ups on lattices."""

import numpy as np

from libc.math cimport floor, isfinite

# Rows with a weight are listed this many at a time.
cdef enum:
    CHUNK = 256


cdef inline Py_ssize_t wrap(Py_ssize_t node, Py_ssize_t size) noexcept nogil:
    """Return node modulo size, never negative. The usual case avoids the division."""
    if 0 <= node < size:
        return node
    node %= size
    return node + size if node < 0 else node


def linear_bin(
    const double[:, :] position, const double[:, :] weight, const Py_ssize_t[::1] shape
):
    """Share each row's weights among the corners of its cell on a periodic lattice."""
    cdef Py_ssize_t n = position.shape[0], dim = position.shape[1], width = weight.shape[1]
    if weight.shape[0] != n or shape.shape[0] != dim or not 1 <= dim <= 3:
        raise ValueError("position, weight and shape do not agree")
    result = np.zeros((np.prod(shape), width))
    cdef double[:, ::1] total = result
    cdef Py_ssize_t i, axis, corner, column, flat
    cdef Py_ssize_t[3][2] node
    cdef double[3][2] share
    cdef double below, part
    cdef bint finite = True, is_on_a_line = dim == 1 == width
    with nogil:
        for i in range(n):
            if is_on_a_line and 0 <= position[i, 0] < shape[0] - 1:  # the usual case, with no loop
                flat = <Py_ssize_t>position[i, 0]
                part = position[i, 0] - flat
                total[flat, 0] += (1 - part) * weight[i, 0]
                total[flat + 1, 0] += part * weight[i, 0]
                continue
            for axis in range(dim):
                finite = finite and isfinite(position[i, axis])
                below = floor(position[i, axis]) if finite else 0
                share[axis][1] = position[i, axis] - below
                share[axis][0] = 1 - share[axis][1]
                node[axis][0] = wrap(<Py_ssize_t>below, shape[axis])
                node[axis][1] = wrap(node[axis][0] + 1, shape[axis])
            # Bit `axis` of a corner says whether it takes the node below (0) or above (1).
            for corner in range(1 << dim):
                flat = 0
                part = 1
                for axis in range(dim):
                    flat = flat * shape[axis] + node[axis][(corner >> axis) & 1]
                    part *= share[axis][(corner >> axis) & 1]
                for column in range(width):
                    total[flat, column] += part * weight[i, column]
    if not finite:
        raise ValueError("a position is not finite")
    return result


def cross_tabulate(left, left_weight, right, right_weight, left_size, right_size):
    """Sum left_weight * right_weight for each pair of codes."""
    total = np.zeros((left_size, right_size))
    add_by_pair(left, left_weight, right, right_weight, total)
    return total


def add_by_pair(
    const Py_ssize_t[::1] left,
    const double[::1] left_weight,
    const Py_ssize_t[::1] right,
    const double[::1] right_weight,
    double[:, ::1] total,
):
    """Add left_weight[i] * right_weight[i] to total[left[i], right[i]]."""
    cdef Py_ssize_t i, counts, n = left.shape[0]
    cdef double product
    if not n == left_weight.shape[0] == right.shape[0] == right_weight.shape[0]:
        raise ValueError("codes and weights differ in length")
    with nogil:
        for i in range(n):
            if not (0 <= left[i] < total.shape[0] and 0 <= right[i] < total.shape[1]):
                raise IndexError("a code is outside its table")
            # Weightless rows, often half of all, go to one cell that stays in the cache.
            # `counts` is 1 if the row counts and 0 if not, which sends it to cell (0, 0).
            product = left_weight[i] * right_weight[i]
            counts = product != 0
            total[left[i] * counts, right[i] * counts] += product


cdef inline void add_row(
    Py_ssize_t width, double weight, const double* row, Py_ssize_t step, double* total
) noexcept nogil:
    cdef Py_ssize_t column
    for column in range(width):
        total[column] += weight * row[column * step]


def add_by_group(
    const Py_ssize_t[::1] group,
    const double[::1] weight,
    const double[:, :] values,
    double[:, ::1] total,
):
    """Add weight[i] * values[i] to total[group[i]].

    Often half of the rows have no weight. Listing the others spares a branch that is mispredicted.
    """
    cdef Py_ssize_t chunk, i, place, count, n = group.shape[0], width = values.shape[1]
    if not (n == weight.shape[0] == values.shape[0] and width == total.shape[1]):
        raise ValueError("group, weight, values and total do not agree")
    cdef Py_ssize_t step = values.strides[1] // <Py_ssize_t>sizeof(double)
    cdef Py_ssize_t[CHUNK] listed
    with nogil:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            count = 0
            for i in range(chunk * CHUNK, min((chunk + 1) * CHUNK, n)):
                if not 0 <= group[i] < total.shape[0]:
                    raise IndexError("a group is outside its table")
                listed[count] = i
                count += weight[i] != 0
            for place in range(count if width else 0):
                i = listed[place]
                add_row(width, weight[i], &values[i, 0], step, &total[group[i], 0])


def add_sets_by_group(
    const Py_ssize_t[::1] group,
    const double[:, ::1] weights,
    const double[:, :] values,
    double[:, :, ::1] total,
):
    """Add weights[s, i] * values[i] to total[group[i], :, s], for four sets s."""
    cdef Py_ssize_t i, column, n = group.shape[0], width = values.shape[1]
    if np.shape(weights) != (4, n) or values.shape[0] != n or np.shape(total)[1:] != (width, 4):
        raise ValueError("group, weights, values and total do not agree")
    cdef double a, b, c, d, value
    cdef double* sums
    with nogil:
        for i in range(n if width else 0):
            if not 0 <= group[i] < total.shape[0]:
                raise IndexError("a group is outside its table")
            a, b, c, d = weights[0, i], weights[1, i], weights[2, i], weights[3, i]
            sums = &total[group[i], 0, 0]
            for column in range(width):
                value = values[i, column]
                sums[0] += a * value
                sums[1] += b * value
                sums[2] += c * value
                sums[3] += d * value
                sums += 4


def shifted_values(
    const double[::1] values,
    const Py_ssize_t[::1] shape,
    const Py_ssize_t[:, ::1] shift,
    const double[::1] weight,
    const Py_ssize_t[:, ::1] node,
    const double[::1] scale,
):
    """Return weight[i] * scale[g] * values[node[g] - shift[i]] on a periodic lattice.

    Nodes must lie on the lattice; shifts may be anywhere.
    """
    cdef Py_ssize_t n = shift.shape[0], count = node.shape[0], dim = shape.shape[0]
    if not (dim == shift.shape[1] == node.shape[1] and dim <= 3 and weight.shape[0] == n):
        raise ValueError("shape, shift, weight and node do not agree")
    if scale.shape[0] != count:
        raise ValueError("node and scale differ in length")
    nodes = np.asarray(node)
    if values.shape[0] != np.prod(shape) or ((nodes < 0) | (nodes >= np.asarray(shape))).any():
        raise IndexError("a node is outside the lattice")
    result = np.zeros((n, count))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, g, axis, flat, offset
    cdef Py_ssize_t[3] moved
    with nogil:
        for i in range(n):
            if weight[i] == 0:
                continue
            for axis in range(dim):
                moved[axis] = wrap(shift[i, axis], shape[axis])
            for g in range(count):
                flat = 0
                for axis in range(dim):
                    offset = node[g, axis] - moved[axis]
                    # A negative offset wraps round, by one length of the axis.
                    flat = flat * shape[axis] + offset + shape[axis] * (offset < 0)
                out[i, g] = weight[i] * scale[g] * values[flat]
    return result
