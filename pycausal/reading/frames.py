"""Whatever a user passes as data, as a pandas frame."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from pycausal._errors import DataError
from pycausal.reading.files import read

# polars is not a dependency, so its types cannot be imported.
_PolarsSeries: TypeAlias = Any


def as_frame(data: object) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow frame, a dict of arrays, or a path."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    frame = _to_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            "data must be a data frame, a dict of columns or the path of a file, "
            f"not {type(frame).__name__}."
        )
    if all(isinstance(name, str) for name in frame.columns.tolist()):
        return frame
    return frame.rename(columns=str)


def _to_pandas(data: object) -> object:
    """Convert the kinds of table that are known, and leave anything else as it is."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _with_levels(column) for name, column in data.items()})
        except ValueError as error:
            raise DataError(
                f"data must hold one-dimensional columns of one length: {error}"
            ) from None
    if hasattr(data, "get_columns"):
        # A polars frame. Its own to_pandas needs pyarrow, which may be absent.
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    return data


def _with_levels(column: Any) -> object:
    """pandas would read a lone factor of polars or Arrow as text, and lose its levels' order."""
    if type(getattr(column, "dtype", None)).__name__ == "Enum":
        return _from_polars(column)
    if type(getattr(column, "type", None)).__name__ == "DictionaryType":
        return column.to_pandas().array
    return column


def _from_polars(column: _PolarsSeries) -> ArrayLike:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return column.to_numpy()
