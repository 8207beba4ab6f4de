"""How much less a clustered sample says of a distribution than independent rows would."""

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.smoothing.descriptive import effective_size, mid_ranks

TENTHS = 10


def tenths(ranks: Floats) -> Ints:
    """Each row's tenth of the distribution. A rank on a boundary goes up, whatever its rounding."""
    return np.minimum(TENTHS * ranks + 1e-9, TENTHS - 1).astype(np.intp)


def design_effect(tenth: Ints, weight: Floats, cluster: Ints | None) -> float:
    """The clustered variance of the tenths' shares, over their variance with independent rows.

    It is 5 if each cluster is five copies of one row, and it is never taken to be below 1.
    """
    if cluster is None:
        return 1.0
    bins = int(tenth.max()) + 1
    shares = np.bincount(tenth, weight) / weight.sum()
    of_rows = np.square(weight) @ (1 - 2 * shares[tenth] + shares @ shares)
    totals = np.bincount(cluster * bins + tenth, weight, (cluster.max() + 1) * bins)
    totals = totals.reshape(-1, bins)
    of_clusters = np.square(totals - totals.sum(axis=1, keepdims=True) * shares).sum()
    if of_clusters <= of_rows or shares.max() > 1 - 1e-12:
        return 1.0
    return float(of_clusters / of_rows)


def independent_rows(values: Floats, weight: Floats, cluster: Ints | None) -> float:
    """The number of independent, equally weighted rows that would say as much of these values."""
    if cluster is None:
        return effective_size(weight)
    return effective_size(weight) / design_effect(
        tenths(mid_ranks(values, weight)), weight, cluster
    )
