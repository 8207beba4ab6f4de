"""New columns from old ones, each written once. A matrix here has a row for each column."""

from pycausal._ext.compilers cimport vector_loop

# So many rows of so many columns stay in the fastest cache.
cdef enum:
    CHUNK = 128
    MOST_COLUMNS = 16

MOST_COMBINED = MOST_COLUMNS


cdef extern from "lanes.h" nogil:
    void combine(
        Py_ssize_t start,
        Py_ssize_t stop,
        Py_ssize_t count,
        const double** columns,
        const double* centres,
        const double* factors,
        double* out,
    )


cdef check_contiguous(const double[:, :] matrix):
    if matrix.shape[1] > 1 and matrix.strides[1] != sizeof(double):
        raise ValueError("a column is not contiguous")


cdef vector_loop multiply(
    Py_ssize_t n, const double* left, const double* right, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = left[i] * right[i]


def products(
    const double[:, :] left,
    const Py_ssize_t[:] of_left,
    const double[:, :] right,
    const Py_ssize_t[:] of_right,
    double[:, :] out,
):
    """Set out[j] to left[of_left[j]] * right[of_right[j]]."""
    cdef Py_ssize_t j, count = out.shape[0], n = out.shape[1]
    if not count == of_left.shape[0] == of_right.shape[0]:
        raise ValueError("of_left, of_right and out do not agree")
    if not n == left.shape[1] == right.shape[1]:
        raise ValueError("left, right and out differ in length")
    check_contiguous(left)
    check_contiguous(right)
    check_contiguous(out)
    if not n:
        return
    with nogil:
        for j in range(count):
            if not (0 <= of_left[j] < left.shape[0] and 0 <= of_right[j] < right.shape[0]):
                raise IndexError("a column is outside its matrix")
            multiply(n, &left[of_left[j], 0], &right[of_right[j], 0], &out[j, 0])


def centred_combinations(
    source, const double[::1] centre, const double[:, ::1] table, double[:, :] out
):
    """Set out[j] to the sum over k of table[j, k] * (source[k] - centre[k]), in one pass.

    `source` is a sequence of at most `MOST_COMBINED` contiguous columns.
    """
    cdef Py_ssize_t chunk, start, stop, j, k, count = len(source), n = out.shape[1]
    if not 0 < count == centre.shape[0] == table.shape[1] <= MOST_COLUMNS:
        raise ValueError("source, centre and table do not agree, or have too many columns")
    if table.shape[0] != out.shape[0] or any(len(each) != n for each in source):
        raise ValueError("source, table and out do not agree")
    check_contiguous(out)
    if not n:
        return
    cdef const double[::1] column
    cdef const double* first[MOST_COLUMNS]
    held = list(source)  # which keeps the columns alive
    for k in range(count):
        column = held[k]
        first[k] = &column[0]
    with nogil:
        for chunk in range((n + CHUNK - 1) // CHUNK):
            start, stop = chunk * CHUNK, min((chunk + 1) * CHUNK, n)
            for j in range(table.shape[0]):
                combine(start, stop, count, first, &centre[0], &table[j, 0], &out[j, 0])
