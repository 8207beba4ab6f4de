"""Designs that the studies and the quick tests share, beyond those in `datasets.simulate`."""

import numpy as np
import pandas as pd
from scipy import special, stats

from pycausal.datasets._arms import mixture_distance

FORMULA = "y ~ a | x1 + x2"


def shift_distance(shift, bandwidth):
    return mixture_distance([(1, shift, 1)], [(1, 0, 1)], bandwidth)


def clustered(n, seed, shift=1.0, size=10):
    """Y(0) is standard normal. Members of a cluster share half its noise, x1 and the arm."""
    rng = np.random.default_rng(seed)
    group = np.arange(n) // size
    x1, shared, draw = rng.normal(size=(3, group.max() + 1))[:, group]
    x2, noise = rng.normal(size=(2, n))
    a = (stats.norm.cdf(draw) < special.expit(0.5 * x1)).astype(int)
    y = 0.4 * x1 + 0.3 * x2 + np.sqrt(0.75 / 2) * (shared + noise) + shift * a
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2, "group": group})


def surveyed(n, seed, shift=1.0):
    """Rows are sampled by their arm and outcome, so that an unweighted fit is biased."""
    population = clustered(4 * n, seed, shift, size=1)
    chance = 0.15 + 0.7 * special.expit(1.5 * population.y * (2 * population.a - 1))
    sampled = np.random.default_rng([seed, 1]).random(4 * n) < chance
    return population.assign(weight=1 / chance)[sampled].head(n)


def nonlinear(n, seed, shift=1.0):
    """Y(0) is standard normal, and is confounded through |x1|, which no linear model sees."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.uniform(-1, 1, (2, n))
    hidden = stats.norm.ppf(np.abs(x1))
    a = (rng.random(n) < special.expit(2.4 * np.abs(x1) - 1.2 + 0.3 * x2)).astype(int)
    y = 0.7 * hidden + np.sqrt(0.51) * rng.normal(size=n) + shift * a
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2})


def vector(n, seed, dim, shift=0.0, correlation=0.0):
    """Standard normal outcomes. Treatment shifts the first, or correlates the first two."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    a = (rng.random(n) < special.expit(x @ [0.5, -0.4])).astype(int)
    y = rng.normal(size=(n, dim))
    y[:, :2] = 0.5 * x + np.sqrt(0.75) * y[:, :2]
    mixed = correlation * y[:, 0] + np.sqrt(1 - correlation**2) * y[:, 1]
    y[:, 0], y[:, 1] = y[:, 0] + shift * a, np.where(a, mixed, y[:, 1])
    outcomes = {f"y{j + 1}": column for j, column in enumerate(y.T)}
    frame = pd.DataFrame({**outcomes, "a": a, "x1": x[:, 0], "x2": x[:, 1]})
    return frame, f"{' + '.join(outcomes)} ~ a | x1 + x2"


def vector_distance(bandwidth, shift=0.0, correlation=0.0):
    """The distance between the smoothed laws of `vector`, by quadrature on a grid."""
    from scipy.signal import fftconvolve

    dim, step = len(bandwidth), 0.1 if len(bandwidth) == 2 else 0.2
    points = np.stack(np.meshgrid(*[np.arange(-6, 6.01, step)] * dim, indexing="ij"), axis=-1)
    spread = np.eye(dim)
    spread[0, 1] = spread[1, 0] = correlation
    treated = stats.multivariate_normal(np.eye(dim)[0] * shift, spread).pdf(points)
    gap = treated - stats.multivariate_normal(np.zeros(dim)).pdf(points)
    kernel = np.maximum(1 - ((points / bandwidth) ** 2).sum(axis=-1) / (dim + 6), 0) ** 2
    return np.abs(fftconvolve(gap, kernel / kernel.sum(), "same")).sum() * step**dim


def smoothed_normal(y, mean, bandwidth):
    """The density of a unit normal after the biweight kernel."""
    u, weight = special.roots_legendre(40)
    kernel = weight * (1 - u**2) ** 2 * 15 / 16
    return stats.norm.pdf(np.asarray(y)[:, None] - mean - u * np.sqrt(7) * bandwidth) @ kernel
