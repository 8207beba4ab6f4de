"""Many columns' weighted moments, from one pass over the rows. A gap counts in no moment."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.study.sparse_terms import Column, ThinColumn

_ROWS_FOR_ORIGIN = 1_000
_ROUNDING = 1e-14  # of a mean square, within which a variance is 0


@dataclass(frozen=True)
class Moments:
    """Each is sets of weights by columns. `centred_mean` is taken from an `origin` near the data.

    `variance` is Σ p (x - mean)², for shares p of the weight. `inverse_size` is Σ p².
    """

    origin: Floats
    centred_mean: Floats
    variance: Floats
    inverse_size: Floats
    is_binary: Mask

    @classmethod
    def of(cls, columns: Sequence[Column], weights: Callable[[Rows], Floats]) -> "Moments":
        """`weights` gives some rows' weights, with a row for each set."""
        full, place = _full_columns(columns)
        origin = _origins(full)
        sums, is_binary = _sums(full, origin, weights)
        origin, sums, is_binary = origin[place], sums[..., place], is_binary[place]
        for j, column in enumerate(columns):
            if isinstance(column, ThinColumn):
                w, x = weights(column.rows), column.values
                sums[2:, :, j], is_binary[j] = (w @ x, w @ x**2), np.isin(x, (0, 1)).all()
        total, squared_weights, first, second = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, mean_square = first / total, second / total
            variance = mean_square - mean**2
            variance[variance <= _ROUNDING * mean_square] = 0
            is_binary &= (origin == 0) | (origin == 1)
            return cls(origin, mean, variance, squared_weights / total**2, is_binary)

    @property
    def mean(self) -> Floats:
        return self.origin + self.centred_mean

    @property
    def sample_variance(self) -> Floats:
        """Equal weights give it the usual denominator, n - 1."""
        return self.variance / np.maximum(1 - self.inverse_size, 1e-300)


def _full_columns(columns: Sequence[Column]) -> tuple[list[Floats], Ints]:
    """The columns that are arrays, and each given column's place among them.

    One column of zeros stands in for all the thin ones, and gives their origin and totals.
    """
    is_thin = np.array([isinstance(column, ThinColumn) for column in columns])
    full = [column for column in columns if not isinstance(column, ThinColumn)]
    if is_thin.any():
        full.append(np.broadcast_to(0.0, len(columns[0])))
    return full, np.where(is_thin, -1, np.cumsum(~is_thin) - 1)


def _sums(
    columns: Sequence[Floats], origin: Floats, weights: Callable[[Rows], Floats]
) -> tuple[Floats, Mask]:
    """Σ w, Σ w², Σ w x and Σ w x² about the origin, and which columns hold only 0 and 1."""
    sums, is_binary = np.zeros(()), np.ones(len(columns), dtype=bool)
    for rows, x, known in _blocks(columns, origin):
        w = weights(rows)
        for j in np.flatnonzero(is_binary):
            values = x[:, j]
            is_binary[j] = (
                (values == -origin[j]) | (values == 1 - origin[j]) | (values == 0)
            ).all()
        totals = _totals(np.array([w, w * w]), known, len(columns))
        sums = sums + np.array([*totals, w @ x, w @ np.square(x, out=x)])
    return sums, is_binary


def correlations(columns: Sequence[Column], dose: Floats, weights: Sequence[Floats]) -> Floats:
    """Each column's correlation with the dose, as sets of weights by columns."""
    sums, centre = np.zeros(()), dose.mean()
    full, place = _full_columns(columns)
    for rows, x, known in _blocks(full, _origins(full)):
        w, d = np.array([each[rows] for each in weights]), dose[rows] - centre
        totals = _totals(np.array([w, w * d, w * d * d]), known, len(full))
        sums = sums + np.array([*totals, w @ x, (w * d) @ x, w @ np.square(x, out=x)])
    sums = sums[..., place]
    for j, column in enumerate(columns):
        if isinstance(column, ThinColumn):
            w, x = np.array([each[column.rows] for each in weights]), column.values
            sums[3:, :, j] = w @ x, w @ ((dose[column.rows] - centre) * x), w @ x**2
    with np.errstate(divide="ignore", invalid="ignore"):
        d, dd, x, dx, xx = sums[1:] / sums[0]
        return np.asarray((dx - d * x) / np.sqrt((dd - d**2) * (xx - x**2)))


def _origins(columns: Sequence[Floats]) -> Floats:
    """A middling value of each column, since a far origin would cost digits."""
    firsts = np.array([column[:_ROWS_FOR_ORIGIN] for column in columns], dtype=float)
    firsts[np.isnan(firsts)] = 0
    return np.sort(firsts, axis=1)[:, firsts.shape[1] // 2]


def _blocks(
    columns: Sequence[Floats], origin: Floats
) -> Iterator[tuple[slice, Floats, Mask | None]]:
    """Some rows, their centred values with 0 for a gap, and which are known unless all are."""
    for rows in row_blocks(len(columns[0]), len(columns)):
        x = np.array([column[rows] for column in columns], dtype=float).T
        x -= origin
        gaps = np.isnan(x)
        if gaps.any():
            yield rows, np.nan_to_num(x), ~gaps
        else:
            yield rows, x, None


def _totals(weights: Floats, known: Mask | None, columns: int) -> Floats:
    if known is None:
        return np.repeat(weights.sum(axis=-1, keepdims=True), columns, axis=-1)
    return np.asarray(weights @ known)
