"""Weighted cross products of tall, narrow matrices. The loop is in cross_loop.h.

BLAS is built for matrices that are large both ways, and is several times slower on these.
"""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "cross_paths.h" nogil:
    ctypedef struct matrix_view:
        const double *first
        ptrdiff_t columns, row_step, column_step

    ctypedef struct cross_job:
        matrix_view left, weight, right
        ptrdiff_t rows
        int is_symmetric
        double *out

    int run_cross(const cross_job *job, int path)


cdef matrix_view layout(const double[:, :] matrix) noexcept:
    cdef ptrdiff_t size = sizeof(double)
    return matrix_view(
        &matrix[0, 0], matrix.shape[1], matrix.strides[0] // size, matrix.strides[1] // size
    )


def weighted_cross(
    const double[:, :] left, const double[:] weight, const double[:, :] right=None, int path=2
):
    """Return left' diag(weight) right. With no `right`, it is `left` again.

    `path` is the best instruction set to use: 0 is portable C, 1 baseline vectors, 2 AVX2.
    """
    cdef cross_job job
    job.is_symmetric = right is None
    if job.is_symmetric:
        right = left
    if not left.shape[0] == weight.shape[0] == right.shape[0]:
        raise ValueError("left, weight and right differ in length")
    result = np.zeros((left.shape[1], right.shape[1]))
    if not (left.shape[0] and left.shape[1] and right.shape[1]):
        return result
    cdef double[:, ::1] out = result
    job.left, job.weight, job.right = layout(left), layout(weight[:, None]), layout(right)
    job.rows, job.out = left.shape[0], &out[0, 0]
    cdef int done
    with nogil:
        done = run_cross(&job, path)
    if not done:
        raise MemoryError
    return result
