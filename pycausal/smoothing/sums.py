"""Kernel sums between two sets of points: exact on threads, or binned when that is far faster."""

import numpy as np

from pycausal import _limits
from pycausal._ext import kernel_sums as compiled
from pycausal._runtime import thread_map
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.lattice import Lattice

# Operations in one thread's task: about 10 ms, so that Ctrl-C is prompt.
_WORK_PER_TASK = 5e7
# Queries that the widest compiled loop takes at once. A task is a whole number of these tiles.
_TILE = 32
# With more queries and sources than this, a compact kernel sorts them so as to skip far blocks.
_SORTED_ABOVE_ROWS = 512
# Sums over more pairs than this are binned, if they are in one or two dimensions.
_BINNED_FROM_PAIRS = 1e9
# By dimension. Binning then changes a sum of weights by under 0.02% or 0.3%.
_STEPS_PER_BANDWIDTH = {1: 64, 2: 16}
# The most numbers that a lattice may hold (512 MiB). Past it, the sums are exact after all.
_MOST_BINNED_CELLS = 2**26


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
    query = (query - centre) / unit
    source = (source - centre) / unit
    if skip is None and len(query) * len(source) > _BINNED_FROM_PAIRS:
        lattice = _lattice_for(query, source, values.shape[1], kernel)
        if lattice is not None:
            return _binned(query, source, values, kernel, lattice)
    return _exact(query, source, values, kernel, skip)


def _exact(
    query: Floats, source: Floats, values: Floats, kernel: Kernel, skip: Ints | None = None
) -> Floats:
    """Sum over every pair. The points are in units of the kernel's width."""
    _limits.check(
        len(query) * len(source),
        _limits.KERNEL_PAIRS,
        "Pairs of rows in an exact kernel sum",
        'Use "boosting" or "glm" as the model, or a sample of the rows.',
    )
    query_order: Ints | None = None
    if kernel.name != "gaussian" and min(len(query), len(source)) > _SORTED_ABOVE_ROWS:
        query_order = _neighbours_together(query)
        source_order = _neighbours_together(source)
        query = query[query_order]
        source = source[source_order]
        values = values[source_order]
        if skip is not None:
            new_place = np.argsort(source_order)
            skip = new_place[skip[query_order]]
    query = np.ascontiguousarray(query)
    source = np.ascontiguousarray(source)
    values = np.ascontiguousarray(values)
    boxes = compiled.block_boxes(source)
    total = np.empty((len(query), values.shape[1]))
    step = _queries_per_task(source, values)

    def run(start: int) -> None:
        rows = slice(start, start + step)
        left_out = None
        if skip is not None:
            left_out = skip[rows]
        sums = kernel.compiled(query[rows], source, values, boxes, left_out)
        if query_order is None:
            total[rows] = sums
        else:
            total[query_order[rows]] = sums

    thread_map(run, range(0, len(query), step), "Kernel sums")
    return total


def _neighbours_together(points: Floats) -> Ints:
    """The rows in k-d tree order, in which a block of adjacent rows has a small bounding box."""
    from scipy.spatial import cKDTree

    return np.asarray(cKDTree(points).indices)


def _queries_per_task(source: Floats, values: Floats) -> int:
    # A rough cost for one pair: the kernel, each coordinate, and each column of values.
    work_per_pair = 4 + source.shape[1] + values.shape[1] / 2
    work_per_tile = _TILE * len(source) * work_per_pair
    return _TILE * max(1, int(_WORK_PER_TASK / work_per_tile))


def _lattice_for(query: Floats, source: Floats, columns: int, kernel: Kernel) -> Lattice | None:
    """A lattice that covers all the points, or None if it would be too large."""
    dim = source.shape[1]
    if dim not in _STEPS_PER_BANDWIDTH:
        return None
    step = np.full(dim, 1 / (kernel.width() * _STEPS_PER_BANDWIDTH[dim]))
    # The lattice wraps round, so empty space must keep its two ends out of each other's reach.
    padding = 2 * kernel.reach() / kernel.width()
    low = np.minimum(query.min(axis=0), source.min(axis=0))
    high = np.maximum(query.max(axis=0), source.max(axis=0)) + padding
    if np.prod((high - low) / step) * columns > _MOST_BINNED_CELLS:
        return None
    return Lattice.covering(low, high, step)


def _binned(
    query: Floats, source: Floats, values: Floats, kernel: Kernel, lattice: Lattice
) -> Floats:
    """Bin the sources, convolve them with the kernel, and read the sums off at the queries."""
    product_kernel = np.ones(lattice.shape)
    for offset in lattice.offsets():
        product_kernel *= kernel.profile(offset**2)
    # A first column of ones gives the kernel weight that reaches each query.
    ones_and_values = np.column_stack([np.ones(len(source)), values])
    spectrum = lattice.spectrum(lattice.bin(lattice.position(source), ones_and_values))
    smooth = lattice.values(spectrum * lattice.spectrum(product_kernel)[..., None])
    at_queries = lattice.interpolate(smooth, lattice.position(query))
    kernel_weight = at_queries[:, 0]
    sums = at_queries[:, 1:]
    # Where only the kernel's tail reaches any source, the binning error is not small.
    sparse = kernel_weight < 1
    sums[sparse] = _exact(query[sparse], source, values, kernel)
    return sums
