"""Many columns' weighted moments, from one pass over the rows. A gap counts in no moment."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Mask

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
    def of(cls, columns: Sequence[Floats], weights: Callable[[slice], Floats]) -> "Moments":
        """`weights` gives some rows' weights, with a row for each set."""
        origin = _origins(columns)
        sums, is_binary = np.zeros(()), np.ones(len(columns), dtype=bool)
        for rows, x, known in _blocks(columns, origin):
            w = weights(rows)
            if is_binary.any():
                is_binary &= ((x == -origin) | (x == 1 - origin) | (x == 0)).all(axis=0)
            totals = _totals(np.array([w, w * w]), known, len(columns))
            sums = sums + np.array([*totals, w @ x, w @ np.square(x, out=x)])
        total, squared_weights, first, second = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            mean, mean_square = first / total, second / total
            variance = mean_square - mean**2
            variance[variance <= _ROUNDING * mean_square] = 0
            is_binary &= np.isin(origin, (0, 1))
            return cls(origin, mean, variance, squared_weights / total**2, is_binary)

    @property
    def mean(self) -> Floats:
        return self.origin + self.centred_mean

    @property
    def sample_variance(self) -> Floats:
        """Equal weights give it the usual denominator, n - 1."""
        return self.variance / np.maximum(1 - self.inverse_size, 1e-300)


def correlations(columns: Sequence[Floats], dose: Floats, weights: Sequence[Floats]) -> Floats:
    """Each column's correlation with the dose, as sets of weights by columns."""
    sums, centre = np.zeros(()), dose.mean()
    for rows, x, known in _blocks(columns, _origins(columns)):
        w, d = np.array([each[rows] for each in weights]), dose[rows] - centre
        totals = _totals(np.array([w, w * d, w * d * d]), known, len(columns))
        sums = sums + np.array([*totals, w @ x, (w * d) @ x, w @ np.square(x, out=x)])
    with np.errstate(divide="ignore", invalid="ignore"):
        d, dd, x, dx, xx = sums[1:] / sums[0]
        return np.asarray((dx - d * x) / np.sqrt((dd - d**2) * (xx - x**2)))


def _origins(columns: Sequence[Floats]) -> Floats:
    """A middling value of each column, since a far origin would cost digits."""
    firsts = [np.sort(np.nan_to_num(column[:_ROWS_FOR_ORIGIN])) for column in columns]
    return np.array([values[len(values) // 2] for values in firsts])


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
