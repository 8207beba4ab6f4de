"""Each row's terms of an ordered model's likelihood, and their sums by bin."""

import numpy as np

from libc.math cimport copysign, fabs

from pycausal._ext.compilers cimport vector_loop

cdef double LEAST_CHANCE = 1e-200

# Rows are taken this many at a time, so that their quintics stay in the fastest cache.
cdef enum:
    CHUNK = 128


cdef vector_loop read_tail(
    Py_ssize_t count, const double* tail, Py_ssize_t pieces, double far, double* z, double* out
) noexcept nogil:
    """Keep each z within `far` of 0, and write three rows of CHUNK numbers.

    They are the chance beyond z with the sign of z, the density, and the slope of its logarithm.
    The quintics are looked up first, so that the arithmetic can be done in vectors.
    """
    cdef double[6][CHUNK] c
    cdef double[CHUNK] passed
    cdef double per_unit = pieces / far, size, sign, t, own, slope, half_bend
    cdef Py_ssize_t i, piece, power
    for i in range(count):
        size = fabs(z[i])
        size = size if size < far else far  # NaN, from a wild trial step, goes there too
        piece = min(<Py_ssize_t>(size * per_unit), pieces - 1)
        z[i], passed[i] = copysign(size, z[i]), size * per_unit - piece
        for power in range(6):
            c[power][i] = tail[6 * piece + power]
    for i in range(count):
        t, sign = passed[i], copysign(1, z[i])
        own, slope, half_bend = c[5][i], 0, 0
        for power in range(4, -1, -1):  # Horner's rule, with two derivatives
            half_bend = half_bend * t + slope
            slope = slope * t + own
            own = own * t + c[power][i]
        out[i] = sign * own
        out[CHUNK + i] = -slope * per_unit
        out[2 * CHUNK + i] = sign * per_unit * 2 * half_bend / slope


def bin_chances(
    const Py_ssize_t[::1] code,
    const double[::1] cuts,
    const double[::1] index,
    const double[::1] precision,
    const double[:, ::1] tail,
    double far,
):
    """Return each row's chance of its bin, and its `ends`, `pulls` and `log_slopes`.

    An end is z = (cut - index) * precision, kept within `far` of 0. The error is symmetric, and
    its chance of exceeding |z| is a quintic on each of some equal pieces from 0 to `far`. `tail`
    has a row for each piece, with its coefficients in the share of the piece that is passed.
    """
    cdef Py_ssize_t n = code.shape[0], pieces = tail.shape[0]
    if not n == index.shape[0] == precision.shape[0] or tail.shape[1] != 6 or not pieces:
        raise ValueError("code, index, precision and tail do not agree")
    by_row, by_end = np.empty(n), np.empty((3, 2, n))
    cdef double[::1] chance = by_row
    cdef double[:, ::1] ends = by_end[0], pulls = by_end[1], log_slopes = by_end[2]
    cdef double[:, :, ::1] at_ends = np.empty((2, 3, CHUNK))
    cdef Py_ssize_t chunk, start, count, i, side
    cdef double own, signs
    with nogil:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            start = chunk * CHUNK
            count = min(<Py_ssize_t>CHUNK, n - start)
            for i in range(start, start + count):
                if not 0 <= code[i] < cuts.shape[0] - 1:
                    raise IndexError("a code is outside its table")
                for side in range(2):
                    ends[side, i] = (cuts[code[i] + side] - index[i]) * precision[i]
            for side in range(2):
                read_tail(count, &tail[0, 0], pieces, far, &ends[side, start], &at_ends[side, 0, 0])
                for i in range(count):
                    log_slopes[side, start + i] = at_ends[side, 2, i]
            for i in range(count):
                # The halves cancel if the ends are in one tail, which so keeps its digits.
                signs = copysign(0.5, ends[1, start + i]) - copysign(0.5, ends[0, start + i])
                own = max(signs + (at_ends[0, 0, i] - at_ends[1, 0, i]), LEAST_CHANCE)
                chance[start + i] = own
                own = 1 / own
                pulls[0, start + i] = -at_ends[0, 1, i] * own
                pulls[1, start + i] = at_ends[1, 1, i] * own
    return by_row, by_end[0], by_end[1], by_end[2]


def add_bin_terms(
    const Py_ssize_t[::1] code,
    const double[::1] weight,
    const double[::1] precision,
    const double[:, ::1] ends,
    const double[:, ::1] pulls,
    const double[:, ::1] log_slopes,
    double[:, ::1] by_cut,
):
    """Add the rows' parts that involve cuts alone. Return their weights in the other curvatures.

    Row i lies between the cuts code[i] and code[i] + 1. `ends` has a row for each of the two,
    standardised. `pulls` has the derivatives of the log chance in them, and `log_slopes` those of
    the error's log density.

    The rows of `by_cut` are the gradient, the curvature's diagonal, and its entry with the next
    cut. The first array returned has, for each of a row's cuts, the weights of that cut with the
    mean's slopes and with the log spread's. The second has those of mean with mean, mean with
    spread, and spread with spread.
    """
    cdef Py_ssize_t n = code.shape[0], cuts = by_cut.shape[1]
    if not n == weight.shape[0] == precision.shape[0] or by_cut.shape[0] != 3:
        raise ValueError("code, weight, precision and by_cut do not agree")
    if not np.shape(ends) == np.shape(pulls) == np.shape(log_slopes) == (2, n):
        raise ValueError("ends, pulls and log_slopes need two numbers for each row")
    of_cuts, of_slopes = np.empty((2, 2, n)), np.empty((3, n))
    cdef double[:, :, ::1] with_cut = of_cuts
    cdef double[:, ::1] in_slopes = of_slopes
    cdef Py_ssize_t i, side, cut, j
    cdef double scale, between, bend, with_mean, with_spread
    cdef double[2] pull, end
    cdef double[3] own
    with nogil:
        for i in range(n):
            if not 0 <= code[i] < cuts - 1:
                raise IndexError("a code is outside its table")
            for side in range(2):
                pull[side], end[side] = pulls[side, i], ends[side, i]
            own[0] = own[1] = own[2] = 0
            scale, between = precision[i], weight[i] * pull[0] * pull[1]
            by_cut[2, code[i]] += between * scale * scale
            for side in range(2):
                cut = code[i] + side
                bend = weight[i] * pull[side] * (pull[side] - log_slopes[side, i])
                by_cut[0, cut] += weight[i] * pull[side] * scale
                by_cut[1, cut] += bend * scale * scale
                # An end falls in the mean at the rate `scale`, and in the log spread at its own.
                with_mean = (bend + between) * scale * scale
                with_spread = bend * end[side] + between * end[1 - side]
                own[0] += with_mean
                own[1] += scale * with_spread
                own[2] += end[side] * with_spread
                with_cut[side, 0, i], with_cut[side, 1, i] = -with_mean, -scale * with_spread
            for j in range(3):
                in_slopes[j, i] = own[j]
    return of_cuts, of_slopes
