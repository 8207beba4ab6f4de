"""The sums by bin in the derivatives of an ordered model's likelihood."""

import numpy as np


def add_bin_terms(
    const Py_ssize_t[::1] code,
    const double[::1] weight,
    const double[::1] precision,
    const double[:, ::1] ends,
    const double[:, ::1] pulls,
    const double[:, ::1] log_slopes,
    const double[:, :] x,
    double[:, ::1] by_cut,
    double[:, :, ::1] cross,
):
    """Add the rows' parts that involve a cut. Return their weights in the slopes' curvature.

    Row i lies between the cuts code[i] and code[i] + 1. `ends` has a row for each of the two,
    standardised. `pulls` has the derivatives of the log chance in them, and `log_slopes` those of
    the error's log density.

    The rows of `by_cut` are the gradient, the curvature's diagonal, and its entry with the next
    cut. cross[cut, 0] is the curvature with the mean's slopes, and any cross[cut, 1] with the log
    spread's. The rows returned are for mean with mean, mean with spread, and spread with spread.
    """
    cdef Py_ssize_t n = code.shape[0], width = x.shape[1], cuts = by_cut.shape[1]
    if not n == weight.shape[0] == precision.shape[0] == x.shape[0]:
        raise ValueError("code, weight, precision and x differ in length")
    if not np.shape(ends) == np.shape(pulls) == np.shape(log_slopes) == (2, n):
        raise ValueError("ends, pulls and log_slopes need two numbers for each row")
    if by_cut.shape[0] != 3 or np.shape(cross) not in ((cuts, 1, width), (cuts, 2, width)):
        raise ValueError("by_cut, cross and x do not agree")
    result = np.zeros((3, n))
    cdef double[:, ::1] in_slopes = result
    cdef bint varies = cross.shape[1] == 2
    cdef Py_ssize_t i, side, cut, j
    cdef double scale, between, pull, bend, with_mean, with_spread
    with nogil:
        for i in range(n):
            if not 0 <= code[i] < cuts - 1:
                raise IndexError("a code is outside its table")
            scale = precision[i]
            between = weight[i] * pulls[0, i] * pulls[1, i]
            by_cut[2, code[i]] += between * scale * scale
            for side in range(2):
                cut, pull = code[i] + side, pulls[side, i]
                bend = weight[i] * pull * (pull - log_slopes[side, i])
                by_cut[0, cut] += weight[i] * pull * scale
                by_cut[1, cut] += bend * scale * scale
                # An end falls in the mean at the rate `scale`, and in the log spread at its own.
                with_mean = (bend + between) * scale
                with_spread = bend * ends[side, i] + between * ends[1 - side, i]
                in_slopes[0, i] += scale * with_mean
                in_slopes[1, i] += scale * with_spread
                in_slopes[2, i] += ends[side, i] * with_spread
                with_mean *= scale
                for j in range(width):
                    cross[cut, 0, j] -= with_mean * x[i, j]
                if varies:
                    with_spread *= scale
                    for j in range(width):
                        cross[cut, 1, j] -= with_spread * x[i, j]
    return result
