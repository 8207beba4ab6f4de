"""Sufficient dimension reduction on whitened covariates z. `share` sums to 1.

A set of directions is a matrix B with one column for each, and the reduced covariates are B'z.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother, pair_products, unpack, with_intercept
from pycausal.smoothing.search import spaced
from pycausal.smoothing.sums import kernel_sums

# Inverse regression cuts y into at most this many slices, and into fewer (but at least 2) where a
# slice would have less than `_SLICE_ROWS_PER_COVARIATE` rows for each covariate.
_MOST_SLICES = 10
_SLICE_ROWS_PER_COVARIATE = 5

# MAVE fits locally about this many rows, not about all, so that its cost is linear in n.
_ANCHORS = 250
# Its start takes this many rounds, each with a bandwidth of this multiple of the one before.
_START_ROUNDS = 4
_START_NARROWING = 0.8
# Its refinement uses this multiple of n^(-1/(d + 4)) as the bandwidth, and stops once no entry of
# the projection BB' moves by `_SETTLED`.
_REFINEMENT_BANDWIDTH = 1.2
_MOST_REFINEMENTS = 15
_SETTLED = 2e-3

# A dimension is scored on at most this many rows, since leaving each out compares all pairs.
_MOST_SCORED_ROWS = 3_000
# It is scored at the best of these multiples of n^(-1/(d + 4)).
_SCORED_BANDWIDTHS = (0.7, 1.2, 2.0, 4.0)
# This share of the mean's error is added to every error, so that a noiseless response does not
# reward gains at the level of rounding.
_ERROR_FLOOR = 1e-6


def _leading(matrix: Floats) -> Floats:
    """Eigenvectors, by falling eigenvalue."""
    _, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors[:, ::-1])


def _bandwidth_rate(n: int, dim: int) -> float:
    """n^(-1/(d + 4)), the rate of the best bandwidth for a regression in d dimensions."""
    return n ** (-1 / (dim + 4))


@dataclass(frozen=True)
class _Slice:
    """The moments of z over the rows whose y is in one slice."""

    mass: float  # p, the slice's share of the rows
    mean: Floats  # m = E[z | slice]
    excess: Floats  # E[zz' | slice] - I


def inverse_regression(method: str, z: Floats, y: Floats, share: Floats) -> Floats:
    """All the directions of SIR, SAVE or directional regression, strongest first."""
    candidate_matrix = {"sir": _sir_matrix, "save": _save_matrix, "dr": _directional_matrix}[method]
    codes = _slice_codes(y, covariates=z.shape[1])
    slices = []
    for code in np.unique(codes):
        rows = codes == code
        slices.append(_slice_moments(z[rows], share[rows]))
    return _leading(candidate_matrix(slices))


def _slice_codes(y: Floats, covariates: int) -> Ints:
    """Each row's slice: one for each value if y has few, or else between quantiles of y."""
    upper_ends = np.unique(y)
    if len(upper_ends) > _MOST_SLICES:
        affordable = len(y) // (_SLICE_ROWS_PER_COVARIATE * covariates)
        count = int(np.clip(affordable, 2, _MOST_SLICES))
        upper_ends = np.quantile(y, np.arange(1, count + 1) / count, method="inverted_cdf")
    return np.searchsorted(upper_ends, y)


def _slice_moments(z: Floats, share: Floats) -> _Slice:
    mass = share.sum()
    return _Slice(
        mass=mass,
        mean=share @ z / mass,
        excess=(z.T * share) @ z / mass - np.eye(z.shape[1]),
    )


def _sir_matrix(slices: list[_Slice]) -> Floats:
    """Sliced inverse regression: Σ p m m', the variance of the slices' means."""
    return np.asarray(sum(each.mass * np.outer(each.mean, each.mean) for each in slices))


def _save_matrix(slices: list[_Slice]) -> Floats:
    """Sliced average variance estimation: Σ p (Var(z | slice) - I)²."""
    matrix = np.zeros_like(slices[0].excess)
    for each in slices:
        excess_variance = each.excess - np.outer(each.mean, each.mean)
        matrix += each.mass * excess_variance @ excess_variance
    return matrix


def _directional_matrix(slices: list[_Slice]) -> Floats:
    """Directional regression: Σ p (E[zz' | slice] - I)² + M² + tr(M) M, with M the SIR matrix."""
    second_moments = sum(each.mass * each.excess @ each.excess for each in slices)
    between = _sir_matrix(slices)
    return second_moments + between @ between + np.trace(between) * between


@dataclass(frozen=True)
class _LocalCovariances:
    """Kernel-weighted covariances about each anchor."""

    zz: Floats  # Var(z), anchors by covariates by covariates
    zy: Floats  # Cov(z, y), anchors by covariates


@dataclass(frozen=True)
class _LocalFits:
    """Local linear regressions of y about a few rows, the anchors."""

    z: Floats
    anchors: Floats
    products: Floats  # each row's share times the products of pairs from (1, z, y)

    @classmethod
    def of(cls, z: Floats, y: Floats, share: Floats) -> Self:
        return cls(
            z=z,
            anchors=z[spaced(len(z), _ANCHORS)],
            products=share[:, None] * pair_products(with_intercept(np.column_stack([z, y]))),
        )

    def covariances(self, directions: Floats, bandwidth: float) -> _LocalCovariances:
        """The covariances under a Gaussian kernel on the reduced covariates B'z."""
        size, dim = directions.shape
        sums = kernel_sums(
            self.anchors @ directions,
            self.z @ directions,
            self.products,
            Kernel(),
            np.full(dim, bandwidth),
        )
        mass = sums[:, :1]
        moments = unpack(sums / mass, size + 2)  # of (1, z, y)
        means = moments[:, 0, 1:]
        covariance = moments[:, 1:, 1:] - means[:, :, None] * means[:, None, :]  # of (z, y)
        return _LocalCovariances(zz=covariance[:, :size, :size], zy=covariance[:, :size, size])

    def slopes(self, local: _LocalCovariances, directions: Floats) -> Floats:
        """Each anchor's slope of y on B'z: b = (B' Var(z) B + I/n)⁻¹ B' Cov(z, y).

        The ridge I/n keeps a window with too few rows from being singular.
        """
        ridge = np.eye(directions.shape[1]) / len(self.z)
        variance = directions.T @ local.zz @ directions + ridge
        covariance = local.zy @ directions
        return np.linalg.solve(variance, covariance[:, :, None])[:, :, 0]


def mave(z: Floats, y: Floats, share: Floats, largest: int) -> Iterator[Floats]:
    """Yield the refined MAVE directions of dimension `largest`, then of each lower one.

    It starts from the outer product of gradients (Xia, Tong, Li and Zhu, "An adaptive estimation
    of dimension reduction space"), then alternates local linear fits with least squares for the
    directions.
    """
    fits = _LocalFits.of(z, y, share)
    directions = _outer_product_of_gradients(fits)
    for dim in range(largest, 0, -1):
        directions = _refined(fits, directions[:, :dim])
        yield directions


def _outer_product_of_gradients(fits: _LocalFits) -> Floats:
    """The eigenvectors of Σ g g', strongest first, where g is an anchor's slope of y on all z."""
    n, size = fits.z.shape
    identity = np.eye(size)
    window_axes = identity
    # The first window is round, and beyond 8 covariates it widens as distances between rows do.
    bandwidth = 1.5 * n ** (-1 / (size + 6)) * max(1, np.sqrt(size / 8))
    for _ in range(_START_ROUNDS):
        gradients = fits.slopes(fits.covariances(window_axes, bandwidth), identity)
        strength, vectors = np.linalg.eigh(gradients.T @ gradients)
        # The next window is narrow along the directions in which y moves.
        window_axes = vectors * np.sqrt(np.abs(strength) / max(strength.max(), 1e-300))
        bandwidth *= _START_NARROWING
    return vectors[:, ::-1]


def _refined(fits: _LocalFits, directions: Floats) -> Floats:
    """Fit the slopes given the directions, and the directions given the slopes, until settled."""
    dim = directions.shape[1]
    bandwidth = _REFINEMENT_BANDWIDTH * _bandwidth_rate(len(fits.z), dim)
    for _ in range(_MOST_REFINEMENTS):
        before = directions
        local = fits.covariances(before, bandwidth)
        slopes = fits.slopes(local, before)
        gradients = slopes @ _least_squares_directions(local, slopes).T
        # The same span, but orthonormal and strongest first, so that the weakest can be dropped.
        directions = _leading(gradients.T @ gradients)[:, :dim]
        if np.abs(directions @ directions.T - before @ before.T).max() < _SETTLED:
            break
    return directions


def _least_squares_directions(local: _LocalCovariances, slopes: Floats) -> Floats:
    """The B that minimises the sum over anchors of the local variance of y - b'B'z.

    Its normal equations are Σ (b b' ⊗ Var(z)) vec(B) = Σ b ⊗ Cov(z, y).
    """
    anchors, dim = slopes.shape
    size = local.zy.shape[1]
    # One matrix product sums over the anchors, so no anchor's Kronecker product is formed.
    slope_products = (slopes[:, :, None] * slopes[:, None, :]).reshape(anchors, -1)
    blocks = (slope_products.T @ local.zz.reshape(anchors, -1)).reshape(dim, dim, size, size)
    normal_matrix = blocks.transpose(0, 2, 1, 3).reshape(dim * size, dim * size)
    right_side = (slopes.T @ local.zy).ravel()
    return (pseudo_inverse(normal_matrix) @ right_side).reshape(dim, size).T


def penalised_error(z: Floats, y: Floats, share: Floats, directions: Floats) -> float:
    """The log leave-one-out error of a local linear fit, plus Schwarz's penalty.

    For d directions among p covariates the penalty is d (p - d + 1) log(n) / n. It counts the
    directions' free parameters, which leaving out one row does not undo.
    """
    rows = spaced(len(z), _MOST_SCORED_ROWS)
    n = len(rows)
    size, dim = directions.shape
    index = z[rows] @ directions
    response = y[rows, None]
    weight = share[rows] / share[rows].sum()

    error_of_mean = _error_of_mean(response, weight)
    errors = [error_of_mean]
    if dim > 0:
        for factor in _SCORED_BANDWIDTHS:
            bandwidth = np.full(dim, factor * _bandwidth_rate(n, dim))
            errors.append(_error_of_local_fit(index, response, weight, bandwidth))
    error = np.min(errors) + _ERROR_FLOOR * error_of_mean
    penalty = dim * (size - dim + 1) * np.log(n) / n
    return float(np.log(error) + penalty)


def _error_of_mean(response: Floats, share: Floats) -> float:
    """The leave-one-out squared error of the mean, to first order: Var(y) (1 + 2/n)."""
    variance = share @ (response - share @ response) ** 2
    return variance.item() * (1 + 2 / len(response))


def _error_of_local_fit(index: Floats, response: Floats, share: Floats, bandwidth: Floats) -> float:
    """The leave-one-out squared error of a local linear fit."""
    degree = 1
    _, held_out = local_smoother(None, index, share, Kernel(), bandwidth, degree, response)
    return (share @ (response - held_out) ** 2).item()
