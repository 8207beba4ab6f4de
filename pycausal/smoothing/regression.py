"""Local constant and local linear regression in any dimension, as a linear smoother.

With b = (1, x), or b = 1 for a local constant, the fit at a point is b' M⁻¹ T. The moments
M = Σ K w b b' and the totals T = Σ K w b y' are kernel sums over the rows.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._errors import warn
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.sums import kernel_sums

# A window is unusable if a kernel's negative lobes leave no more than this share of its weight.
LEAST_NET_WEIGHT = 0.05
# It is empty if its weight is no more than this.
_LEAST_WEIGHT = 1e-200
# A query is far out at this squared Mahalanobis distance from its window's centre. Its slopes then
# get a ridge of _FAR_RIDGE * (1 + its squared Euclidean distance).
_FAR_OUT = 100.0
_FAR_RIDGE = 0.1
# The relative size of rounding errors in a window's covariance, which may be singular.
_ROUNDING = 1e-13
# The most numbers in an array of summands (128 MiB). Further columns wait for another pass.
_SUM_CELLS = 2**24


def pair_products(basis: Floats) -> Floats:
    """Each row's products of two columns, in the order of the upper triangle."""
    left, right = np.triu_indices(basis.shape[1])
    return np.asarray(basis[:, left] * basis[:, right])


def row_products(left: Floats, right: Floats) -> Floats:
    """Each row's products of a column of `left` and one of `right`: its Kronecker product."""
    return np.asarray(left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


def unpack(products: Floats, size: int) -> Floats:
    """Turn rows of upper triangles into symmetric matrices."""
    left, right = np.triu_indices(size)
    matrices = np.empty((len(products), size, size))
    matrices[:, left, right] = products
    matrices[:, right, left] = products
    return matrices


def normal_equations(sums: Floats, size: int) -> tuple[Floats, Floats]:
    """Each point's moments M and totals T, for a basis b of `size` columns.

    `sums` holds kernel sums of pair_products(b), and then of row_products(b, y).
    """
    pairs = size * (size + 1) // 2
    responses = (sums.shape[1] - pairs) // size
    moments = unpack(sums[:, :pairs], size)
    totals = sums[:, pairs:].reshape(len(sums), size, responses)
    return moments, totals


def with_intercept(x: Floats) -> Floats:
    return np.column_stack([np.ones(len(x)), x])


def local_basis(x: Floats, degree: int) -> Floats:
    """The intercept alone for degree 0, and otherwise the intercept and x."""
    basis = with_intercept(x)
    if degree == 0:
        return basis[:, :1]
    return basis


@dataclass(frozen=True)
class LocalSmoother:
    """S[i, j] = K(query[i] - source[j]) * (coefficient[i] @ weighted_basis[j]).

    A query with no usable window is `stranded`: it has no coefficients, and copies the source
    `nearest` to it. `skip` is None, or the source that each query leaves out, which is itself.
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
        """Return S @ values."""
        fitted = self._sums(self.query, self.coefficient, self.source, self.weighted_basis, values)
        fitted[self.stranded] = values[self.nearest]
        return fitted

    def transpose(self, values: Floats) -> Floats:
        """Return S' @ values."""
        total = self._sums(self.source, self.weighted_basis, self.query, self.coefficient, values)
        np.add.at(total, self.nearest, values[self.stranded])
        return total

    def _sums(
        self, at: Floats, left: Floats, over: Floats, right: Floats, values: Floats
    ) -> Floats:
        """For each i, the sum over j of K(at[i] - over[j]) * (left[i] @ right[j]) * values[j]."""
        size = left.shape[1]
        columns_per_pass = max(1, _SUM_CELLS // (size * max(len(at), len(over))))
        parts = []
        for start in range(0, values.shape[1], columns_per_pass):
            summands = row_products(right, values[:, start : start + columns_per_pass])
            sums = kernel_sums(at, over, summands, self.kernel, self.bandwidth, self.skip)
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
    skip = None
    if query is None:
        query = source
        skip = np.arange(len(source))
    if response is None:
        response = np.empty((len(source), 0))

    centre = source.mean(axis=0)
    unit = _slope_unit(source, bandwidth)
    basis = local_basis((source - centre) / unit, degree)
    weighted_basis = weight[:, None] * basis
    summands = np.hstack(
        [weight[:, None] * pair_products(basis), row_products(weighted_basis, response)]
    )
    sums = kernel_sums(query, source, summands, kernel, bandwidth, skip)
    moments, totals = normal_equations(sums, basis.shape[1])

    mass = moments[:, 0, 0]
    usable = mass > _LEAST_WEIGHT
    if kernel.order > 2:
        # Negative lobes can cancel the weights; the order-2 kernel shows what they should add to.
        plain = kernel_sums(query, source, weight[:, None], Kernel(kernel.name), bandwidth, skip)
        usable &= mass > LEAST_NET_WEIGHT * plain[:, 0]

    coefficient = np.zeros((len(query), basis.shape[1]))
    if degree == 0:
        coefficient[usable] = 1
    else:
        mean_moments = moments[usable] / mass[usable, None, None]
        coefficient[usable] = _linear_coefficients(mean_moments, (query[usable] - centre) / unit)
    coefficient[usable] /= mass[usable, None]

    stranded = np.flatnonzero(~usable)
    nearest = _nearest_sources(
        query[stranded] / bandwidth, source / bandwidth, stranded, leave_out=skip is not None
    )
    fitted = np.einsum("ib,ibc->ic", coefficient, totals)
    fitted[stranded] = response[nearest]
    smoother = LocalSmoother(
        query=query,
        source=source,
        weighted_basis=weighted_basis,
        coefficient=coefficient,
        kernel=kernel,
        bandwidth=bandwidth,
        stranded=stranded,
        nearest=nearest,
        skip=skip,
    )
    return smoother, fitted


def _slope_unit(source: Floats, bandwidth: Floats) -> Floats:
    """Slopes are per bandwidth or per standard deviation, whichever is shorter and not 0."""
    deviation = source.std(axis=0)
    return np.minimum(bandwidth, np.where(deviation > 0, deviation, np.inf))


def _linear_coefficients(moments: Floats, at: Floats) -> Floats:
    """The equivalent kernel's coefficients of (1, x), from moments of a total weight of 1.

    In a window with mean m and covariance C, a local line at `at` weights the row x in proportion
    to 1 + (x - m)' C⁻¹ (at - m). Slopes are shrunk where they would extrapolate far.
    """
    mean = moments[:, 0, 1:]
    covariance = moments[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]
    offset = (at - mean)[:, :, None]
    identity = np.eye(at.shape[1])
    trace = np.einsum("ijj->i", moments)
    rounding = np.abs(_ROUNDING * (1 + trace))[:, None, None]
    slope = np.linalg.solve(covariance + rounding * identity, offset)

    mahalanobis = (slope * offset).sum(axis=(1, 2))
    # Written as a negation so that NaN is far too. Negative lobes can make the distance negative.
    far = ~((mahalanobis >= 0) & (mahalanobis < _FAR_OUT))
    ridge = _FAR_RIDGE * (1 + (offset[far] ** 2).sum(axis=1, keepdims=True))
    slope[far] = np.linalg.solve(covariance[far] + ridge * identity, offset[far])

    slope = slope[:, :, 0]
    intercept = 1 - (slope * mean).sum(axis=1)
    return np.column_stack([intercept, slope])


def _nearest_sources(query: Floats, source: Floats, rows: Ints, leave_out: bool) -> Ints:
    """The source nearest to each query. With `leave_out`, query i may not take source rows[i]."""
    if not len(query):
        return rows
    from scipy.spatial import cKDTree

    _, neighbours = cKDTree(source).query(query, k=2)
    # With only one source, the tree numbers the missing second neighbour len(source).
    first, second = np.minimum(neighbours, len(source) - 1).T
    if leave_out:
        return np.where(first == rows, second, first)
    warn(
        "Some points have no usable kernel weight near them, and take the nearest row's value. "
        "Give the working model itself, such as KernelRegressor(), a larger bandwidth or order=2, "
        "and check that the data overlap."
    )
    return np.asarray(first)
