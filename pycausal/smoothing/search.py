"""Leave-one-out bandwidth search for kernel regression, one bandwidth per column.

The search works on standardised columns, so its bandwidths are in standard deviations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.order import order_of
from pycausal.smoothing.regression import (
    local_basis,
    local_smoother,
    normal_equations,
    pair_products,
    row_products,
    with_intercept,
)

# The cost grows with the pairs of rows, so the search fits from no more rows than this.
_MOST_ROWS = 2_000
# Of those, it predicts as many as _MOST_WORK operations allow, within these bounds.
_FEWEST_SCORED = 300
_MOST_SCORED = 1_000
_MOST_WORK = 6e7
# Operations counted for a pair of rows, beside one for each column that is summed.
_WORK_PER_PAIR = 30
# Rows predicted at a time, which bounds the size of the kernel matrix.
_BLOCK = 64

# Bounds on a bandwidth. At the widest, the kernel is flat across the column.
_NARROWEST = 0.01
_WIDEST = 50.0
# A column with a bandwidth this wide is hardly smoothed over, and is not counted as a dimension.
_FLAT_FROM = 3
# A local line starts from this multiple of n^(-1/(4 + d)), and a local constant from that itself.
_LINEAR_START = 1.5
# The ratio of the bandwidths on two rungs of a ladder. A dip in the error is about this wide: a
# Gaussian kernel that passes 80% of a wave passes 13% of it at three times the bandwidth.
_RUNG = 3.0
# Copying the nearest row errs by twice the noise's variance. So a rung with more than twice the
# best error has run out of neighbours, or has smoothed the signal away, and the ladder ends there.
_EXHAUSTED = 2.0
# Multiples of the Gaussian's bandwidths that are tried for another kernel.
_KERNEL_FACTORS = np.geomspace(0.7, 5, 12)
# The slopes' ridge, relative to the window's weight. It keeps thin windows solvable.
_RIDGE = 1e-3
# A floor on the log of the kernel, which keeps subnormal numbers out of the sums.
_LEAST_LOG_KERNEL = -300
# Added to the error, so that an exact fit has a finite log.
_LEAST_ERROR = 1e-12


def spaced(n: int, most: int) -> Ints:
    """Up to `most` evenly spaced row numbers."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.intp)


def lexical_order(keys: Sequence[Floats]) -> Ints:
    """NumPy's `lexsort`. If the last key has no ties it decides alone, many times faster."""
    order = order_of(keys[-1])
    if np.diff(keys[-1][order]).all():
        return order
    return np.lexsort(keys)


def search_bandwidth(x: Floats, y: Floats, weight: Floats, kernel: Kernel, degree: int) -> Floats:
    """Minimise the leave-one-out error over the bandwidths.

    The search uses the Gaussian kernel, on at most 2,000 rows. Its result is carried to another
    kernel by one common factor, and to the full sample at the rate n^(-1/(2 order + d)).
    """
    n = len(x)
    scale = x.std(axis=0)
    scale[scale == 0] = 1
    rows = spaced(n, _MOST_ROWS)
    z = (x[rows] - x.mean(axis=0)) / scale
    y = y[rows] - y.mean(axis=0)
    weight = weight[rows]
    if n < 3 or not y.any():
        return np.asarray(scale * _WIDEST)

    bandwidth = _gaussian_bandwidth(z, y, weight, degree)
    if kernel != Kernel("gaussian", order=2):
        bandwidth = bandwidth * _kernel_factor(z, y, weight, kernel, bandwidth, degree)
    smoothed_dim = max(1, int((bandwidth < _FLAT_FROM).sum()))
    to_full_sample = (len(z) / n) ** (1 / (2 * kernel.order + smoothed_dim))
    return np.asarray(bandwidth * to_full_sample * scale)


def _gaussian_bandwidth(z: Floats, y: Floats, weight: Floats, degree: int) -> Floats:
    """Descend from the bandwidth of the usual rate, then move to any better minimum in sight.

    The error has a minimum for each scale of the signal, and a descent sees only the nearest.
    """
    n, dim = z.shape
    start = n ** (-1 / (4 + dim))
    if degree > 0:
        start *= _LINEAR_START
    criterion = _Criterion(z, y / np.sqrt(np.mean(y**2)), weight / weight.mean(), degree)
    best = _descend(criterion, np.full(dim, start))
    # A move may uncover the detail of one column only, so there can be a move for each.
    for _ in range(dim):
        lowest = min([best, *_look_around(criterion, best)], key=lambda trial: trial.error)
        if lowest is best:
            break
        rival = _descend(criterion, lowest.bandwidth)
        if not _is_clearly_better(rival, best):
            break
        best = rival
    return best.bandwidth


@dataclass(frozen=True)
class _Trial:
    """A bandwidth for each column, and how well they predict the scored rows."""

    bandwidth: Floats
    residual: Floats
    losses: Floats  # each row's weight times its squared residual

    @property
    def error(self) -> float:
        return float(self.losses.sum())


def _descend(criterion: "_Criterion", start: Floats) -> _Trial:
    """The local minimum that L-BFGS-B reaches from `start`, on the log bandwidths."""
    from scipy.optimize import minimize

    found = minimize(
        criterion,
        np.log(start),
        jac=True,
        method="L-BFGS-B",
        bounds=[(np.log(_NARROWEST), np.log(_WIDEST))] * len(start),
        options={"maxfun": 30, "maxiter": 25, "ftol": 1e-4, "gtol": 1e-4},
    )
    return criterion.trial(np.exp(found.x))


def _look_around(criterion: "_Criterion", best: _Trial) -> Iterator[_Trial]:
    """Narrow all the columns together, then widen them, then narrow any rough one alone."""
    columns = np.arange(len(best.bandwidth))
    yield from _ladder(criterion, best, columns, 1 / _RUNG)
    yield from _ladder(criterion, best, columns, _RUNG)
    if len(columns) == 1:
        return
    roughness = _roughness(criterion.z[criterion.scored], best.residual)
    # By chance alone, the largest of d standard normals is seldom above √(2 log d).
    if roughness.max() > np.sqrt(2 * np.log(len(columns))):
        yield from _ladder(criterion, best, columns[[roughness.argmax()]], 1 / _RUNG)


def _ladder(criterion: "_Criterion", best: _Trial, moved: Ints, ratio: float) -> Iterator[_Trial]:
    """Multiply the bandwidths of the `moved` columns by `ratio`, again and again."""
    rung = best
    while rung.error <= _EXHAUSTED * best.error:
        # Every flat bandwidth gives much the same fit, so they all count as one rung.
        present = np.minimum(rung.bandwidth[moved], _FLAT_FROM)
        following = np.clip(ratio * present, _NARROWEST, _FLAT_FROM)
        if np.allclose(following, present):
            return
        bandwidth = rung.bandwidth.copy()
        bandwidth[moved] = following
        rung = criterion.trial(bandwidth)
        yield rung


def _roughness(z: Floats, residual: Floats) -> Floats:
    """For each column, a z-score of how alike the residuals of neighbouring rows are.

    It is large if the fit has smoothed away some detail in that column. It costs only a sort,
    where a ladder for every column would cost more than the descent.
    """
    # The rows come sorted, so ties are shuffled. Otherwise a dummy would pass for the first column.
    shuffled = np.random.default_rng(0).permutation(len(z))
    scores = []
    for column in z[shuffled].T:
        in_order = residual[shuffled[np.argsort(column, kind="stable")]]
        products = (in_order[1:] * in_order[:-1]).sum(axis=1)
        scores.append(products.sum() / np.sqrt(products @ products + _LEAST_ERROR))
    return np.array(scores)


def _is_clearly_better(rival: _Trial, best: _Trial) -> bool:
    """Is the gain more than its standard error?

    Noise alone makes shallow minima at narrow bandwidths, and those predict new rows worse.
    """
    gains = best.losses - rival.losses
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


def _kernel_factor(
    z: Floats, y: Floats, weight: Floats, kernel: Kernel, bandwidth: Floats, degree: int
) -> float:
    """The multiple of `bandwidth` at which this kernel has the least leave-one-out error."""

    def error(factor: float) -> float:
        _, fitted = local_smoother(None, z, weight, kernel, factor * bandwidth, degree, y)
        return float(weight @ ((y - fitted) ** 2).sum(axis=1))

    return float(min(_KERNEL_FACTORS, key=error))


@dataclass(frozen=True)
class _HeldOutFits:
    """For each row i of a block, the local fit about i from all the other rows."""

    rows: Ints
    mass: Floats  # the window's weight, as a column
    equivalent: Floats  # (M + mass R)⁻¹ b_i
    coefficients: Floats  # (M + mass R)⁻¹ T: rows by terms by responses
    residual: Floats  # y_i less its fit


class _Criterion:
    """The log leave-one-out error and its exact gradient in the log bandwidths.

    The error is Σ_i w_i |y_i - fit_i|². With M and T the moments and totals about row i, and R the
    diagonal ridge, fit_i = b_i' (M + mass R)⁻¹ T.
    """

    def __init__(self, z: Floats, y: Floats, weight: Floats, degree: int) -> None:
        self.z = z
        self.y = y
        self.weight = weight
        self.basis = local_basis(z, degree)
        products = np.hstack([pair_products(self.basis), row_products(self.basis, y)])
        self.summands = weight[:, None] * products
        self.powers = weight[:, None] * np.hstack([with_intercept(z), z**2])
        work_per_row = len(z) * (self.summands.shape[1] + _WORK_PER_PAIR)
        affordable = int(_MOST_WORK / work_per_row)
        self.scored = spaced(len(z), max(_FEWEST_SCORED, min(_MOST_SCORED, affordable)))

    def __call__(self, log_bandwidth: Floats) -> tuple[float, Floats]:
        bandwidth = np.exp(log_bandwidth)
        ridge = self._ridge(bandwidth)
        error = _LEAST_ERROR
        gradient = np.zeros(len(bandwidth))
        for rows, kernel in self._kernels(bandwidth):
            fits = self._fit(rows, kernel, ridge)
            error += self.weight[rows] @ (fits.residual**2).sum(axis=1)
            through_kernel, through_ridge = self._gradient(fits, kernel, ridge, bandwidth)
            gradient += through_kernel
            gradient[: len(through_ridge)] += through_ridge
        return float(np.log(error)), gradient / error

    def trial(self, bandwidth: Floats) -> _Trial:
        """The error row by row, without the cost of its gradient."""
        ridge = self._ridge(bandwidth)
        residual = np.vstack(
            [self._fit(rows, kernel, ridge).residual for rows, kernel in self._kernels(bandwidth)]
        )
        losses = self.weight[self.scored] * (residual**2).sum(axis=1)
        return _Trial(bandwidth=bandwidth, residual=residual, losses=losses)

    def _ridge(self, bandwidth: Floats) -> Floats:
        slopes = self.basis.shape[1] - 1
        ridge = np.zeros(1 + slopes)  # the intercept has none
        ridge[1:] = _RIDGE * np.minimum(bandwidth[:slopes], 1) ** 2
        return ridge

    def _kernels(self, bandwidth: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Each block of the scored rows, and its kernel against all the rows."""
        # The log kernel is -|u_i - u_j|² / 2. Less a term in i alone, that is left[i] @ right[j].
        u = self.z / bandwidth
        left = with_intercept(u)
        right = np.column_stack([-(u**2).sum(axis=1) / 2, u])
        for start in range(0, len(self.scored), _BLOCK):
            rows = self.scored[start : start + _BLOCK]
            yield rows, _leave_one_out_kernel(left[rows] @ right.T, rows)

    def _fit(self, rows: Ints, kernel: Floats, ridge: Floats) -> _HeldOutFits:
        at = self.basis[rows]
        moments, totals = normal_equations(kernel @ self.summands, at.shape[1])
        mass = moments[:, 0, :1]
        solved = np.linalg.solve(
            moments + mass[:, :, None] * np.diag(ridge),
            np.concatenate([at[:, :, None], totals], axis=2),
        )
        coefficients = solved[:, :, 1:]
        return _HeldOutFits(
            rows=rows,
            mass=mass,
            equivalent=solved[:, :, 0],
            coefficients=coefficients,
            residual=self.y[rows] - np.einsum("ib,ibc->ic", at, coefficients),
        )

    def _gradient(
        self, fits: _HeldOutFits, kernel: Floats, ridge: Floats, bandwidth: Floats
    ) -> tuple[Floats, Floats]:
        """The gradient of a block's error: its parts through the kernel and through the ridge.

        With e = `equivalent` and β = `coefficients`, the derivative of fit_i in log h_d is

            Σ_j w_j K_ij (z_id - z_jd)² / h_d² * [e'b_j (y_j - β'b_j) - e'Rβ]  -  mass e' dR β,

        where dR is 2 R in slope d alone while h_d < 1, and 0 above. The error's derivative is
        that times -2 w_i residual_i. `kernel` is overwritten, to spare a copy.
        """
        weighted_residual = fits.residual * self.weight[fits.rows, None]
        # From here on, y and β are summed over the responses, against the weighted residual.
        beta = np.einsum("ibc,ic->ib", fits.coefficients, weighted_residual)
        e_times_beta = fits.equivalent * beta
        bracket = np.hstack([weighted_residual, -beta]) @ np.hstack([self.y, self.basis]).T
        bracket *= fits.equivalent @ self.basis.T
        bracket -= (e_times_beta @ ridge)[:, None]
        kernel *= bracket
        through_kernel = -2 * self._squared_distances(fits.rows, kernel) / bandwidth**2

        shrinkage = (e_times_beta * fits.mass).sum(axis=0) * ridge
        slopes = len(ridge) - 1
        through_ridge = np.where(bandwidth[:slopes] < 1, 4 * shrinkage[1:], 0)
        return through_kernel, through_ridge

    def _squared_distances(self, rows: Ints, pair_weight: Floats) -> Floats:
        """Σ_ij pair_weight_ij w_j (z_id - z_jd)² for each column d, with the square expanded."""
        at = self.z[rows]
        sum_1, sum_z, sum_zz = np.split(pair_weight @ self.powers, [1, 1 + at.shape[1]], axis=1)
        return np.asarray((sum_1 * at**2 - 2 * sum_z * at + sum_zz).sum(axis=0))


def _leave_one_out_kernel(log_kernel: Floats, rows: Ints) -> Floats:
    """Turn the log kernel into the kernel, in place, with each row's own weight taken away.

    Each row is scaled to a maximum of 1. That leaves its fit alone, and no window is empty.
    """
    log_kernel[np.arange(len(rows)), rows] = -np.inf
    log_kernel -= log_kernel.max(axis=1, keepdims=True)
    np.maximum(log_kernel, _LEAST_LOG_KERNEL, out=log_kernel)
    return np.exp(log_kernel, out=log_kernel)
