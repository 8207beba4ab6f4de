"""NumPy's ways to order a column, with the same results, but faster on many rows."""

import numpy as np
from numpy.typing import ArrayLike

from pycausal._ext import buckets
from pycausal._types import Floats, Ints

# More rows than this are counted into as many buckets, whose totals stay in the cache.
BUCKETS = 2**14


def _steps_per_unit(x: Floats, steps: float) -> float | None:
    """The factor that spreads x from 0 to `steps`. None for few rows, or if there is no such."""
    if len(x) <= BUCKETS or x.dtype != np.float64:
        return None
    with np.errstate(all="ignore"):
        per_unit = steps / np.ptp(x)
    return float(per_unit) if 0 < per_unit < np.inf else None


def order_of(x: Floats) -> Ints:
    """`argsort`. Each row's number rides in the low bits of its rounded value, for a plain sort."""
    bits = len(x).bit_length()
    per_unit = _steps_per_unit(x, 2.0 ** (62 - bits))
    if per_unit is None:
        return np.argsort(x)
    keys = ((x - x.min()) * per_unit).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(x))
    keys.sort()
    order = keys & (2**bits - 1)
    keys >>= bits
    # Values that were rounded to the same key are in the order of their rows, and are mended.
    is_as_next = keys[1:] == keys[:-1]
    tied = np.flatnonzero(np.r_[is_as_next, False] | np.r_[False, is_as_next])
    order[tied] = order[tied][np.argsort(x[order[tied]], kind="stable")]
    return order


def order_statistics(x: Floats, ranks: Ints) -> Floats:
    """`sort(x)[ranks]`, for a few ranks from 0. Only the buckets that hold them are sorted."""
    per_unit = _steps_per_unit(x, BUCKETS - 1)
    if per_unit is None:
        return np.sort(x)[ranks]
    low = x.min()
    counts = buckets.counts(x, low, per_unit, BUCKETS)
    bucket = np.searchsorted(np.cumsum(counts), ranks, "right")
    wanted = np.zeros_like(counts)
    wanted[bucket] = counts[bucket]
    passed_over = np.cumsum(counts - wanted)
    return np.sort(buckets.values_in(x, low, per_unit, wanted))[ranks - passed_over[bucket]]


def plain_quantiles(x: Floats, levels: ArrayLike) -> Floats:
    """`quantile`, which interpolates between the values as R's default does."""
    position = np.asarray(levels) * (len(x) - 1)
    below, above = order_statistics(x, np.array([np.floor(position), np.ceil(position)], np.intp))
    return np.asarray(below + position % 1 * (above - below))


def has_ties(x: Floats) -> bool:
    ordered = np.sort(x)
    return bool((ordered[1:] == ordered[:-1]).any())
