"""Values counted into equal buckets, so that a few of them can be ranked without a sort.

A value x falls in the bucket floor((x - low) * per_unit).
"""

import numpy as np


def counts(const double[:] x, double low, double per_unit, Py_ssize_t buckets):
    """The number of values in each bucket."""
    result = np.zeros(buckets, dtype=np.intp)
    cdef Py_ssize_t[::1] count = result
    cdef Py_ssize_t i
    cdef double position
    with nogil:
        for i in range(x.shape[0]):
            position = (x[i] - low) * per_unit
            if not 0 <= position < buckets:
                raise IndexError("a value is outside the buckets")
            count[<Py_ssize_t>position] += 1
    return result


def values_in(const double[:] x, double low, double per_unit, const Py_ssize_t[::1] wanted):
    """The values in some buckets. `wanted` has the counts of those, and 0 for the others."""
    result = np.empty(np.sum(wanted))
    cdef double[::1] values = result
    cdef Py_ssize_t i, found = 0
    cdef double position
    with nogil:
        for i in range(x.shape[0]):
            position = (x[i] - low) * per_unit
            if not 0 <= position < wanted.shape[0]:
                raise IndexError("a value is outside the buckets")
            if wanted[<Py_ssize_t>position]:
                if found == values.shape[0]:
                    raise IndexError("the buckets hold more values than were counted")
                values[found] = x[i]
                found += 1
    return result[:found]


def longest_absences(const double[:] x, const Py_ssize_t[:] group, Py_ssize_t groups):
    """For each group, a bound on the longest run of rows, in order of x, that has none of its own.

    Such a run lies in the buckets from one that has a row of the group to the next that has one.
    """
    cdef Py_ssize_t i, bucket, own, run, n = x.shape[0], buckets = n // 4 + 1
    if group.shape[0] != n or not n:
        raise ValueError("x and group differ in length, or are empty")
    result = np.zeros(groups, dtype=np.intp)
    cdef Py_ssize_t[::1] longest = result
    cdef Py_ssize_t[:, ::1] count = np.zeros((groups + 1, buckets), dtype=np.intp)  # then of all
    cdef double low = x[0], high = x[0], position
    with nogil:
        for i in range(n):
            low, high = min(low, x[i]), max(high, x[i])
        for i in range(n):
            if not 0 <= group[i] < groups:
                raise IndexError("a group is outside its table")
            position = (x[i] - low) / (high - low) * (buckets - 1)
            bucket = <Py_ssize_t>position if 0 <= position < buckets else 0  # NaN if all are equal
            count[group[i], bucket] += 1
            count[groups, bucket] += 1
        for own in range(groups):
            run = 0
            for bucket in range(buckets):
                run += count[groups, bucket] - count[own, bucket]
                longest[own] = max(longest[own], run)
                if count[own, bucket]:
                    run = count[groups, bucket] - count[own, bucket]
    return result
