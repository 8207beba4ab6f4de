"""Conditions on rows, each true, false or unknown.

A condition is a Series of pandas' "boolean" dtype, whose &, | and ~ are three-valued.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from pycausal._errors import DataError, FormulaError, some
from pycausal.reading.columns import clean, find_label, is_categorical, numbers_of
from pycausal.reading.precision import is_fraction, with_decimals
from pycausal.reading.text import as_it_prints

# Whatever a part of the user's expression gives: a Series, one value, a list or a function.
Value: TypeAlias = Any
Comparison: TypeAlias = Callable[[Value, Value], Value]

_TRUTH_OF_LABEL = {"true": True, "false": False}
_EQUALITIES = (operator.eq, operator.ne)
# The comparison that means the same with its sides exchanged.
_MIRRORED: dict[Comparison, Comparison] = {
    operator.eq: operator.eq,
    operator.ne: operator.ne,
    operator.lt: operator.gt,
    operator.le: operator.ge,
    operator.gt: operator.lt,
    operator.ge: operator.le,
}


def on_rows(values: Value, index: pd.Index) -> pd.Series:
    """A clean column on this index. A Series is matched by its labels, and all else by position."""
    column = aligned(values, index, "The subset")
    if isinstance(column.dtype, pd.BooleanDtype):
        return column
    column = clean(column.reset_index(drop=True)).set_axis(index)
    if is_categorical(column) and types.is_bool_dtype(column.cat.categories):
        return column.astype(object).astype("boolean")
    return column


def aligned(values: object, index: pd.Index, what: str) -> pd.Series:
    if isinstance(values, pd.Series):
        return _by_labels(values, index, what)
    return _in_order(values, index, what)


def _by_labels(series: pd.Series, index: pd.Index, what: str) -> pd.Series:
    if series.index.equals(index):
        return series
    remedy = "Make it from the same frame, or pass its .to_numpy() to match rows by position."
    if not series.index.is_unique:
        raise DataError(
            f"{what}'s Series cannot be aligned with the data: its index differs from theirs, "
            f"and repeats labels. {remedy}"
        )
    positions = series.index.to_flat_index().get_indexer(index.to_flat_index())
    absent = index[positions < 0]
    if len(absent):
        raise DataError(
            f"{what}'s Series cannot be aligned with the data: its index lacks {len(absent):,} "
            f"of their {len(index):,} rows ({some(absent)}). {remedy}"
        )
    return series.iloc[positions]


def _in_order(values: Value, index: pd.Index, what: str) -> pd.Series:
    shape = values.shape if isinstance(values, np.ndarray) else np.array(values, object).shape
    if shape != (len(index),):
        size = " by ".join(f"{length:,}" for length in shape) or "no ordered"
        raise DataError(
            f"{what} has {size} values, but the data have {len(index):,} rows. Give one "
            "value for each row, not the rows' numbers."
        )
    return pd.Series(values)


def as_condition(column: pd.Series, what: str) -> pd.Series:
    """Read a clean column of true and false, or of 1 and 0. `what` names it in an error."""
    if types.is_bool_dtype(column.dtype) and not is_categorical(column):
        return column.astype("boolean")
    codes, values = pd.factorize(column)
    truths = [_truth_of(value) for value in values]
    if None in truths:
        raise DataError(
            f"{what} must be true or false (or 1 or 0) in each row, but holds {some(values)}. "
            'Write a comparison, such as "age > 50" or "region == \'north\'".'
        )
    # A missing value has the code -1, which picks the unknown at the end.
    return pd.Series(pd.array([*truths, None], dtype="boolean")[codes], index=column.index)


def _truth_of(value: object) -> bool | None:
    if value in (1, "1"):
        return True
    if value in (0, "0"):
        return False
    return _TRUTH_OF_LABEL.get(str(value).casefold())


def as_numbers(value: Value) -> Value:
    """Floats to compute with, since small integer types overflow. Dates stay as they are."""
    if not isinstance(value, pd.Series) or value.dtype.kind == "M":
        return value
    if not is_categorical(value):
        return value.astype(float)
    known = value.notna().to_numpy()
    numbers = np.full(len(value), np.nan)
    numbers[known] = numbers_of(value[known].cat.remove_unused_categories(), "In the subset,")
    return pd.Series(numbers, index=value.index, name=value.name)


def beside(operand: Value, values: list[Value]) -> Value:
    """An operand as it meets these values: a column's single-precision 5.7 is their 5.7."""
    is_numbers = isinstance(operand, pd.Series) and operand.dtype.kind == "f"
    if not (is_numbers and any(map(is_fraction, values))):
        return operand
    numbers = operand.to_numpy(dtype=float)
    matched = with_decimals(numbers, values)
    if matched is numbers:
        return operand
    return pd.Series(matched, index=operand.index, name=operand.name)


def unknown_where_missing(holds: pd.Series, *columns: pd.Series) -> pd.Series:
    condition = holds.astype("boolean")
    for column in columns:
        condition = condition.mask(column.isna().to_numpy())
    return condition


def compare(comparison: Comparison, left: Value, right: Value) -> Value:
    """Compare clean columns or single values. The answer is unknown where either is missing."""
    if isinstance(left, pd.Series) and isinstance(right, pd.Series):
        return unknown_where_missing(_compare_columns(comparison, left, right), left, right)
    if isinstance(left, pd.Series):
        return unknown_where_missing(_compare_with_value(comparison, left, right), left)
    if isinstance(right, pd.Series):
        return compare(_MIRRORED[comparison], right, left)
    return comparison(left, right)


def _compare_columns(comparison: Comparison, left: pd.Series, right: pd.Series) -> pd.Series:
    if not (is_categorical(left) and is_categorical(right)):
        if is_categorical(left) or is_categorical(right):
            return comparison(as_numbers(left), as_numbers(right))
        return comparison(left, right)
    if comparison in _EQUALITIES:
        return comparison(_spellings(left), _spellings(right))
    _check_ordered(left)
    return comparison(left, right)


def _spellings(column: pd.Series) -> pd.Series:
    """Labels as text, without the case and coding that cleaning ignores too."""
    spellings = [as_it_prints(str(label)).casefold() for label in column.cat.categories]
    # A missing value has the code -1, which picks the empty text at the end.
    return pd.Series(np.array([*spellings, ""])[column.cat.codes], index=column.index)


def _compare_with_value(comparison: Comparison, column: pd.Series, value: Value) -> pd.Series:
    if pd.isna(value):
        raise FormulaError(
            f"The subset compares {column.name!r} with a missing value, which is unknown in every "
            f"row. Write is.na({column.name}) or !is.na({column.name})."
        )
    if not is_categorical(column):
        value = _of_same_kind(value, column)
        return comparison(beside(column, [value]), value)
    if comparison not in _EQUALITIES:
        _check_ordered(column)
    return comparison(column.cat.codes, _code_of(value, column))


def _check_ordered(column: pd.Series) -> None:
    if not column.cat.ordered:
        raise DataError(
            f"The labels of {column.name!r} have no order: {some(column.cat.categories, 8)}. List "
            "those to keep after `in`, or convert the column to numbers, dates or ordered labels."
        )


def _code_of(value: Value, column: pd.Series) -> int:
    labels = column.cat.categories.tolist()
    return find_label(value, labels, f"The subset compares {column.name!r} with its labels, but")


def _of_same_kind(value: Value, column: pd.Series) -> Value:
    """Read a value as the column's dates or numbers, lest it merely differ from every row."""
    if column.dtype.kind == "M":
        return _as_date(value, column)
    if not isinstance(value, str):
        return value
    try:
        return pd.to_numeric(value)
    except ValueError:
        raise DataError(
            f"The subset compares {column.name!r} with the text {value!r}, but it holds "
            f"{some(column.dropna().unique())}. Compare it with a number."
        ) from None


def _as_date(value: Value, column: pd.Series) -> pd.Timestamp:
    problem = DataError(
        f"The subset compares the dates in {column.name!r} with {value!r}. Write a date in "
        "quotes, such as '2020-01-31'."
    )
    if types.is_number(value):
        raise problem
    try:
        date = pd.Timestamp(value)
    except ValueError:
        raise problem from None
    if date.tz is None:
        return date.tz_localize(column.dt.tz)
    return date


def is_among(column: pd.Series, values: Iterable[Value]) -> pd.Series:
    """Never unknown: as in R, pandas and Stata, a gap is among the values only if one is listed."""
    listed = list(values)
    known = [value for value in listed if not pd.isna(value)]
    if is_categorical(column):
        holds = column.cat.codes.isin([_code_of(value, column) for value in set(known)])
    else:
        known = [_of_same_kind(value, column) for value in known]
        holds = beside(column, known).isin(known)
    if len(known) < len(listed):
        holds |= column.isna()
    return holds.astype("boolean")
