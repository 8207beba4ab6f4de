"""The few among many rows that count for too much to be approximated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows


def rows_above(n: int, size: Callable[[slice], Floats], limit: float, width: int = 8) -> Ints:
    """The rows whose `size` is over the limit. It takes `width` numbers a row to work out."""
    found = [rows.start + np.flatnonzero(size(rows) > limit) for rows in row_blocks(n, width)]
    return np.concatenate(found)


@dataclass(frozen=True)
class HeavyRows:
    """Pairs of a row and a point, in order of the rows, each with a `factor` on its error."""

    row: Ints
    point: Ints
    factor: Floats

    @classmethod
    def of(cls, rows: Sequence[Ints], factors: Sequence[Floats]) -> "HeavyRows":
        """From each point's rows and their factors."""
        row = np.concatenate(rows)
        point = np.repeat(np.arange(len(rows)), [len(each) for each in rows])
        order = np.argsort(row, kind="stable")
        return cls(row[order], point[order], np.concatenate(factors)[order])

    def inflate(self, errors: Floats, rows: Rows) -> None:
        """Apply the factors to these rows' errors, in place."""
        if isinstance(rows, slice):
            start = rows.start or 0
            pairs: Rows = slice(*np.searchsorted(self.row, [start, start + len(errors)]))
            place = self.row[pairs] - start
        else:
            first = np.searchsorted(self.row, rows)
            counts = np.searchsorted(self.row, rows, "right") - first
            place = np.repeat(np.arange(len(rows)), counts)
            pairs = (first - np.cumsum(counts) + counts)[place] + np.arange(len(place))
        errors[place, self.point[pairs]] *= self.factor[pairs]
