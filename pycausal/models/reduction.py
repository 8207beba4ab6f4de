"""Sufficient dimension reduction on whitened covariates z. `share` sums to 1."""

from collections.abc import Iterator

import numpy as np

from pycausal._types import Floats
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother, pair_products, unpack, with_intercept
from pycausal.smoothing.search import spaced
from pycausal.smoothing.sums import kernel_sums

_SLICES = 10
_ANCHORS = 250
_MOST_SCORED_ROWS = 3_000


def _leading(matrix: Floats) -> Floats:
    """Eigenvectors, by falling eigenvalue."""
    return np.asarray(np.linalg.eigh(matrix)[1][:, ::-1])


def inverse_regression(method: str, z: Floats, y: Floats, share: Floats) -> Floats:
    """All the directions of SIR, SAVE or directional regression, strongest first."""
    values = np.unique(y)
    count = int(np.clip(len(y) // (5 * z.shape[1]), 2, _SLICES))
    if len(values) > _SLICES:
        values = np.quantile(y, np.arange(1, count + 1) / count, method="inverted_cdf")
    slices = np.searchsorted(values, y)
    identity = np.eye(z.shape[1])
    between, within, second = (np.zeros_like(identity) for _ in range(3))
    for position in np.unique(slices):
        rows = slices == position
        mass = share[rows].sum()
        mean = share[rows] @ z[rows] / mass
        excess = (z[rows].T * share[rows]) @ z[rows] / mass - identity
        spread = excess - np.outer(mean, mean)
        between += mass * np.outer(mean, mean)
        within += mass * spread @ spread
        second += mass * excess @ excess
    directional = second + between @ between + np.trace(between) * between
    return _leading({"sir": between, "save": within, "dr": directional}[method])


def mave(z: Floats, y: Floats, share: Floats, largest: int) -> Iterator[Floats]:
    """Yield the refined MAVE directions of dimension `largest`, then of each lower one.

    It starts from the outer product of gradients (Xia, Tong, Li and Zhu, "An adaptive estimation
    of dimension reduction space"), then alternates local linear fits with least squares for the
    directions.
    """
    n, size = z.shape
    anchors = z[spaced(n, _ANCHORS)]
    values = share[:, None] * pair_products(with_intercept(np.column_stack([z, y])))

    def local(directions: Floats, width: float) -> Floats:
        """The covariance of (z, y) about each anchor."""
        bandwidth = np.full(directions.shape[1], width)
        sums = kernel_sums(anchors @ directions, z @ directions, values, Kernel(), bandwidth)
        moments = unpack(sums / sums[:, :1], size + 2)
        return np.asarray(moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:])

    def slopes(spread: Floats, directions: Floats) -> Floats:
        normal = directions.T @ spread[:, :-1, :-1] @ directions + np.eye(directions.shape[1]) / n
        return np.linalg.solve(normal, (spread[:, :-1, -1] @ directions)[:, :, None])[:, :, 0]

    directions = identity = np.eye(size)
    width = 1.5 * n ** (-1 / (size + 6)) * max(1, np.sqrt(size / 8))
    for _ in range(4):
        gradient = slopes(local(directions, width), identity)
        strength, vectors = np.linalg.eigh(gradient.T @ gradient)
        # The next window is narrow along the directions in which y moves.
        directions = vectors * np.sqrt(np.abs(strength) / max(strength.max(), 1e-300))
        width *= 0.8
    directions = vectors[:, ::-1]
    for dim in range(largest, 0, -1):
        directions = directions[:, :dim]
        for _ in range(15):
            spread = local(directions, 1.2 * n ** (-1 / (dim + 4)))
            slope = slopes(spread, directions)
            outer = (slope[:, :, None] * slope[:, None, :]).reshape(len(slope), -1)
            normal = (outer.T @ spread[:, :-1, :-1].reshape(len(slope), -1)).reshape(
                dim, dim, size, -1
            )
            normal = normal.transpose(0, 2, 1, 3).reshape(dim * size, -1)
            moved = pseudo_inverse(normal) @ (slope.T @ spread[:, :-1, -1]).ravel()
            gradient = slope @ moved.reshape(dim, size)
            before, directions = directions, _leading(gradient.T @ gradient)[:, :dim]
            if np.abs(directions @ directions.T - before @ before.T).max() < 2e-3:
                break
        yield directions


def penalised_error(z: Floats, y: Floats, share: Floats, directions: Floats) -> float:
    """The log leave-one-out error of a local linear fit, plus Schwarz's penalty.

    The penalty counts the directions' free parameters, which leaving out one row does not undo.
    """
    rows = spaced(len(z), _MOST_SCORED_ROWS)
    index, y, share = z[rows] @ directions, y[rows, None], share[rows] / share[rows].sum()
    n, (size, dim) = len(rows), directions.shape
    errors = [share @ (y - share @ y) ** 2 * (1 + 2 / n)]
    for factor in (0.7, 1.2, 2.0, 4.0) if dim else ():
        bandwidth = np.full(dim, factor * n ** (-1 / (dim + 4)))
        errors.append(
            share @ (y - local_smoother(None, index, share, Kernel(), bandwidth, 1, y)[1]) ** 2
        )
    # The floor keeps a noiseless response from rewarding gains at the level of rounding.
    error = float(np.min(errors) + 1e-6 * errors[0][0])
    return float(np.log(error) + dim * (size - dim + 1) * np.log(n) / n)
