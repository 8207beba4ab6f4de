"""NumPy twins of the compiled kernels behind the curves."""

import numpy as np


def shares(position, nodes):
    """Rows by nodes: the tent about each node. A row with a negative position has no share."""
    tents = np.maximum(1 - np.abs(position[:, None] - np.arange(nodes)), 0)
    return tents * (position >= 0)[:, None]


def products(position, weight, left, right, nodes):
    return np.einsum("in,i,ij,ik->njk", shares(position, nodes), weight, left, right)


def tables_at_rows(position, weight, numbers, tables):
    return np.einsum("in,i,ij,njg->ig", shares(position, len(tables)), weight, numbers, tables)


def weighed_residuals(position, weight, kernel, leverage, most_leverage, factor, residual):
    own = weight[:, None] * (shares(position, len(kernel)) @ kernel)
    if leverage is None:
        return own * factor * residual
    return own * factor * residual / (1 - np.clip(own * leverage, 0, most_leverage))


def piecewise_cubics(piece, offset, coefficients):
    return np.einsum("jip,ip->ji", coefficients[:, piece], offset[:, None] ** np.arange(4))


def bin_terms(code, weight, precision, ends, pulls, log_slopes, x, cuts):
    """Through each row's 2-by-2 curvature in its two ends, and their slopes in the parameters."""
    bends = np.einsum("i,ai,bi->iab", weight, pulls, pulls)
    bends[:, [0, 1], [0, 1]] -= (weight * pulls * log_slopes).T
    by_cut = np.eye(cuts)[[code, code + 1]] * precision[:, None]
    falls = np.array([[precision, end] for end in ends])
    of_cuts = np.einsum("aic,iab,bid->cd", by_cut, bends, by_cut)
    gradient = np.einsum("i,ai,aic->c", weight, pulls, by_cut)
    cross = -np.einsum("aic,iab,bki,ij->ckj", by_cut, bends, falls, x)
    in_slopes = np.einsum("aki,iab,bli->kli", falls, bends, falls)[[0, 0, 1], [0, 1, 1]]
    return np.array([gradient, np.diag(of_cuts), [*np.diag(of_cuts, 1), 0]]), cross, in_slopes
