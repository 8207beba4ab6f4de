"""Local constant and local linear regression in any dimension, as a linear smoother."""

from dataclasses import dataclass

import numpy as np

from pycausal._errors import warn
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.sums import kernel_sums

_FAR_OUT = 100.0  # squared Mahalanobis distance from a window's centre
_RIDGE = 0.1
_SUM_CELLS = 2**24


def pair_products(basis: Floats) -> Floats:
    """Each row's products of two columns, in the order of the upper triangle."""
    left, right = np.triu_indices(basis.shape[1])
    return np.asarray(basis[:, left] * basis[:, right])


def unpack(products: Floats, size: int) -> Floats:
    """Turn rows of upper triangles into symmetric matrices."""
    left, right = np.triu_indices(size)
    matrices = np.empty((len(products), size, size))
    matrices[:, left, right] = matrices[:, right, left] = products
    return matrices


def with_intercept(x: Floats) -> Floats:
    return np.column_stack([np.ones(len(x)), x])


@dataclass(frozen=True)
class LocalSmoother:
    """S[i, j] = K(query[i] - source[j]) * (coefficient[i] @ weighted_basis[j]).

    A query with no usable window has no coefficients, and copies the source `nearest` to it.
    """

    query: Floats
    source: Floats
    weighted_basis: Floats
    coefficient: Floats
    kernel: Kernel
    bandwidth: Floats
    stranded: Ints
    nearest: Ints
    skip: Ints | None

    def apply(self, values: Floats) -> Floats:
        fitted = self._sums(self.query, self.coefficient, self.source, self.weighted_basis, values)
        fitted[self.stranded] = values[self.nearest]
        return fitted

    def transpose(self, values: Floats) -> Floats:
        total = self._sums(self.source, self.weighted_basis, self.query, self.coefficient, values)
        np.add.at(total, self.nearest, values[self.stranded])
        return total

    def _sums(
        self, at: Floats, left: Floats, over: Floats, right: Floats, values: Floats
    ) -> Floats:
        size = left.shape[1]
        step = max(1, _SUM_CELLS // (size * max(len(at), len(over))))
        parts = []
        for start in range(0, values.shape[1], step):
            spread = (right[:, :, None] * values[:, None, start : start + step]).reshape(
                len(over), -1
            )
            sums = kernel_sums(at, over, spread, self.kernel, self.bandwidth, self.skip)
            parts.append(np.einsum("ib,ibc->ic", left, sums.reshape(len(at), size, -1)))
        return np.hstack(parts)


def local_smoother(
    query: Floats | None,
    source: Floats,
    weight: Floats,
    kernel: Kernel,
    bandwidth: Floats,
    degree: int,
    response: Floats | None = None,
) -> tuple[LocalSmoother, Floats]:
    """Return the smoother and, from the same pass, the fit of `response`.

    With no `query`, each source is fitted from all the others.
    """
    skip = np.arange(len(source)) if query is None else None
    query = source if query is None else query
    response = np.empty((len(source), 0)) if response is None else response
    # Slopes are per bandwidth or per standard deviation, whichever is shorter.
    centre, scale = source.mean(axis=0), source.std(axis=0)
    unit = np.minimum(bandwidth, np.where(scale > 0, scale, np.inf))
    basis = with_intercept((source - centre) / unit)[:, : None if degree else 1]
    size = basis.shape[1]
    weighted = weight[:, None] * basis
    crossed = (weighted[:, :, None] * response[:, None, :]).reshape(len(source), -1)
    values = np.hstack([weight[:, None] * pair_products(basis), crossed])
    sums = kernel_sums(query, source, values, kernel, bandwidth, skip)
    moments = unpack(sums[:, : size * (size + 1) // 2], size)

    mass = moments[:, 0, 0]
    floor: Floats | float = 1e-200
    if kernel.order > 2:
        # Negative lobes can cancel the weights; the order-2 kernel shows what they should add to.
        plain = kernel_sums(query, source, weight[:, None], Kernel(kernel.name), bandwidth, skip)
        floor = np.maximum(0.05 * plain[:, 0], 1e-200)
    usable = mass > floor
    coefficient = np.zeros((len(query), size))
    coefficient[usable, 0] = 1
    if degree:
        local = moments[usable] / mass[usable, None, None]
        coefficient[usable] = _linear_coefficients(local, (query[usable] - centre) / unit)
    coefficient[usable] /= mass[usable, None]

    stranded = np.flatnonzero(~usable)
    nearest = _nearest(query[stranded] / bandwidth, source / bandwidth, stranded, skip is not None)
    totals = sums[:, size * (size + 1) // 2 :].reshape(len(query), size, response.shape[1])
    fitted = np.einsum("ib,ibc->ic", coefficient, totals)
    fitted[stranded] = response[nearest]
    parts = (query, source, weighted, coefficient, kernel, bandwidth, stranded, nearest, skip)
    return LocalSmoother(*parts), fitted


def _linear_coefficients(moments: Floats, at: Floats) -> Floats:
    """The equivalent kernel's coefficients. Slopes are shrunk where they would extrapolate far."""
    mean = moments[:, 0, 1:]
    spread = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]
    offset, identity = (at - mean)[:, :, None], np.eye(at.shape[1])
    rounding = 1e-13 * (1 + np.einsum("ijj->i", moments))[:, None, None]
    slope = np.linalg.solve(spread + np.abs(rounding) * identity, offset)
    distance = (slope * offset).sum(axis=(1, 2))
    far = ~((distance >= 0) & (distance < _FAR_OUT))
    ridge = _RIDGE * (1 + (offset[far] ** 2).sum(axis=1, keepdims=True))
    slope[far] = np.linalg.solve(spread[far] + ridge * identity, offset[far])
    return np.column_stack([1 - (slope[:, :, 0] * mean).sum(axis=1), slope[:, :, 0]])


def _nearest(query: Floats, source: Floats, rows: Ints, leave_out: bool) -> Ints:
    if not len(query):
        return rows
    from scipy.spatial import cKDTree

    found = np.minimum(cKDTree(source).query(query, k=2)[1], len(source) - 1)
    if leave_out:
        return np.where(found[:, 0] == rows, found[:, 1], found[:, 0])
    warn(
        "Some points have no usable kernel weight near them, and take the nearest row's value. "
        "Use a larger bandwidth or order=2, and check that the data overlap."
    )
    return np.asarray(found[:, 0])
