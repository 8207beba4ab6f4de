"""Whatever a user passes as data, as a pandas frame."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pycausal._errors import DataError
from pycausal.reading.files import read


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow frame, a dict of arrays, or a path."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    if isinstance(data, Mapping):
        try:
            data = pd.DataFrame(dict(data))
        except ValueError as error:
            raise DataError(
                f"data must hold one-dimensional columns of one length: {error}"
            ) from None
    elif hasattr(data, "get_columns"):
        data = pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    elif hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "data must be a data frame, a dict of columns or the path of a file, "
            f"not {type(data).__name__}."
        )
    return data if all(isinstance(name, str) for name in data.columns) else data.rename(columns=str)


def _from_polars(column: Any) -> Any:
    # Its to_pandas needs pyarrow, which may be absent.
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    return column.to_numpy()
