"""Where the score detector puts its kernels, and how wide they are."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.inference.matrices import Matrix
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.search import lexical_order, spaced
from pycausal.targets.change import covariates

# The first so many columns each get two kernels of their own, at these quantiles, with this
# bandwidth in standard deviations.
_MOST_SINGLE_COLUMNS = 40
_SINGLE_QUANTILES = (0.1, 0.9)
_SINGLE_BANDWIDTH = 0.7

# Kernels in all the columns sit at the centres that k-means finds in a subsample.
_JOINT_ANCHORS = 16
_MOST_CLUSTERED_ROWS = 2_000
_K_MEANS_ROUNDS = 10
_JOINT_MEAN_WEIGHT = 0.25  # of a row under such a kernel, whose peak is 1


@dataclass(frozen=True)
class Anchors:
    points: Floats  # kernels by columns
    widths: Floats  # their bandwidths, infinite in a column that a kernel ignores
    joint_bandwidth: Floats  # that of the kernels in all the columns


def choose_anchors(x: Matrix, kernel: Kernel, given: Floats | None) -> Anchors:
    """Place the kernels on the baseline's covariates. `given` is the user's bandwidth, if any.

    The first kernel is flat. Then each column has a low and a high anchor of its own, and the rest
    are k-means centres whose kernels weigh a quarter of the rows, on average.
    """
    dim = x.shape[1]
    if dim == 0:
        return Anchors(
            points=np.empty((1, 0)), widths=np.empty((1, 0)), joint_bandwidth=np.empty(0)
        )
    mean, scale = covariates.mean_and_deviation(x)
    # Sorted first, so that the subsample does not depend on the order of the rows.
    order = lexical_order(covariates.sort_keys(x))
    z = (x[order[spaced(len(x), _MOST_CLUSTERED_ROWS)]] - mean) / scale
    centres = _k_means(z)
    if given is None:
        single_bandwidth = _SINGLE_BANDWIDTH * scale
        joint_bandwidth = _standardised_joint_bandwidth(z, centres, kernel) * scale
    else:
        single_bandwidth = joint_bandwidth = given

    points = [mean]
    widths = [np.full(dim, np.inf)]
    for column in range(min(dim, _MOST_SINGLE_COLUMNS)):
        own = np.arange(dim) == column
        for value in _low_and_high(covariates.column(x, column)):
            points.append(np.where(own, value, mean))
            widths.append(np.where(own, single_bandwidth, np.inf))
    for centre in centres:
        points.append(mean + centre * scale)
        widths.append(joint_bandwidth)
    return Anchors(
        points=np.array(points), widths=np.array(widths), joint_bandwidth=joint_bandwidth
    )


def _low_and_high(values: Floats) -> tuple[float, float]:
    """Two outer quantiles, or the extremes if those tie, as they do for a rare category."""
    low, high = np.quantile(values, _SINGLE_QUANTILES, method="inverted_cdf")
    if low < high:
        return low, high
    return values.min(), values.max()


def _k_means(z: Floats) -> Floats:
    """Lloyd's algorithm from evenly spaced rows, so that it draws no random numbers."""
    from scipy.cluster.vq import vq

    centres = np.unique(z[spaced(len(z), _JOINT_ANCHORS)], axis=0)
    for _ in range(_K_MEANS_ROUNDS):
        nearest = vq(z, centres)[0]
        centres = np.array([z[nearest == cluster].mean(axis=0) for cluster in np.unique(nearest)])
    return centres


def _standardised_joint_bandwidth(z: Floats, centres: Floats, kernel: Kernel) -> float:
    """The bandwidth that gives the wanted mean kernel weight, interpolated on a grid."""
    dim = z.shape[1]
    grid = np.geomspace(0.3, 3 * np.sqrt(dim), 16)
    mean_weights = [kernel.product(z, centres, np.full(dim, each)).mean() for each in grid]
    return float(np.interp(_JOINT_MEAN_WEIGHT, mean_weights, grid))
