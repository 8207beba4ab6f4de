"""One column of a frame, as clean numbers or labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pycausal._errors import DataError, nearest, some
from pycausal._types import Floats, Ints
from pycausal.reading.text import read_labels, read_numbers

# Each column is float, integer, bool, datetime or categorical, on a fresh index.
Columns = dict[str, pd.Series]


def raw_column(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        raise DataError(f"The data have no column {name!r}.{nearest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Rename them.")
    return column.reset_index(drop=True)


def clean(column: pd.Series, as_labels: bool = False) -> pd.Series:
    """Give a column one of the few dtypes that the rest of the package meets.

    With `as_labels`, as for an identifier, text is never read as numbers.
    """
    dtype, name = column.dtype, column.name
    if isinstance(dtype, np.dtype) and dtype.kind in "biufM":
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return read_labels(column)
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Take their real part.")
    if types.is_timedelta64_dtype(dtype):
        return column / pd.Timedelta(days=1)
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        if types.is_integer_dtype(dtype) and not column.hasnans:
            return pd.Series(column.to_numpy(dtype=np.int64), name=name)
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=name)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    column = column.astype(object).where(column.notna(), None)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return pd.Series(pd.Categorical(column, [False, True]), name=name)
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(column, utc=any(getattr(v, "tzinfo", None) for v in column[:100]))
    try:
        numbers = None if as_labels else read_numbers(column)
        return read_labels(column) if numbers is None else numbers
    except TypeError:
        raise DataError(f"Column {name!r} must hold one number or label in each row.") from None


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def levels_of(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Codes and labels, in the order of the categories or else in sorted order."""
    if is_categorical(column):
        column = column.cat.remove_unused_categories()
        return column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories.tolist()
    codes, values = pd.factorize(column, sort=True)
    labels = values.tolist()
    if column.dtype.kind == "f" and all(label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    return np.asarray(codes, dtype=np.intp), labels


def find_label(value: Any, labels: Sequence[Any], what: str) -> int:
    """Find an arm or level as a user names it: 1, 1.0 and "1" are the same."""
    for same in (
        lambda label: label == value,
        lambda label: str(label).casefold() == str(value).strip().casefold(),
    ):
        for position, label in enumerate(labels):
            if np.ndim(value) == 0 and same(label):
                return position
    raise DataError(f"{what} {value!r} is not among {some(labels, 8)}.{nearest(value, labels)}")


def numbers_of(column: pd.Series, role: str) -> Floats:
    """A column's finite float64 values."""
    if is_categorical(column):
        labels = pd.Series(column.cat.categories, dtype=object, name=column.name)
        numbers = read_numbers(labels)
        if numbers is None:
            raise DataError(
                f"{role} {column.name!r} must be numeric, but holds {some(labels)}. Recode it."
            )
        values = np.append(numbers.to_numpy(), np.nan)[column.cat.codes.to_numpy()]
    elif column.dtype.kind == "M":
        raise DataError(
            f"{role} {column.name!r} holds dates. Turn it into a number, such as days elapsed."
        )
    else:
        values = np.ascontiguousarray(column.to_numpy(dtype=np.float64))
    check_finite(values, str(column.name))
    return values


def check_finite(values: Floats, term: str) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{term} is not finite in {np.count_nonzero(bad):,} of {len(values):,} rows "
            f"({some(np.unique(values[bad]))}). Correct or remove those rows, or change the term."
        )
    if len(values) and max(values.max(), -values.min()) > 1e75:
        raise DataError(
            f"{term} reaches {np.abs(values).max():.3g}, too large to square. Rescale it."
        )
