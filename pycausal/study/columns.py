"""A user's frame as a few clean columns, with incomplete rows set aside."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pycausal._errors import DataError, nearest, some
from pycausal._types import Floats, Ints
from pycausal.study.text import read_labels, read_numbers

# Each column is float, integer, bool, datetime or categorical, on a fresh index.
Columns = dict[str, pd.Series]


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow frame, a dict of arrays, or a path."""
    if isinstance(data, str | os.PathLike):
        from pycausal.study.files import read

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


@dataclass(frozen=True)
class Sample:
    """Which of the user's rows are used, and why the others are not."""

    index: pd.Index
    dropped: pd.Index
    missing: Mapping[str, int]
    weightless: int = 0

    def describe(self) -> str:
        text = f"{len(self.index):,} used"
        if len(self.dropped):
            if len(self.missing) == 1:
                causes = f"{next(iter(self.missing))} missing"
            else:
                causes = "missing: " + ", ".join(f"{k} {v:,}" for k, v in self.missing.items())
            text += f"; {len(self.dropped):,} dropped ({causes})"
        return text + (f"; {self.weightless:,} with zero weight" if self.weightless else "")


def complete_rows(
    frame: pd.DataFrame,
    names: Iterable[str],
    missing: str,
    identifiers: Iterable[str] = (),
    weights: str | None = None,
    allow_none: bool = False,
) -> tuple[Columns, Sample]:
    """Clean the named columns, then drop incomplete rows once, jointly, on the raw values."""
    columns = {name: clean(raw_column(frame, name)) for name in dict.fromkeys(names)}
    for name in identifiers:
        if name not in columns:
            columns[name] = clean(raw_column(frame, name), as_labels=True)
    if not len(frame):
        raise DataError("The data have no rows.")
    counted = np.ones(len(frame), dtype=bool)
    if weights is not None:
        known = columns[weights].notna().to_numpy()
        values = numbers_of(columns[weights][known], "The sampling weight")
        if (values < 0).any():
            raise DataError(
                f"Sampling weights cannot be negative, but {weights!r} holds "
                f"{some(values[values < 0])}. Correct or remove those rows."
            )
        counted[known] = values > 0
    incomplete, counts = np.zeros(len(frame), dtype=bool), {}
    for name, column in columns.items():
        gaps = column.isna().to_numpy() & counted
        if gaps.any():
            incomplete |= gaps
            counts[name] = int(gaps.sum())
    listed = ", ".join(f"{name!r} in {count:,} rows" for name, count in counts.items())
    if counts and missing == "raise":
        raise DataError(f'Values are missing: {listed}. Fill them, or pass missing="drop".')
    keep = counted & ~incomplete
    if not keep.any() and not allow_none:
        cause = f"values are missing from {listed}" if counts else f"every {weights!r} is zero"
        raise DataError(f"None of the {len(frame):,} rows can be used: {cause}.")
    index = frame.index
    if not keep.all():
        columns = {name: column[keep].reset_index(drop=True) for name, column in columns.items()}
        index = index[keep]
    for name, column in columns.items():
        if is_categorical(column):
            columns[name] = column.cat.remove_unused_categories()
    return columns, Sample(index, frame.index[incomplete], counts, int((~counted).sum()))
