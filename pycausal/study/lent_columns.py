"""A large frame's numeric columns, read where they lie, in place of a copy.

A result must not change when its frame is edited. From version 3, pandas copies a column before
an edit if another Series still refers to it. So each column that is lent keeps its Series alive.
An array that a frame was wrapped around can still be overwritten, which a checksum finds.
"""

import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal._types import Floats, Rows
from pycausal.inference.matrices import Computed, as_array
from pycausal.reading.columns import numbers_of

COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class _Loan:
    """An array that NumPy makes from this is read-only, and holds it for as long as it lives."""

    def __init__(self, column: pd.Series) -> None:
        self._column, self._values = column, numbers_of(column, "The covariate").view()
        self._values.flags.writeable = False
        self.__array_interface__ = self._values.__array_interface__
        self._checksum = zlib.crc32(self._values.data)

    def check(self) -> None:
        if zlib.crc32(self._values.data) != self._checksum:
            raise DataError(
                f"The array behind the column {self._column.name!r} was overwritten after this "
                "fit, which read its many rows in place. Fit again, on data.copy() if that array "
                "is to be used for something else."
            )


def check_unchanged(columns: Iterable[Floats]) -> None:
    """Raise if any of these columns was lent, and has other values now."""
    for column in columns:
        if isinstance(column.base, _Loan):
            column.base.check()


@dataclass(frozen=True, eq=False)
class LentColumns(Computed):
    columns: Sequence[Floats]

    @classmethod
    def of(cls, columns: Sequence[pd.Series]) -> "LentColumns":
        return cls([np.asarray(_Loan(column)) for column in columns])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), len(self.columns)

    def __getitem__(self, rows: Rows) -> Floats:
        return np.array([column[rows] for column in self.columns]).T

    def __reduce__(self) -> tuple[Callable[[Floats], Floats], tuple[Floats]]:
        """It is pickled as a plain array."""
        return np.asfortranarray, (as_array(self),)
