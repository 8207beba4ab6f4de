"""Weighted summaries of one column, and Silverman's rule."""

import numpy as np
from numpy.typing import ArrayLike

from pycausal._types import Floats


def quantiles(x: Floats, weight: Floats, levels: ArrayLike) -> Floats:
    """Weighted quantiles. Equal weights give R's default, type 7."""
    if weight.min() == weight.max():
        return np.asarray(np.quantile(x, np.asarray(levels)))
    order = np.lexsort((weight, x))
    middle = np.cumsum(weight[order]) - weight[order] / 2
    rank = (middle - middle[0]) / (middle[-1] - middle[0])
    return np.asarray(np.interp(np.asarray(levels), rank, x[order]))


def variance(x: Floats, weight: Floats) -> Floats:
    """Weighted variances of the columns. Equal weights give the denominator n - 1."""
    share = weight / weight.sum()
    return np.asarray(share @ (x - share @ x) ** 2 / max(1 - share @ share, 1e-300))


def effective_size(weight: Floats) -> float:
    """Kish's effective sample size."""
    return float(weight.sum() ** 2 / (weight @ weight))


def spread(x: Floats, weight: Floats) -> tuple[float, float]:
    """Return the standard deviation and the interquartile range over 1.34."""
    if x.min() == x.max():
        return 0.0, 0.0
    low, high = quantiles(x, weight, [0.25, 0.75])
    return float(np.sqrt(variance(x, weight))), float(high - low) / 1.34


def silverman(scale: float, n: float, dim: int = 1) -> float:
    """Silverman's rule: R's bw.nrd0 on the line, and the normal reference rule above it."""
    constant = 0.9 if dim == 1 else (4 / (dim + 2)) ** (1 / (dim + 4))
    return float(constant * scale * n ** (-1 / (dim + 4)))
