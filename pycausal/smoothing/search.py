"""Leave-one-out bandwidth search for kernel regression, one bandwidth per column."""

import numpy as np

from pycausal._types import Floats
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import local_smoother, pair_products, unpack, with_intercept

_MOST_ROWS = 2_000
_MOST_WORK = 6e7
_BLOCK = 64
_NARROWEST, _WIDEST = 0.01, 50.0  # in standard deviations of the column
_RIDGE = 1e-3


def spaced(n: int, most: int) -> Floats:
    """Up to `most` evenly spaced row numbers."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.intp)


def search_bandwidth(x: Floats, y: Floats, weight: Floats, kernel: Kernel, degree: int) -> Floats:
    """Minimise the leave-one-out error by L-BFGS-B on the log bandwidths.

    The search uses the Gaussian kernel, on at most 2,000 rows. Its result is carried to the full
    sample at the rate n^(-1/(4 + d)), and to another kernel by one common factor.
    """
    from scipy.optimize import minimize

    n, dim = x.shape
    scale = x.std(axis=0)
    scale[scale == 0] = 1
    rows = spaced(n, _MOST_ROWS)
    z, y, weight = (x[rows] - x.mean(axis=0)) / scale, y[rows] - y.mean(axis=0), weight[rows]
    if n < 3 or not y.any():
        return np.asarray(scale * _WIDEST)
    criterion = _Criterion(z, y / np.sqrt(np.mean(y**2)), weight / weight.mean(), degree)
    rule = np.log((1.5 if degree else 1.0) * len(z) ** (-1 / (4 + dim)))
    found = minimize(
        criterion,
        np.full(dim, rule),
        jac=True,
        method="L-BFGS-B",
        bounds=[(np.log(_NARROWEST), np.log(_WIDEST))] * dim,
        options={"maxfun": 30, "maxiter": 25, "ftol": 1e-4, "gtol": 1e-4},
    )
    bandwidth = np.exp(found.x)
    if kernel != Kernel():

        def error(factor: float) -> float:
            fitted = local_smoother(None, z, weight, kernel, factor * bandwidth, degree, y)[1]
            return float(weight @ ((y - fitted) ** 2).sum(axis=1))

        bandwidth = bandwidth * min(np.geomspace(0.7, 5, 12), key=error)
    shrink = (len(z) / n) ** (1 / (2 * kernel.order + max(1, int((bandwidth < 3).sum()))))
    return np.asarray(bandwidth * shrink * scale)


class _Criterion:
    """The log leave-one-out error and its exact gradient in the log bandwidths.

    The fit at i is sum_j K_ij g_ij y_j, and its derivative in log h_d is
    sum_j K_ij g_ij (y_j - local fit at j) (z_id - z_jd)² / h_d².
    """

    def __init__(self, z: Floats, y: Floats, weight: Floats, degree: int) -> None:
        self.z, self.y, self.weight = z, y, weight
        self.basis = with_intercept(z)[:, : None if degree else 1]
        self.crossed = (self.basis[:, :, None] * y[:, None, :]).reshape(len(z), -1)
        self.values = weight[:, None] * np.hstack([pair_products(self.basis), self.crossed])
        self.powers = weight[:, None] * np.hstack([with_intercept(z), z**2])
        work = len(z) * (self.values.shape[1] + 30)
        self.scored = spaced(len(z), max(300, min(1000, int(_MOST_WORK / work))))

    def __call__(self, log_bandwidth: Floats) -> tuple[float, Floats]:
        bandwidth = np.exp(log_bandwidth)
        dim, size = self.z.shape[1], self.basis.shape[1]
        u = self.z / bandwidth
        left, right = with_intercept(u), np.column_stack([-(u**2).sum(axis=1) / 2, u])
        ridge = np.diag(np.r_[0, _RIDGE * np.minimum(bandwidth, 1) ** 2][:size])
        error, gradient = 1e-12, np.zeros(dim)
        for start in range(0, len(self.scored), _BLOCK):
            rows = self.scored[start : start + _BLOCK]
            kernel = left[rows] @ right.T
            kernel[np.arange(len(rows)), rows] = -np.inf
            kernel -= kernel.max(axis=1, keepdims=True)
            np.exp(np.maximum(kernel, -300, out=kernel), out=kernel)
            sums = kernel @ self.values
            moments = unpack(sums[:, : -self.crossed.shape[1]], size)
            totals = sums[:, -self.crossed.shape[1] :].reshape(len(rows), size, -1)
            solved = np.linalg.solve(
                moments + moments[:, :1, :1] * ridge,
                np.concatenate([self.basis[rows, :, None], totals], axis=2),
            )
            equivalent, local = solved[:, :, 0], solved[:, :, 1:]
            miss = self.y[rows] - np.einsum("ib,ibc->ic", self.basis[rows], local)
            error += self.weight[rows] @ (miss**2).sum(axis=1)
            miss *= self.weight[rows, None]
            pulled = np.einsum("ibc,ic->ib", local, miss)
            share = np.hstack([miss, -pulled]) @ np.hstack([self.y, self.basis]).T
            share *= equivalent @ self.basis.T
            kernel *= share - ((equivalent * pulled) @ np.diag(ridge))[:, None]
            plain, first, second = np.split(kernel @ self.powers, [1, 1 + dim], axis=1)
            at = self.z[rows]
            gradient -= 2 * (plain * at**2 - 2 * first * at + second).sum(axis=0) / bandwidth**2
            shrunk = (equivalent * pulled * moments[:, :1, 0]).sum(axis=0) * np.diag(ridge)
            gradient[: size - 1] += 4 * shrunk[1:] * (bandwidth < 1)[: size - 1]
        return float(np.log(error)), gradient / error
