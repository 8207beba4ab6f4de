"""Cross-validated bandwidths for a curve in up to three coordinates, from binned rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.smoothing.descriptive import spread
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.local_polynomial import Places
from pycausal.smoothing.regression import pair_products, unpack, with_intercept

# Hart and Yi's ratio of the two-sided optimal bandwidth to the one-sided.
_ONE_SIDED = {"gaussian": 0.6168, "epanechnikov": 0.5371, "biweight": 0.5573}
_CELLS = {1: 200, 2: 24, 3: 10}
_CLUSTER_FOLDS = 10
_FEWEST_ROWS = 10


def reference_bandwidth(rows: Places, weight: Floats) -> Floats:
    """Each coordinate's spread times n^(-1/(4 + d)), with n the rows in an average group."""
    n, dim = rows.x.shape
    groups = 1 if rows.group is None else np.count_nonzero(np.bincount(rows.group))
    scales = [min(filter(None, spread(x, weight))) for x in rows.x.T]
    return np.asarray(np.array(scales) * (n / groups) ** (-1 / (4 + dim)))


@dataclass(frozen=True)
class _Cells:
    """`sums` is folds by cells by responses by (w, wy, wy², w², w²y, w²y²)."""

    x: Floats
    counts: Floats
    sums: Floats
    scored: Ints


def _cells(
    rows: Places, responses: Sequence[Floats], weight: Floats, cluster: Ints | None, ends: Floats
) -> Iterator[_Cells]:
    dim, (low, high) = rows.x.shape[1], ends
    count = _CELLS[dim] * (3 if dim == 1 and len(rows) > 200_000 else 1)
    margin = count if dim == 1 else count // 3
    steps = np.clip(np.rint((rows.x - low) / (high - low) * count), -margin, count + margin)
    cell = np.ravel_multi_index(
        tuple((steps + margin).astype(np.intp).T), (count + 2 * margin + 1,) * dim
    )
    folds = 1 if cluster is None else _CLUSTER_FOLDS
    for group in [None] if rows.group is None else np.unique(rows.group):
        members = slice(None) if rows.group is None else np.flatnonzero(rows.group == group)
        occupied = np.bincount(cell[members]) > 0
        code, w, size = (np.cumsum(occupied) - 1)[cell[members]], weight[members], occupied.sum()
        x = np.array([np.bincount(code, w * u) for u in (rows.x[members] - low).T]).T
        x /= np.bincount(code, w)[:, None]
        slot = code if cluster is None else cluster[members] % folds * size + code
        sums = np.empty((folds, size, len(responses), 6))
        for place, response in enumerate(responses):
            y = response[members] - np.average(response[members], weights=w)
            for column, values in enumerate(v * y**k for v in (w, w * w) for k in range(3)):
                sums[:, :, place, column] = np.bincount(slot, values, folds * size).reshape(
                    folds, -1
                )
        slack = (high - low) / count / 3
        scored = np.flatnonzero(((x > -slack) & (x < high - low + slack)).all(axis=1))
        yield _Cells(x, np.bincount(code), sums, scored)


def cross_validate(
    rows: Places,
    responses: Sequence[Floats],
    weight: Floats,
    cluster: Ints | None,
    ends: Floats,
    kernel: Kernel,
    degree: int,
    reference: Floats,
    factors: Floats,
    one_sided: bool,
) -> Floats:
    """The multiple of `reference` that best predicts the rows between `ends`.

    Rows are left out one at a time, or in ten folds of whole clusters. `one_sided` is Hart and
    Yi's criterion, averaged over the two directions.
    """
    groups = [
        cells for cells in _cells(rows, responses, weight, cluster, ends) if len(cells.scored)
    ]
    if rows.x.shape[1] == 1:
        # A window must span the gaps between values, as with whole years of age.
        gap = max((np.diff(c.x[c.scored, 0]).max(initial=0) for c in groups), default=0)
        factors = np.unique(np.maximum(factors, 0.75 * gap / reference[0]))
    errors, enough = np.zeros(len(factors)), np.ones(len(factors), dtype=bool)
    for cells in groups:
        u = cells.x / reference
        basis = with_intercept(u)[:, : None if degree or one_sided else 1]
        before = np.sign(np.subtract.outer(cells.scored, np.arange(len(u))))
        for place, factor in enumerate(factors):
            width = np.full(u.shape[1], factor)
            near = Kernel(kernel.name).product(u[cells.scored], u, width)
            enough[place] &= (
                np.quantile(near @ cells.counts, 0.1 * (u.shape[1] > 1)) >= _FEWEST_ROWS
            )
            if one_sided:
                wide = Kernel(kernel.name).product(
                    u[cells.scored], u, width / _ONE_SIDED[kernel.name]
                )
                errors[place] += sum(_error(cells, basis, wide * (before == s)) for s in (-1, 1))
            else:
                near = near if kernel.order == 2 else kernel.product(u[cells.scored], u, width)
                errors[place] += _error(cells, basis, near)
    enough[-1] = True
    # Ties, as from a noiseless response, go to the widest.
    best = np.flatnonzero(enough & (errors <= errors[enough].min() * (1 + 1e-9) + 1e-25))[-1]
    return np.asarray(factors[best] * reference)


def _error(cells: _Cells, basis: Floats, kernel: Floats) -> float:
    total, size, at = cells.sums.sum(axis=0), basis.shape[1], cells.scored
    error = 0.0
    for held in cells.sums:
        train = total if len(cells.sums) == 1 else total - held
        moments = unpack(kernel @ (train[:, :1, 0] * pair_products(basis)), size)
        floor = 1e-9 * total[:, 0, 0].mean()
        moments += (1e-6 * np.abs(moments[:, :1, :1]) + floor) * np.eye(size)
        equivalent = np.linalg.solve(moments, basis[at, :, None])[:, :, 0]
        weights = kernel * (equivalent @ basis.T)
        fit, (w, wy, wyy, ww, wwy, wwyy) = weights @ train[:, :, 1], held[at].transpose(2, 0, 1)
        squares = np.maximum(wyy - 2 * fit * wy + fit**2 * w, 0)
        if len(cells.sums) == 1:
            typical = (wwyy - 2 * fit * wwy + fit**2 * ww) / np.maximum(squares, 1e-300)
            own = weights[np.arange(len(at)), at][:, None] * np.clip(typical, 0, np.sqrt(ww))
            squares /= (1 - np.minimum(own, 0.99)) ** 2
        error += squares.sum()
    return float(error)
