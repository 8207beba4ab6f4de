"""Kernel sums between two sets of points: exact on threads, or binned when that is far faster."""

import numpy as np

from pycausal import _limits
from pycausal._ext import kernel_sums as compiled
from pycausal._runtime import thread_map
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.lattice import Lattice

_WORK_PER_TASK = 5e7  # about 10 ms, so that Ctrl-C is prompt
_TILE = 32
_BINNED_FROM_PAIRS = 1e9
_STEPS_PER_BANDWIDTH = {1: 64, 2: 16}
_BINNED_CELLS = 2**26


def kernel_sums(
    query: Floats,
    source: Floats,
    values: Floats,
    kernel: Kernel,
    bandwidth: Floats,
    skip: Ints | None = None,
) -> Floats:
    """Return the sums over sources j of K((query - source[j]) / bandwidth) * values[j].

    K is the unnormalised product kernel. Query i leaves out the source skip[i].
    """
    unit = bandwidth * kernel.width()
    centre = source.mean(axis=0)
    query, source = (query - centre) / unit, (source - centre) / unit
    if skip is None and len(query) * len(source) > _BINNED_FROM_PAIRS:
        lattice = _lattice_for(query, source, values.shape[1], kernel)
        if lattice is not None:
            return _binned(query, source, values, kernel, lattice)
    return _exact(query, source, values, kernel, skip)


def _exact(
    query: Floats, source: Floats, values: Floats, kernel: Kernel, skip: Ints | None = None
) -> Floats:
    _limits.check(
        len(query) * len(source),
        _limits.KERNEL_PAIRS,
        "Pairs of rows in an exact kernel sum",
        'Use "boosting" or "glm" as the model, or a sample of the rows.',
    )
    order: Ints | None = None
    if kernel.power and min(len(query), len(source)) > 512:
        from scipy.spatial import cKDTree

        # In k-d tree order, adjacent rows are near each other, so that blocks have small boxes.
        order, by_source = cKDTree(query).indices, cKDTree(source).indices
        query, source, values = query[order], source[by_source], values[by_source]
        skip = None if skip is None else np.argsort(by_source)[skip[order]]
    query, source, values = (np.ascontiguousarray(array) for array in (query, source, values))
    boxes = compiled.block_boxes(source)
    total = np.empty((len(query), values.shape[1]))

    work_per_tile = _TILE * len(source) * (4 + source.shape[1] + values.shape[1] / 2)
    step = _TILE * max(1, int(_WORK_PER_TASK / work_per_tile))

    def run(start: int) -> None:
        rows = slice(start, start + step)
        left_out = None if skip is None else skip[rows]
        sums = kernel.compiled(query[rows], source, values, boxes, left_out)
        total[rows if order is None else order[rows]] = sums

    thread_map(run, range(0, len(query), step), "Kernel sums")
    return total


def _lattice_for(query: Floats, source: Floats, width: int, kernel: Kernel) -> Lattice | None:
    dim = source.shape[1]
    if dim not in _STEPS_PER_BANDWIDTH:
        return None
    step = np.full(dim, 1 / (kernel.width() * _STEPS_PER_BANDWIDTH[dim]))
    low = np.minimum(query.min(axis=0), source.min(axis=0))
    high = np.maximum(query.max(axis=0), source.max(axis=0)) + 2 * kernel.reach() / kernel.width()
    if np.prod((high - low) / step) * width > _BINNED_CELLS:
        return None
    return Lattice.covering(low, high, step)


def _binned(
    query: Floats, source: Floats, values: Floats, kernel: Kernel, lattice: Lattice
) -> Floats:
    shape = np.ones(lattice.shape)
    for offset in lattice.offsets():
        shape *= kernel.profile(offset**2)
    counted = np.column_stack([np.ones(len(source)), values])
    spectrum = lattice.spectrum(lattice.bin(lattice.position(source), counted))
    smooth = lattice.values(spectrum * lattice.spectrum(shape)[..., None])
    total = lattice.interpolate(smooth, lattice.position(query))
    # Where only the kernel's tail reaches any source, the binning error is not small.
    sparse = total[:, 0] < 1
    total[sparse, 1:] = _exact(query[sparse], source, values, kernel)
    return total[:, 1:]
