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
_CELLS = {1: 100, 2: 24, 3: 10}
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
    count = _CELLS[dim] * (4 if dim == 1 and len(rows) > 100_000 else 1)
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
        x = x / np.bincount(code, w)[:, None]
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
    scored = sum(cells.counts[cells.scored].sum() for cells in groups) * len(responses)
    for cells in groups:
        u = cells.x / reference
        error = _Criterion(cells, with_intercept(u)[:, : None if degree or one_sided else 1])
        before = np.sign(np.subtract.outer(cells.scored, np.arange(len(u))))
        for place, factor in enumerate(factors):
            width = np.full(u.shape[1], factor)
            near = Kernel(kernel.name).product(u[cells.scored], u, width)
            enough[place] &= (
                np.sort(near @ cells.counts)[len(near) // 10 * (u.shape[1] > 1)] >= _FEWEST_ROWS
            )
            if one_sided:
                wide = Kernel(kernel.name).product(
                    u[cells.scored], u, width / _ONE_SIDED[kernel.name]
                )
                errors[place] += sum(error(wide * (before == s)) for s in (-1, 1))
            else:
                near = near if kernel.order == 2 else kernel.product(u[cells.scored], u, width)
                errors[place] += error(near)
    enough[-1] = True
    # The criterion's minimum jumps about, and favours the bandwidths at which noise looks like
    # signal, which costs coverage. Averaging with Akaike weights keeps a clear minimum alone.
    relative = np.log(errors[enough] + 1e-300)
    belief = np.exp(-0.5 * scored * (relative - relative.min()))
    return np.asarray(np.exp(np.average(np.log(factors[enough]), weights=belief)) * reference)


class _Criterion:
    """The held-out squared error of local fits to one group's cells, under any kernel matrix."""

    def __init__(self, cells: _Cells, basis: Floats) -> None:
        total = cells.sums.sum(axis=0)
        train = total - cells.sums if len(cells.sums) > 1 else cells.sums
        crossed = (basis[:, :, None] * train[:, :, None, :, 1]).reshape(*train.shape[:2], -1)
        self.values = np.concatenate([train[:, :, :1, 0] * pair_products(basis), crossed], axis=2)
        self.at, self.scored = basis[cells.scored], cells.scored
        self.held = cells.sums[:, cells.scored].transpose(3, 0, 1, 2)
        self.floor = 1e-9 * total[:, 0, 0].mean()

    def __call__(self, kernel: Floats) -> float:
        folds, (count, size) = len(self.values), self.at.shape
        sums = (kernel @ self.values).reshape(folds * count, -1)
        products, totals = np.split(sums, [size * (size + 1) // 2], axis=1)
        moments = unpack(products, size)
        moments += (1e-6 * np.abs(moments[:, :1, :1]) + self.floor) * np.eye(size)
        equivalent = np.linalg.solve(moments, np.tile(self.at, (folds, 1))[:, :, None])
        fit = (
            (equivalent * totals.reshape(len(totals), size, -1))
            .sum(axis=1)
            .reshape(folds, count, -1)
        )
        w, wy, wyy, ww, wwy, wwyy = self.held
        squares = np.maximum(wyy - 2 * fit * wy + fit**2 * w, 0)
        if folds == 1:
            # Leaving a row out divides its residual by 1 - leverage.
            weight = (wwyy - 2 * fit * wwy + fit**2 * ww) / np.maximum(squares, 1e-150)
            own = kernel[np.arange(count), self.scored] * (equivalent[:, :, 0] * self.at).sum(
                axis=1
            )
            squares /= (1 - np.minimum(own[:, None] * np.clip(weight, 0, np.sqrt(ww)), 0.99)) ** 2
        return float(squares.sum())
