"""New columns from old ones, each written once. A matrix here has a row for each column."""

from pycausal._ext.compilers cimport vector_loop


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
