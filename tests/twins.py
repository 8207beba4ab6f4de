"""NumPy twins of the compiled kernels, and slow direct formulas for the estimators."""

import numpy as np
import statsmodels.api as sm
from scipy.special import softmax


def kernel_matrix(query, source, power, polynomial):
    u2 = (query[:, None] - source[None]) ** 2
    base = np.maximum(1 - u2, 0) ** power if power else np.exp(-u2 / 2)
    return (base * np.polyval(polynomial[::-1], u2)).prod(axis=2)


def linear_bin(position, weight, shape):
    total = np.zeros((*shape, weight.shape[1]))
    for at, values in zip(position, weight, strict=True):
        below = np.floor(at).astype(int)
        for corner in np.ndindex(*[2] * len(shape)):
            total[tuple((below + corner) % shape)] += (
                np.prod(1 - np.abs(at - below - corner)) * values
            )
    return total.reshape(-1, weight.shape[1])


def balancing_rows(beta, design, basis, arm, focal):
    """Each row's moments in equation 5."""
    chance = softmax(np.column_stack([np.zeros(len(arm)), design @ beta.T]), axis=1)
    top, target = (1, 1) if focal < 0 else (chance[:, [focal]], (arm == focal)[:, None])
    gap = (arm[:, None] == np.arange(chance.shape[1])) * top / chance - target
    return (gap[:, :, None] * basis[:, None, :]).reshape(len(arm), -1)


def gradient(function, point, step=1e-6):
    moves = np.eye(point.size).reshape(-1, *point.shape) * step
    return np.stack(
        [(function(point + m) - function(point - m)) / (2 * step) for m in moves], axis=-1
    )


def biweight(u, bandwidth):
    width = np.sqrt(7) * bandwidth
    return 15 / 16 * np.maximum(1 - (u / width) ** 2, 0) ** 2 / width


def radial_biweight(u, bandwidth):
    dim = u.shape[-1]
    radius = np.sqrt(dim + 6) * np.asarray(bandwidth)
    mass = {2: np.pi / 3, 3: 32 * np.pi / 105}[dim] * radius.prod()
    return np.maximum(1 - ((u / radius) ** 2).sum(axis=-1), 0) ** 2 / mass


def working_models(data, outcome="y", columns=("x", "z")):
    """Each arm's inverse probability weights and least-squares predictions."""
    x = sm.add_constant(data[list(columns)].to_numpy())
    chance, a, y = (
        sm.Logit(data.a, x).fit(disp=0).predict(),
        data.a.to_numpy(),
        data[outcome].to_numpy(),
    )
    fits = [x @ np.linalg.lstsq(x[a == k], y[a == k])[0] for k in (0, 1)]
    return [(1 - a) / (1 - chance), a / chance], fits


def densities(data, grid, kernel, adjustment, outcome="y"):
    """Equation 5 with a location model, with no binning. `kernel` takes differences."""
    (weights, fits), y, found = working_models(data, outcome), data[outcome].to_numpy(), []
    for arm, (w, m) in enumerate(zip(weights, fits, strict=True)):
        own = (data.a == arm).to_numpy()
        w = own * 1.0 if adjustment == "rct" else w
        density = kernel(grid[:, None] - y) @ w / (len(y) if adjustment == "dr" else w.sum())
        if adjustment == "dr":
            for residual in (y - m)[own]:
                density += kernel(grid[:, None] - m - residual) @ (1 - w) / len(y) / own.sum()
        found.append(density)
    return found


def local_polynomial(x, y, weight, points, bandwidth, degree, extra=None):
    values = []
    for point in points:
        root = np.sqrt(weight * np.exp(-(((x - point) / bandwidth) ** 2) / 2))
        basis = np.vander(x - point, degree + 1, increasing=True)
        basis = basis if extra is None else np.hstack([basis, extra])
        values.append(np.linalg.lstsq(basis * root[:, None], y * root)[0][0])
    return np.array(values)


def chebyshev_products(u, degree, slope_in):
    def factor(score, order):
        return np.polynomial.Chebyshev.basis(order).deriv(int(score == slope_in))(u[score])

    return np.array([np.prod([factor(*each) for each in enumerate(term)], 0) for term in degree])


def bound(values, centre, scale):
    z = (values - centre) / scale
    return z / np.sqrt(z * z + 1)


def weighted_cross(left, weight, right):
    return np.einsum("ij,i,ik->jk", left, weight, right)
