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
