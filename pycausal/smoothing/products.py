"""Products of a block of rows, each by whichever of BLAS and our own loop is the faster."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from pycausal._ext import columns, cross_products
from pycausal._types import Floats

# Our own loop is the faster up to this many columns, where its chunk of rows fills the first cache.
NARROW = 64


def block_gram(x: Floats, weight: Floats) -> Floats:
    """x' diag(weight) x."""
    if x.shape[1] <= NARROW:
        return cross_products.weighted_cross(x, weight)
    if weight.min() < 0:
        return (x.T * weight) @ x
    scaled = x.T * np.sqrt(weight)  # BLAS does half the work for a matrix times its own transpose
    return scaled @ scaled.T


def block_cross(left: Floats, weight: Floats, right: Floats) -> Floats:
    """left' diag(weight) right."""
    if left.shape[1] + right.shape[1] <= NARROW:
        return cross_products.weighted_cross(left, weight, right)
    return (left.T * weight) @ right


def add_product(total: Floats, left: Floats, right: Floats) -> None:
    """total += left @ right. BLAS adds as it multiplies, if the total is held by rows."""
    is_in_place = total.flags.carray and total.dtype == np.float64
    if is_in_place and left.size and right.size and total.shape == (len(left), right.shape[1]):
        blas.dgemm(1.0, right.T, left, beta=1.0, c=total.T, trans_b=True, overwrite_c=True)
    else:
        total += left @ right


def centred_product(
    source: Sequence[Floats] | Floats, centre: Floats, table: Floats, out: Floats
) -> None:
    """out = (x - centre) @ table, where x has the columns `source`. `out` is held by columns."""
    if 0 < len(source) <= columns.MOST_COMBINED:
        source = [np.ascontiguousarray(each, float) for each in source]
        centre, factors = np.ascontiguousarray(centre), np.ascontiguousarray(table.T)
        columns.centred_combinations(source, centre, factors, out.T)
        return
    if isinstance(source, np.ndarray):
        centred = source - centre[:, None]
    else:
        centred = np.empty((len(source), len(out)))
        for column, own_centre, row in zip(source, centre, centred, strict=True):
            np.subtract(column, own_centre, out=row)
    np.matmul(table.T, centred, out=out.T)
