"""The direct plug-in bandwidth of Ruppert, Sheather and Wand, for a local linear fit on the line.

See "An effective bandwidth selector for local least squares regression". With the Gaussian kernel,

    h = (σ² (b - a) / (2 √π θ₂₂ n))^(1/5),

where the rows run from a to b, and θ_rs is the mean product of the curve's derivatives r and s.
"""

import numpy as np
from numpy.polynomial import Polynomial

from pycausal._errors import DataError
from pycausal._ext import binning
from pycausal._types import Floats

_TRIM = 0.01  # of the rows at each end
_EDGE = 0.05  # of the range at each end, where the second derivative is not trusted
_MOST_BLOCKS = 5
_ROWS_PER_BLOCK = 20
_NODES = 401


def plug_in_bandwidth(x: Floats, y: Floats) -> float:
    order = np.lexsort((y, x))
    cut = int(_TRIM * len(x))
    x, y = x[order][cut : len(x) - cut], y[order][cut : len(x) - cut]
    if len(np.unique(x)) < _ROWS_PER_BLOCK or not np.ptp(y):
        raise DataError(
            f'bandwidth="rsw" needs {_ROWS_PER_BLOCK} different values, and an outcome that '
            'varies. Use "cv".'
        )
    n, span = len(x), float(np.ptp(x))
    x, y = (x - x[0]) / span, (y - y.mean()) / y.std()
    variance, theta_24 = _blocked_quartics(x, y)
    binned = _Binned(x, y)

    constant = 3 / 8 if theta_24 < 0 else 15 / 16
    pilot = (constant * variance / (np.sqrt(np.pi) * abs(theta_24) * n)) ** (1 / 7)
    second = 2 * binned.weights(pilot, degree=3, power=2) @ binned.total
    is_inner = (binned.nodes >= _EDGE) & (binned.nodes <= 1 - _EDGE)
    theta_22 = (binned.count * second**2)[is_inner].sum() / n

    constant = 4 * (1 / 2 + 2 * np.sqrt(2) - 4 / 3 * np.sqrt(3)) / np.sqrt(2 * np.pi)
    pilot = (constant * variance**2 / (theta_22 * n) ** 2) ** (1 / 9)
    smoother = binned.weights(pilot, degree=1, power=0)
    fitted = smoother @ binned.total
    squares = y @ y - 2 * fitted @ binned.total + binned.count @ fitted**2
    spent = binned.count @ (2 * np.diag(smoother) - smoother**2 @ binned.count)
    variance = max(squares, 1e-12) / (n - spent)
    return span * float(variance / (2 * np.sqrt(np.pi) * theta_22 * n)) ** (1 / 5)


def _blocked_quartics(x: Floats, y: Floats) -> tuple[float, float]:
    """σ² and θ₂₄ from a quartic in each block, with as many blocks as Mallows's C_p chooses."""
    n, squares, products = len(x), [], []
    counts = np.arange(1, min(n // _ROWS_PER_BLOCK, _MOST_BLOCKS) + 1)
    for count in counts:
        starts = np.searchsorted(x, x[n // count * np.arange(1, count)])  # ties stay together
        blocks = [rows for rows in np.split(np.arange(n), starts) if len(rows)]
        fits = [(Polynomial.fit(x[rows], y[rows], 4, full=True)[0], rows) for rows in blocks]
        squares.append(sum(np.sum((y[rows] - fit(x[rows])) ** 2) for fit, rows in fits) + 1e-12)
        products.append(sum(fit.deriv(2)(x[rows]) @ fit.deriv(4)(x[rows]) for fit, rows in fits))
    mallows = np.array(squares) / (squares[-1] / (n - 5 * counts[-1])) + 10 * counts
    best = int(mallows.argmin())
    return float(squares[best] / (n - 5 * counts[best])), float(products[best] or 1e-12) / n


class _Binned:
    """The rows on [0, 1], shared linearly among evenly spaced nodes."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self.nodes = np.linspace(0, 1, _NODES)
        position, shape = x[:, None] * (_NODES - 1), np.array([_NODES], dtype=np.intp)
        self.count, self.total = binning.linear_bin(position, np.c_[np.ones(len(y)), y], shape).T

    def weights(self, bandwidth: float, degree: int, power: int) -> Floats:
        """At each node, the weight on each node's total of the local polynomial's term `power`."""
        u = (self.nodes - self.nodes[:, None]) / bandwidth
        basis, kernel = u[..., None] ** np.arange(degree + 1), np.exp(-u * u / 2)
        moments = (basis.transpose(0, 2, 1) * (kernel * self.count)[:, None]) @ basis
        row = np.linalg.pinv(moments, hermitian=True)[:, power]
        return kernel * np.einsum("gij,gj->gi", basis, row) / bandwidth**power
