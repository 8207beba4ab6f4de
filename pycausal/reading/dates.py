"""Recognise a column of dates, and whether its days or its months come first."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn

# 2026-02-13 or 2026-02, the first perhaps with a time.
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2}([ T].*)?)?")
# 13/02/2026 or 2/13/26, perhaps with a time.
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})([ T].*)?")
# 13-Feb-2026, February 13, 2026 or Stata's 13feb2026.
_NAMED_MONTH = re.compile(
    r"(\d{1,2}[- ][A-Za-z]{3,9}\.?|[A-Za-z]{3,9}\.? \d{1,2},?)[- ]\d{2,4}( .*)?|\d{2}[a-z]{3}\d{4}"
)
_DECIMAL_NUMBER = re.compile(r"\d+\.\d+")
_MONTHS = 12


def read_dates(
    column: pd.Series, values: Sequence[object], dayfirst: bool | None
) -> pd.Series | None:
    """Read a column as dates, or return None if it holds something else.

    `values` are its distinct values, without the gaps. Dates whose order cannot be told come back
    as text, with a warning.
    """
    if not values:
        return None
    if pd.api.types.infer_dtype(values) in ("datetime", "date"):
        return pd.to_datetime(column)
    if _all_match(_YEAR_LAST, values):
        dayfirst = _is_day_first(values, dayfirst, column.name)
        if dayfirst is None:
            return column
        return _in_the_past(_parsed(column, dayfirst), column)
    if _have_year_first(values) or _all_match(_NAMED_MONTH, values):
        return _in_the_past(_parsed(column, dayfirst=False), column)
    return None


def look_like_dates(values: Sequence[object]) -> bool:
    return _have_year_first(values) or _all_match(_YEAR_LAST, values)


def _in_the_past(dates: pd.Series | None, texts: pd.Series) -> pd.Series | None:
    """A year of two digits is taken to be no later than next year."""
    if dates is None or dates.dtype.kind != "M":
        return dates
    is_late = dates.dt.year > pd.Timestamp.now().year + 1
    late = zip(dates[is_late].dt.year, texts[is_late], strict=True)
    is_late[is_late] = np.array([str(year) not in text for year, text in late], dtype=bool)
    if not is_late.any():
        return dates
    dates = dates.mask(is_late, dates - pd.DateOffset(years=100))
    warn(
        f"In {texts.name!r}, years have two digits, and {some(texts[is_late][:1])} was taken to "
        f"be in {dates[is_late].iloc[0].year}. If such dates are in the future, write full years."
    )
    return dates


def _all_match(pattern: re.Pattern[str], values: Sequence[object]) -> bool:
    return all(isinstance(value, str) and pattern.fullmatch(value) for value in values)


def _have_year_first(values: Sequence[object]) -> bool:
    if not _all_match(_YEAR_FIRST, values):
        return False
    # 2026.02 fits the pattern too, but is taken as a number.
    return not any(_DECIMAL_NUMBER.fullmatch(str(value)) for value in values)


def _is_day_first(values: Sequence[object], dayfirst: bool | None, name: str) -> bool | None:
    """Settle the order in dates such as 01/02/2026. None if the user must say."""
    pairs = [re.split(r"[-/.]", str(value))[:2] for value in values]
    first, second = np.array(pairs, dtype=int).T
    possible = []  # the values of dayfirst under which every month is a month
    if second.max() <= _MONTHS:
        possible.append(True)
    if first.max() <= _MONTHS:
        possible.append(False)

    if not possible:
        raise DataError(
            f"The dates in {name!r} have no one order: {some(values, 3)}. Correct them."
        )
    if dayfirst is not None:
        if dayfirst not in possible:
            raise DataError(
                f"The dates in {name!r} have the opposite of dayfirst={dayfirst}: "
                f"{some(values, 3)}. Correct them."
            )
        return dayfirst
    if len(possible) == 2 and (first != second).any():
        warn(
            f"Column {name!r} was left as text: {some(values, 2)} may have the day "
            "or the month first. Pass dayfirst=True or dayfirst=False to pycausal.read."
        )
        return None
    return possible[0]


def _parsed(column: pd.Series, dayfirst: bool) -> pd.Series | None:
    try:
        return pd.to_datetime(column, format="mixed", dayfirst=dayfirst)
    except ValueError:
        return None
