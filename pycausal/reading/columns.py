"""One column of a frame, as clean numbers or labels."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from pycausal._errors import DataError, nearest, some
from pycausal._types import Floats, Ints, Label, Mask
from pycausal.reading.precision import as_typed
from pycausal.reading.text import as_it_prints, read_labels, read_numbers

# Each column is float, integer, bool, datetime or categorical, on a fresh index.
Columns = dict[str, pd.Series]

# NumPy's letters for bool, signed and unsigned integer, float and datetime.
_CLEAN_KINDS = "biufM"
# Whether dates carry a time zone is judged from this many first rows.
_ROWS_FOR_TIME_ZONE = 100
# The fourth power of a value up to this size is still a finite float64.
_LARGEST_VALUE = 1e75


def header_for(name: str, headers: Collection[str]) -> str:
    """The one header that prints like the name, however its accents are coded; else the name."""
    if name in headers:
        return name
    printed = as_it_prints(str(name))
    alike = [header for header in headers if as_it_prints(header) == printed]
    return alike[0] if len(alike) == 1 else name


def raw_column(frame: pd.DataFrame, name: str) -> pd.Series:
    header = header_for(name, frame.columns)
    if header not in frame.columns:
        raise DataError(f"The data have no column {name!r}.{nearest(name, frame.columns)}")
    column = frame[header]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns named {name!r}. Rename them.")
    if header != name:
        column = column.rename(name)
    column, index = _without_arrow(column), column.index
    if isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1):
        return column
    return column.reset_index(drop=True)


def _without_arrow(column: pd.Series) -> pd.Series:
    """Arrow's factors, text and durations in pandas' usual types. A factor keeps its order."""
    if not isinstance(column.dtype, pd.ArrowDtype) or column.dtype.kind in _CLEAN_KINDS:
        return column
    if types.is_numeric_dtype(column.dtype):  # decimals
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def clean(column: pd.Series, as_labels: bool = False) -> pd.Series:
    """Give a column one of the few dtypes that the rest of the package meets.

    With `as_labels`, as for an identifier, text is never read as numbers.
    """
    column = _without_arrow(column)
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in _CLEAN_KINDS:
        return column
    if is_categorical(column):
        return read_labels(column)
    if types.is_complex_dtype(dtype):
        raise DataError(f"Column {column.name!r} holds complex numbers. Take their real part.")
    if types.is_timedelta64_dtype(dtype):
        return column / pd.Timedelta(days=1)
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        return _as_numpy_numbers(column)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    return _clean_objects(column, as_labels)


def _as_numpy_numbers(column: pd.Series) -> pd.Series:
    """Convert pandas' own kinds of number, such as the nullable and Arrow ones."""
    if types.is_integer_dtype(column.dtype) and not column.hasnans:
        return pd.Series(column.to_numpy(dtype=np.int64), name=column.name)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _clean_objects(column: pd.Series, as_labels: bool) -> pd.Series:
    """Judge by the values, where the dtype does not say what a column holds."""
    column = column.astype(object).where(column.notna(), None)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return pd.Series(pd.Categorical(column, [False, True]), name=column.name)
    if kind in ("timedelta", "timedelta64"):
        return clean(pd.to_timedelta(column))
    if kind in ("date", "datetime", "datetime64"):
        has_zone = any(getattr(date, "tzinfo", None) for date in column[:_ROWS_FOR_TIME_ZONE])
        return pd.to_datetime(column, utc=has_zone)
    try:
        if not as_labels:
            numbers = read_numbers(column)
            if numbers is not None:
                return numbers
        return read_labels(column)
    except TypeError:  # a value that cannot be hashed, such as a list
        raise DataError(
            f"Column {column.name!r} must hold one number or label in each row."
        ) from None


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def has_gaps(column: pd.Series) -> bool:
    """pandas' `hasnans`, without the Series that it makes on the way."""
    return bool(gaps_in(column).any())


def gaps_in(column: pd.Series) -> Mask:
    if column.dtype == np.float64:
        return np.asarray(np.isnan(column.to_numpy()))
    return np.asarray(pd.isna(column.array))


def levels_of(column: pd.Series) -> tuple[Ints, list[Label]]:
    """Codes and labels, in the order of the categories or else in sorted order."""
    if is_categorical(column):
        column = column.cat.remove_unused_categories()
        return column.cat.codes.to_numpy(dtype=np.intp), column.cat.categories.tolist()
    if column.dtype == np.int64 and len(column):
        numbers = column.to_numpy()
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < len(numbers):  # counting is then several times as fast as hashing
            is_used = np.bincount(numbers - low) > 0
            used: list[Label] = list((np.flatnonzero(is_used) + low).tolist())
            return (np.cumsum(is_used) - 1)[numbers - low], used
    codes, values = pd.factorize(column, sort=True)
    labels = values.tolist()
    if column.dtype.kind == "f" and all(label.is_integer() for label in labels):
        labels = [int(label) for label in labels]
    return np.asarray(codes, dtype=np.intp), labels


def find_label(value: object, labels: Sequence[object], what: str) -> int:
    """Find an arm or level as a user names it: 1, 1.0 and "1" are the same.

    An equal label is preferred to one that is only spelt the same.
    """
    is_single = not types.is_list_like(value)
    if is_single:
        for position, label in enumerate(labels):
            if label == value:
                return position
        spelling = _spelling(value)
        for position, label in enumerate(labels):
            if _spelling(label) == spelling:
                return position
    raise DataError(f"{what} {value!r} is not among {some(labels, 8)}.{nearest(value, labels)}")


def _spelling(label: object) -> str:
    if isinstance(label, float):
        label = as_typed(label)
    return as_it_prints(str(label)).casefold()


def numbers_of(column: pd.Series, role: str) -> Floats:
    """A column's finite float64 values."""
    if is_categorical(column):
        values = _categories_as_numbers(column, role)
    elif column.dtype.kind == "M":
        raise DataError(
            f"{role} {column.name!r} holds dates. Turn it into a number, such as days elapsed."
        )
    else:
        values = np.ascontiguousarray(column.to_numpy(dtype=np.float64))
    check_finite(values, str(column.name))
    return values


def _categories_as_numbers(column: pd.Series, role: str) -> Floats:
    labels = pd.Series(column.cat.categories, dtype=object, name=column.name)
    numbers = read_numbers(labels)
    if numbers is None:
        raise DataError(
            f"{role} {column.name!r} must be numeric, but holds {some(labels)}. Recode it."
        )
    # A missing value has the code -1, which picks the NaN at the end.
    return np.append(numbers.to_numpy(), np.nan)[column.cat.codes.to_numpy()]


def check_finite(values: Floats, term: str) -> None:
    # The two extremes give the largest size with no copy. Either is NaN if any value is.
    if not len(values) or -_LARGEST_VALUE <= values.min() <= values.max() <= _LARGEST_VALUE:
        return
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(
            f"{term} is not finite in {np.count_nonzero(bad):,} of {len(values):,} rows "
            f"({some(np.unique(values[bad]))}). Correct or remove those rows, or change the term."
        )
    raise DataError(f"{term} reaches {np.abs(values).max():.3g}, too large to square. Rescale it.")
