"""Weighted sums under product kernels. The loops are in kernel_loop.h."""

import numpy as np

from libc.stddef cimport ptrdiff_t


cdef extern from "kernel_paths.h" nogil:
    enum: SOURCE_BLOCK

    ctypedef struct sum_job:
        const double *query
        const double *source
        const double *values
        const double *boxes
        const ptrdiff_t *skip
        double *out
        ptrdiff_t queries, sources, dim, width
        int power
        double polynomial[3]

    void bounding_box(const double *points, ptrdiff_t count, ptrdiff_t dim, double *box)
    int has_path(int path)
    int run_sums(const sum_job *job, int path)


PATHS = ("portable", "baseline", "avx2", "avx512")


def available_paths():
    """Name the instruction sets that this processor runs, slowest first."""
    return [name for path, name in enumerate(PATHS) if has_path(path)]


def block_boxes(const double[:, ::1] source):
    """Return the bounding box of each block of sources, by which far blocks are skipped."""
    cdef Py_ssize_t block, start, n = source.shape[0], dim = source.shape[1]
    result = np.empty(((n + SOURCE_BLOCK - 1) // SOURCE_BLOCK, 2 * dim))
    cdef double[:, ::1] boxes = result
    with nogil:
        for block in range(boxes.shape[0]):
            start = block * SOURCE_BLOCK
            bounding_box(&source[start, 0], min(SOURCE_BLOCK, n - start), dim, &boxes[block, 0])
    return result


def sum_kernels(
    const double[:, ::1] query,
    const double[:, ::1] source,
    const double[:, ::1] values,
    const double[:, ::1] boxes,
    int power,
    polynomial,
    const Py_ssize_t[::1] skip,
    str path,
):
    """Return, for each query q, the sum over sources j != skip[q] of K(q - j) * values[j].

    With no values, return the matrix of K(q - j) itself. Points are in units of the kernel's
    width, and `boxes` is block_boxes(source). In each coordinate u, K is exp(-u^2 / 2) if `power`
    is 0 and (1 - u^2)^power if not, times `polynomial`: the coefficients of 1, u^2 and u^4.
    `path` is one of available_paths().
    """
    cdef sum_job job
    cdef int done, chosen = PATHS.index(path)
    job.queries, job.dim = query.shape[0], query.shape[1]
    job.sources, job.width = source.shape[0], 0 if values is None else values.shape[1]
    if not (
        (values is None or values.shape[0] == job.sources)
        and source.shape[1] == job.dim > 0
        and boxes.shape[0] * SOURCE_BLOCK >= job.sources
        and boxes.shape[1] == 2 * job.dim
        and (skip is None or skip.shape[0] == job.queries)
        and 0 <= power <= 2
    ):
        raise ValueError("the arguments do not agree")
    if not has_path(chosen):
        raise ValueError(f"this processor cannot run the {path} loop")
    result = np.zeros((job.queries, job.sources if values is None else job.width))
    if not (result.size and job.sources):
        return result
    cdef double[:, ::1] out = result
    job.query, job.source, job.values = &query[0, 0], &source[0, 0], NULL
    if values is not None:
        job.values = &values[0, 0]
    job.boxes, job.out, job.power = &boxes[0, 0], &out[0, 0], power
    job.skip = NULL
    if skip is not None:
        job.skip = <const ptrdiff_t *>&skip[0]
    job.polynomial = polynomial
    with nogil:
        done = run_sums(&job, chosen)
    if not done:
        raise MemoryError
    return result
