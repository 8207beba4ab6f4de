"""Cross-validated bandwidths for a curve in up to three coordinates, from binned rows.

The rows are summed once into the cells of a grid. Every candidate bandwidth is then judged from
those sums, at a cost that does not grow with the number of rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.smoothing.descriptive import spread
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import (
    local_basis,
    normal_equations,
    pair_products,
    with_intercept,
)
from pycausal.smoothing.stretch import Stretch
from pycausal.smoothing.windows import Places

# Hart and Yi's ratio of the two-sided optimal bandwidth to the one-sided.
_ONE_SIDED_RATIO = {"gaussian": 0.6168, "epanechnikov": 0.5371, "biweight": 0.5573}

# Cells along each axis of the scored range, by the number of coordinates.
_CELLS_PER_AXIS = {1: 100, 2: 24, 3: 10}
# On the line, the cells of a larger sample narrow as its bandwidth does, by the rows' fifth root.
_FINER_ABOVE_ROWS = 100_000

_CLUSTER_FOLDS = 10
# A bandwidth is a candidate only if its windows hold this many rows, each counted by the
# kernel's height there relative to its peak.
_FEWEST_ROWS = 10
# On the line, a bandwidth is at least this share of the widest gap between values.
_SHARE_OF_GAP = 0.75
# Ridges that keep a local fit solvable: one relative to the window's weight, and one, for an
# empty window, relative to the weight of an average cell.
_WINDOW_RIDGE = 1e-6
_CELL_RIDGE = 1e-9
# Keeps 1 / (1 - leverage) finite where a row is alone in its window.
_MOST_LEVERAGE = 0.99


def reference_bandwidth(rows: Places, weight: Floats) -> Floats:
    """Each coordinate's spread times n^(-1/(4 + d)), with n the rows in an average group."""
    n, dim = rows.x.shape
    groups = 1
    if rows.group is not None:
        groups = int(np.count_nonzero(np.bincount(rows.group)))
    scales = np.array([_smaller_scale(x, weight) for x in rows.x.T])
    return np.asarray(scales * (n / groups) ** (-1 / (4 + dim)))


def _smaller_scale(x: Floats, weight: Floats) -> float:
    """min(sd, IQR / 1.34), or the sd alone where ties make the quartiles equal."""
    return min(scale for scale in spread(x, weight) if scale != 0)


@dataclass(frozen=True)
class _Sums:
    """Sums of weights w and centred responses y, each an array of folds by cells by responses.

    A field's name spells its product: `wwy` is the sum of w²y.
    """

    w: Floats
    wy: Floats
    wyy: Floats
    ww: Floats
    wwy: Floats
    wwyy: Floats

    def of_cells(self, cells: Ints) -> "_Sums":
        return _Sums(**{name: sums[:, cells] for name, sums in vars(self).items()})

    def squared_error(self, fit: Floats) -> Floats:
        """The sum of w (y - fit)², which rounding must not make negative."""
        return np.maximum(self.wyy - 2 * fit * self.wy + fit**2 * self.w, 0)

    def typical_weight(self, fit: Floats, squared_error: Floats) -> Floats:
        """One weight for a cell's rows: the sum of w² (y - fit)² over that of w (y - fit)²."""
        numerator = self.wwyy - 2 * fit * self.wwy + fit**2 * self.ww
        ratio = numerator / np.maximum(squared_error, 1e-150)
        # No row's weight can be above the root of the sum of w².
        return np.clip(ratio, 0, np.sqrt(self.ww))


@dataclass(frozen=True)
class _Cells:
    """One group's occupied cells. On the line they are in increasing order."""

    x: Floats  # each cell's weighted mean position, from the low end of the scored range
    counts: Ints  # its number of rows
    sums: _Sums
    scored: Ints  # the cells whose prediction error counts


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
    stretch: Stretch | None = None,
) -> Floats:
    """The multiple of `reference` that best predicts the rows between `ends`.

    `factors` holds the multiples to try, in increasing order. Rows are left out one at a time, or
    in ten folds of whole clusters. `one_sided` asks for the criterion of Hart and Yi (1998),
    summed over the two directions. With `stretch`, the rows and the ends are on its axis.
    """
    groups = [
        cells
        for cells in _cells_by_group(rows, responses, weight, cluster, ends)
        if len(cells.scored)
    ]
    if rows.x.shape[1] == 1:
        # A window must span the gaps between values, as with whole years of age.
        narrowest = _SHARE_OF_GAP * _widest_gap(groups) / reference[0]
        factors = np.unique(np.maximum(factors, narrowest))

    errors = np.zeros(len(factors))
    enough_rows = np.ones(len(factors), dtype=bool)
    for cells in groups:
        own_units = cells.x
        if stretch is not None:
            own_units = stretch.undo(cells.x + ends[0]) - stretch.median
        group_errors, group_enough = _try_factors(
            cells, own_units, kernel, degree, reference, factors, one_sided
        )
        errors += group_errors
        enough_rows &= group_enough
    enough_rows[-1] = True  # the widest stays a candidate, so that there is always one

    predictions = sum(cells.counts[cells.scored].sum() for cells in groups) * len(responses)
    factor = _akaike_average(factors[enough_rows], errors[enough_rows], predictions)
    return np.asarray(factor * reference)


def _akaike_average(factors: Floats, errors: Floats, n: int) -> float:
    """The geometric mean of the factors, with weights (error / least error)^(-n / 2).

    The criterion's minimum jumps about, and favours the bandwidths at which noise looks like
    signal, which costs coverage. Averaging steadies it, and leaves a clear minimum alone.
    """
    log_error = np.log(errors + 1e-300)
    akaike_weight = np.exp(-0.5 * n * (log_error - log_error.min()))
    return float(np.exp(np.average(np.log(factors), weights=akaike_weight)))


def _widest_gap(groups: Sequence[_Cells]) -> float:
    """The greatest distance between adjacent scored cells on the line."""
    gaps = [np.diff(cells.x[cells.scored, 0]).max(initial=0) for cells in groups]
    return float(max(gaps, default=0))


def _try_factors(
    cells: _Cells,
    own_units: Floats,
    kernel: Kernel,
    degree: int,
    reference: Floats,
    factors: Floats,
    one_sided: bool,
) -> tuple[Floats, Mask]:
    """For each factor, one group's held-out error, and whether its windows hold enough rows.

    The polynomial is in the cells' positions in their `own_units`.
    """
    position = cells.x / reference
    scored = position[cells.scored]
    dim = position.shape[1]
    second_order = Kernel(kernel.name)
    if one_sided:
        # The one-sided fit is local linear, whatever the degree of the final curve.
        criterion = _Criterion(cells, with_intercept(own_units / reference))
    else:
        criterion = _Criterion(cells, local_basis(own_units / reference, degree))

    errors = np.zeros(len(factors))
    enough_rows = np.zeros(len(factors), dtype=bool)
    for place, factor in enumerate(factors):
        bandwidth = np.full(dim, factor)
        if enough_rows[:place].any():  # a wider window holds more
            enough_rows[place] = True
        else:
            rows_in_window = second_order.product(scored, position, bandwidth) @ cells.counts
            enough_rows[place] = _rows_in_thin_window(rows_in_window, dim) >= _FEWEST_ROWS
        if one_sided:
            wider = bandwidth / _ONE_SIDED_RATIO[kernel.name]
            errors[place] = criterion.one_sided(second_order.product(scored, position, wider))
        else:
            errors[place] = criterion.error(kernel.product(scored, position, bandwidth))
    return errors, enough_rows


def _rows_in_thin_window(rows_in_window: Floats, dim: int) -> float:
    """The fewest rows in a window. With several coordinates, the thinnest tenth are let off."""
    if dim == 1:
        return float(rows_in_window.min())
    return float(np.sort(rows_in_window)[len(rows_in_window) // 10])


class _Criterion:
    """The held-out squared error of local fits to one group's cells.

    Its methods take `windows`, the kernel's values between the scored cells and all the cells.
    """

    def __init__(self, cells: _Cells, basis: Floats) -> None:
        self.folds = len(cells.sums.w)
        self.scored = cells.scored
        self.scored_basis = basis[cells.scored]
        self.held_out = cells.sums.of_cells(cells.scored)

        weight = cells.sums.w[:, :, :1]  # the same for every response
        self.cell_ridge = _CELL_RIDGE * weight.sum(axis=0).mean()
        # Per fold and cell, what the training rows add to the normal equations.
        moments = _training_sums(weight) * pair_products(basis)
        totals = basis[:, :, None] * _training_sums(cells.sums.wy)[:, :, None, :]
        self.summands = np.concatenate(
            [moments, totals.reshape(self.folds, len(basis), -1)], axis=2
        )

    def error(self, windows: Floats) -> float:
        """The sum over the scored rows of w (y - fit without the row or its fold)²."""
        count, size = self.scored_basis.shape
        sums = (windows @ self.summands).reshape(self.folds * count, -1)
        moments, totals = normal_equations(sums, size)
        moments += (_WINDOW_RIDGE * np.abs(moments[:, :1, :1]) + self.cell_ridge) * np.eye(size)
        at = np.tile(self.scored_basis, (self.folds, 1))
        equivalent = np.linalg.solve(moments, at[:, :, None])
        fit = (equivalent * totals).sum(axis=1).reshape(self.folds, count, -1)
        squares = self.held_out.squared_error(fit)
        if self.folds == 1:
            # The fit used every row. Leaving a row out divides its residual by 1 - leverage.
            row_weight = self.held_out.typical_weight(fit, squares)
            squares /= (1 - self._leverage(windows, equivalent[:, :, 0], row_weight)) ** 2
        return float(squares.sum())

    def one_sided(self, windows: Floats) -> float:
        """The error of predicting from the cells above, plus that from the cells below."""
        above, below = self._sides
        return self.error(windows * above) + self.error(windows * below)

    @cached_property
    def _sides(self) -> tuple[Mask, Mask]:
        """Which cells on the line lie above each scored cell, and which below."""
        cell = np.arange(self.summands.shape[1])
        return cell > self.scored[:, None], cell < self.scored[:, None]

    def _leverage(self, windows: Floats, equivalent: Floats, row_weight: Floats) -> Floats:
        """w K(0) b' M⁻¹ b for a typical row of each cell, where `equivalent` is M⁻¹ b."""
        own_kernel = windows[np.arange(len(self.scored)), self.scored]
        per_weight = own_kernel * (equivalent * self.scored_basis).sum(axis=1)
        return np.minimum(per_weight[:, None] * row_weight, _MOST_LEVERAGE)


def _training_sums(by_fold: Floats) -> Floats:
    """For each fold, the sums over the other folds. A lone fold trains on itself."""
    if len(by_fold) == 1:
        return by_fold
    return np.asarray(by_fold.sum(axis=0) - by_fold)


def _cells_by_group(
    rows: Places, responses: Sequence[Floats], weight: Floats, cluster: Ints | None, ends: Floats
) -> Iterator[_Cells]:
    """Sum each group's rows into cells, on one grid that all the groups share."""
    low, high = ends
    per_axis = _cells_per_axis(len(rows), rows.x.shape[1])
    # A cell is scored if its mean lies between the ends, give or take a third of a cell.
    slack = (high - low) / per_axis / 3
    for members in _group_members(rows):
        cell = _renumbered(_grid_cell(rows.x[members], low, high, per_axis))
        member_weight = weight[members]
        x = _cell_means(rows.x[members], low, member_weight, cell)
        inside = (x > -slack) & (x < high - low + slack)
        yield _Cells(
            x=x,
            counts=np.bincount(cell),
            sums=_cell_sums(responses, member_weight, cluster, members, cell),
            scored=np.flatnonzero(inside.all(axis=1)),
        )


def _cells_per_axis(n: int, dim: int) -> int:
    growth = max(n / _FINER_ABOVE_ROWS, 1) ** 0.2 if dim == 1 else 1
    return round(_CELLS_PER_AXIS[dim] * growth)


def _grid_cell(x: Floats, low: Floats, high: Floats, per_axis: int) -> Ints:
    """The number of each row's cell.

    Rows beyond the ends still help to predict, so the grid has a margin on each side. Rows beyond
    the margin join its outermost cells.
    """
    dim = x.shape[1]
    margin = per_axis
    if dim > 1:
        margin = per_axis // 3
    cell = np.zeros(len(x), dtype=np.intp)
    for rows in row_blocks(len(x), 8):
        steps = np.rint((x[rows] - low) / (high - low) * per_axis)
        for index in (np.clip(steps, -margin, per_axis + margin) + margin).astype(np.intp).T:
            cell[rows] = cell[rows] * (per_axis + 2 * margin + 1) + index
    return cell


def _group_members(rows: Places) -> Iterator[Rows]:
    if rows.group is None:
        yield slice(None)
        return
    for group in np.unique(rows.group):
        yield np.flatnonzero(rows.group == group)


def _renumbered(cell: Ints) -> Ints:
    """Number the occupied cells 0, 1, 2, ... in their order, in place."""
    occupied = np.bincount(cell) > 0
    return np.take(np.cumsum(occupied) - 1, cell, out=cell, mode="clip")


def _cell_means(x: Floats, origin: Floats, weight: Floats, cell: Ints) -> Floats:
    totals = np.zeros((cell.max() + 1, x.shape[1]))
    for rows in row_blocks(len(x), 8):
        binning.add_by_group(cell[rows], np.array(weight[rows]), x[rows] - origin, totals)
    return np.asarray(totals / np.bincount(cell, weight)[:, None])


def _cell_sums(
    responses: Sequence[Floats], weight: Floats, cluster: Ints | None, members: Rows, cell: Ints
) -> _Sums:
    """Sum one group's rows by fold and cell. `weight` and `cell` hold its `members` alone."""
    cells = int(cell.max()) + 1
    folds = 1
    if cluster is not None:
        folds, cluster = _CLUSTER_FOLDS, cluster[members]
    totals = np.zeros((len(responses), folds * cells, 6))
    for response, total in zip(responses, totals, strict=True):
        values = response[members]
        mean = weight @ values / weight.sum()
        for rows in row_blocks(len(cell), 8):
            w, y, slot = weight[rows], values[rows] - mean, cell[rows]
            if cluster is not None:
                slot = cluster[rows] % folds * cells + slot
            powers = np.array([np.ones(len(y)), y, y * y])
            binning.add_by_group(
                slot, np.ascontiguousarray(w), np.vstack([powers, w * powers]).T, total
            )
    by_field = totals.T.reshape(6, folds, cells, len(responses))
    w, wy, wyy, ww, wwy, wwyy = np.ascontiguousarray(by_field)
    return _Sums(w=w, wy=wy, wyy=wyy, ww=ww, wwy=wwy, wwyy=wwyy)
