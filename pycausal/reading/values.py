"""Give each column of raw cells its type: truth values, dates, numbers or text."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal.reading.dates import read_dates
from pycausal.reading.decimals import DecimalMarks
from pycausal.reading.options import Reading
from pycausal.reading.text import (
    GAPS_READ,
    MISSING_IN_FILES,
    TWO_READINGS,
    as_it_prints,
    read_numbers,
)

# A float64 holds every whole number below 2^53, and so every one of up to 15 digits.
_EXACT_BELOW = 2**53
_EXACT_DIGITS = 15

_MOST_ARMS = 5
_NUMBERED_CODE = re.compile(r"\d+(\.\d+)?")
_NAME_OF_AN_ID = re.compile(r"(?i:(^|[\W_])(id|no|code|item|unit|site|cluster)($|[\W_]))|I[Dd]$")
_TRUTH_VALUES = {"true": True, "false": False}
# A code is a few capitals, such as a country's. These answers only look like one.
_CODE = re.compile(r"[A-Z]{2,5}")
_ANSWERS_IN_CAPITALS = frozenset({"TRUE", "FALSE", "YES", "NO"})


def typed_columns(columns: Sequence[pd.Series], reading: Reading) -> pd.DataFrame:
    """Type the columns together, since one may show the decimal mark that another leaves open."""
    marks = DecimalMarks(columns, reading)
    frame = pd.DataFrame({column.name: _typed(column, marks, reading) for column in columns})
    if reading.na_values is None:
        words = {
            raw.name: sorted(set(raw[frame[raw.name].isna()]) - {""}, key=str) for raw in columns
        }
        if any(words.values()):
            frame.attrs[GAPS_READ] = {name: list(map(str, w)) for name, w in words.items() if w}
    return frame


def _typed(column: pd.Series, marks: DecimalMarks, reading: Reading) -> pd.Series:
    distinct, name = column.unique(), str(column.name)
    gaps: Sequence[object]
    if reading.na_values is None:
        gaps = _usual_gaps(distinct, name)
    else:
        gaps = _declared_gaps(distinct, reading.na_values)
    column = column.where(~column.isin(gaps), None)
    values = [value for value in distinct if value not in gaps]

    if values and all(str(value).casefold() in _TRUTH_VALUES for value in values):
        return _as_truth_values(column)
    dates = read_dates(column, values, reading.dayfirst)
    if dates is not None:
        return dates
    if _are_long_identifiers(values) or _are_codes_that_would_merge(values, name, len(column)):
        return column
    numbers = _as_numbers(column, marks.of(name, values), reading)
    return _with_one_spelling(column, values) if numbers is None else numbers


def _are_codes_that_would_merge(values: Sequence[object], name: str, rows: int) -> bool:
    """Such as 1.1 and 1.10, or 7 and 007. A measurement typed as 1.5 and 1.50 is neither."""
    if not all(isinstance(value, str) and _NUMBERED_CODE.fullmatch(value) for value in values):
        return False
    texts = pd.Series(values, dtype=object)
    equal = texts[texts.astype(float).duplicated(keep=False)].tolist()
    counts_on = any(text.endswith(".10") and f"{text[:-2]}9" in values for text in equal)
    counts_on &= not any(re.search(r"\.0\d", text) for text in texts)
    is_padded = any(re.fullmatch(r"0\d+", text) for text in equal)
    are_arms = len(values) <= min(_MOST_ARMS, rows / 5) and any(float(k) % 1 for k in equal)
    if not (equal and (counts_on or is_padded or are_arms or _NAME_OF_AN_ID.search(name))):
        return False
    warn(
        f"Column {name!r} was left as text, since {some(equal)} would not all differ as numbers. "
        "A fit takes it as labels for cluster=, and else as numbers."
    )
    return True


def _with_one_spelling(column: pd.Series, values: Sequence[object]) -> pd.Series:
    """Labels that print alike become one, where they differ in what cannot be seen."""
    texts = [value for value in values if isinstance(value, str)]
    if all(map(str.isascii, texts)):
        return column
    printed = {text: as_it_prints(text) for text in texts}
    counts = Counter(printed.values())
    merged = {text: plain for text, plain in printed.items() if counts[plain] > 1}
    if not merged:
        return column
    warn(
        f"In {column.name!r}, labels that differ only in spaces or coding were merged: "
        f"{some(dict.fromkeys(merged.values()))}."
    )
    return column.map(lambda value: merged.get(value, value)).astype(object)


def _usual_gaps(values: Collection[object], name: str) -> list[str]:
    """The values that are one of the usual spellings of a missing value."""
    texts = (value for value in values if isinstance(value, str))
    gaps = [text for text in texts if text.casefold() in MISSING_IN_FILES]
    if "NA" in gaps and len(values) > 2 and all(_is_code(value) for value in values if value != ""):
        warn(
            f"In {name!r}, 'NA' was read as missing, beside codes such as {some(values, 3)}. "
            "If it is a code too, pass na_values=[] to pycausal.read."
        )
    return gaps


def _is_code(value: object) -> bool:
    return bool(_CODE.fullmatch(str(value))) and value not in _ANSWERS_IN_CAPITALS


def _declared_gaps(values: Collection[object], na_values: Sequence[str | float]) -> list[object]:
    """The values that are empty or among `na_values`, which may also be a single value."""
    declared = np.array(na_values, dtype=object).ravel()
    spellings = {""} | {_spelling(value) for value in declared}
    return [value for value in values if _spelling(value) in spellings]


def _spelling(value: object) -> str:
    """The value as text without zero decimals, so that -999 also matches "-999.0"."""
    return re.sub(r"(?<=\d)[.,]0+$", "", str(value))


def _as_truth_values(column: pd.Series) -> pd.Series:
    truths = column.map(lambda value: _TRUTH_VALUES.get(str(value).casefold())).astype("boolean")
    if truths.hasnans:
        return truths
    return truths.astype(bool)


def _are_long_identifiers(values: Sequence[object]) -> bool:
    """Are they runs of digits, some too long for a float to tell apart?"""
    all_digits = all(str(value).isdecimal() for value in values)
    return all_digits and any(len(str(value)) > _EXACT_DIGITS for value in values)


def _as_numbers(column: pd.Series, decimal: str | None, reading: Reading) -> pd.Series | None:
    # Where semicolons separate the fields, 1.234 may well be over a thousand.
    point_is_plain = decimal == "." or (decimal is None and reading.sep != ";")
    try:
        numbers = read_numbers(column, decimal, point_is_plain, reading.na_values is None)
    except DataError as error:
        if TWO_READINGS in str(error):
            raise
        # Stray text among numbers is an error only once a fit uses the column.
        return None
    if numbers is None:
        return None
    if _are_whole(numbers):
        return numbers.astype(np.int64)
    return numbers


def _are_whole(numbers: pd.Series) -> bool:
    if numbers.hasnans:
        return False
    return bool(((numbers.abs() < _EXACT_BELOW) & (numbers.round() == numbers)).all())
