"""From rows of raw cells to a typed frame: the header, blank rows, numbers, labels and dates."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal._checks import is_count
from pycausal._errors import DataError, some, warn
from pycausal.reading.text import MISSING_IN_FILES, decimal_marks, read_numbers

_HEADER_WITHIN = 50
_TRUTHS = {"true": True, "false": False}
_SHOUTED = ("TRUE", "FALSE", "YES", "NO")
_TOTALS = ("total", "totals", "sum", "grand total", "mean", "average")
_ISO_DATE = re.compile(r"\d{4}[-/.]\d{1,2}([-/.]\d{1,2}([ T].*)?)?")
_SHORT_DATE = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d{2})([ T].*)?")
_NAMED_DATE = re.compile(
    r"(\d{1,2}[- ][A-Za-z]{3,9}\.?|[A-Za-z]{3,9}\.? \d{1,2},?)[- ]\d{2,4}( .*)?|\d{2}[a-z]{3}\d{4}"
)


@dataclass(frozen=True)
class Reading:
    """The options of `read`."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    header: int | None = None
    sheet: str | int | None = None
    labels: bool = True
    na_values: Any = None


def _filled(row: Sequence[Any]) -> int:
    return sum(cell != "" for cell in row)


def _is_number(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(re.fullmatch(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?", cell))


def _find_header(rows: list[Sequence[Any]], name: str) -> int:
    """The first row that is about as full as the table. Rows above it are a title."""
    width = max(map(_filled, rows[:_HEADER_WITHIN]))
    needed = width if width <= 2 else max(2, 0.7 * width)
    place = next(k for k, row in enumerate(rows) if _filled(row) >= needed)
    if sum(cell != "" and _is_number(cell) for cell in rows[place]) > 0.6 * width:
        raise DataError(
            f"The first row of {name!r} holds numbers ({some(rows[place], 3)}), not column names. "
            "Add a row of names or, if these are the names, give its line as header=."
        )
    return place


def typed_frame(
    numbered: list[tuple[int, Sequence[Any]]], name: str, reading: Reading
) -> pd.DataFrame:
    """`numbered` pairs each row with its line. Text cells are already stripped."""
    numbered = [(line, row) for line, row in numbered if row.count("") < len(row)]
    lines, rows = [line for line, _ in numbered], [row for _, row in numbered]
    if len(rows) < 2:
        raise DataError(f"{name!r} has no rows of data.")
    if reading.header is not None and not (is_count(reading.header) and reading.header in lines):
        raise DataError(
            f"header={reading.header!r} is not a line of {name!r} with something on it."
        )
    start = _find_header(rows, name) if reading.header is None else lines.index(reading.header)
    names = [str(cell) for cell in rows[start]]
    body = [(line, row) for line, row in numbered[start + 1 :] if row != rows[start]]
    body = _without_footer(body, len(names), name)
    if not body:
        raise DataError(f"{name!r} has no rows below its header on line {lines[start]}.")
    longer = all(len(row) == len(names) + 1 for _, row in body)
    if (
        longer
        and any(row[-1] != "" for _, row in body)
        and len({r[0] for _, r in body}) == len(body)
    ):
        names.insert(0, "row.names")  # R's write.table gives its row names no heading
    for line, row in body:
        if len(row) != len(names) and (_filled(row[len(names) :]) or _filled(names[len(row) :])):
            raise DataError(
                f"Line {line} of {name!r} has {len(row)} fields, and the header on line "
                f"{lines[start]} has {len(names)}. Quote values that hold the separator, or set "
                "sep= or header=."
            )
    cells = np.full((len(body), len(names)), "", dtype=object)
    for place, (_, row) in enumerate(body):
        cells[place, : len(row)] = row[: len(names)]
    used = [
        (n or f"column{k + 1}", c)
        for k, (n, c) in enumerate(zip(names, cells.T, strict=True))
        if n or (c != "").any()
    ]
    repeated = [n for n, count in Counter(n for n, _ in used).items() if count > 1]
    if repeated:
        raise DataError(f"{name!r} has more than one column named {some(repeated)}. Rename them.")
    columns = {n: pd.Series(cells, name=n, dtype=object) for n, cells in used}
    texts = (v for column in columns.values() for v in column[:2000].unique() if isinstance(v, str))
    marks = decimal_marks(texts)
    decimal = reading.decimal or (marks.pop() if len(marks) == 1 else None)
    return pd.DataFrame({n: _typed(column, decimal, reading) for n, column in columns.items()})


def _without_footer(
    body: list[tuple[int, Sequence[Any]]], width: int, name: str
) -> list[tuple[int, Sequence[Any]]]:
    """Leave out a last row of totals, and lines of remarks below a wide table."""
    end = len(body)
    while end and width > 2 and isinstance(first := body[end - 1][1][0], str):
        row = body[end - 1][1]
        seen_before = any(other[0] == first for _, other in body[: end - 1])
        remark = _filled(row) == 1 and (" " in first or first.startswith("#"))
        if seen_before or not (remark or first.casefold().rstrip(":") in _TOTALS):
            break
        end -= 1
    if end < len(body):
        warn(
            f"Left out the end of {name!r}, from line {body[end][0]}, as a footer: "
            f"{some(row[0] for _, row in body[end:])}."
        )
    return body[:end]


def _gaps(name: str, values: Any, reading: Reading) -> list[Any]:
    """The values that stand for a missing one."""
    if reading.na_values is not None:
        marks = {"", *map(_spelling, np.array(reading.na_values, dtype=object).ravel())}
        return [v for v in values if _spelling(v) in marks]
    gaps = [v for v in values if isinstance(v, str) and v.casefold() in MISSING_IN_FILES]
    codes = (re.fullmatch(r"[A-Z]{2,5}", str(v)) and v not in _SHOUTED for v in values if v != "")
    if "NA" in gaps and len(values) > 2 and all(codes):
        warn(
            f"In {name!r}, 'NA' was read as missing, beside codes such as {some(values, 3)}. "
            "If it is a code too, pass na_values=[] to pycausal.read."
        )
    return gaps


def _spelling(cell: Any) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", str(cell))


def _typed(column: pd.Series, decimal: str | None, reading: Reading) -> pd.Series:
    values = column.unique()
    gaps = _gaps(str(column.name), values, reading)
    present = column.where(~column.isin(gaps), None)
    values = [v for v in values if v not in gaps]
    if values and all(str(v).casefold() in _TRUTHS for v in values):
        truths = present.map(lambda v: _TRUTHS.get(str(v).casefold())).astype("boolean")
        return truths if truths.hasnans else truths.astype(bool)
    if values and pd.api.types.infer_dtype(values) in ("datetime", "date"):
        return pd.to_datetime(present)
    dates = _dates(present, values, reading.dayfirst)
    if dates is not None:
        return dates
    if all(str(v).isdecimal() for v in values) and any(len(str(v)) > 15 for v in values):
        return present  # identifiers too long for a float to tell apart
    try:
        # Where semicolons separate the fields, 1.234 may well be a thousand.
        numbers = read_numbers(
            present, decimal, decimal == "." or (decimal is None and reading.sep != ";")
        )
    except DataError as error:
        if "two readings" in str(error):
            raise
        return present  # an error, with these values named, only if a fit uses the column
    if numbers is None:
        return present
    whole = not numbers.hasnans and bool(
        ((numbers.abs() < 2**53) & (numbers.round() == numbers)).all()
    )
    return numbers.astype(np.int64) if whole else numbers


def _dates(column: pd.Series, values: list[Any], dayfirst: bool | None) -> pd.Series | None:
    def all_match(pattern: re.Pattern[str]) -> bool:
        return bool(values) and all(isinstance(v, str) and pattern.fullmatch(v) for v in values)

    if all_match(_SHORT_DATE):
        parts = np.array([re.split(r"[-/.]", value)[:2] for value in values], dtype=int)
        possible = [first for first in (True, False) if parts[:, int(first)].max() <= 12]
        if len(possible) == 2 and dayfirst is None and (parts[:, 0] != parts[:, 1]).any():
            warn(
                f"Column {column.name!r} was left as text: {some(values, 2)} may have the day "
                "or the month first. Pass dayfirst=True or dayfirst=False to pycausal.read."
            )
            return column
        if not possible or (dayfirst is not None and dayfirst not in possible):
            order = "no one order" if not possible else f"the opposite of dayfirst={dayfirst}"
            raise DataError(
                f"The dates in {column.name!r} have {order}: {some(values, 3)}. Correct them."
            )
        dayfirst = possible[0] if dayfirst is None else dayfirst
    elif (all_match(_ISO_DATE) and not any(map(_is_number_like, values))) or all_match(_NAMED_DATE):
        dayfirst = False
    else:
        return None
    try:
        return pd.to_datetime(column, format="mixed", dayfirst=dayfirst)
    except ValueError:
        return None


def _is_number_like(text: str) -> bool:
    return bool(re.fullmatch(r"\d+\.\d+", text))
