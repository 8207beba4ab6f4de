"""Numbers and labels, as people type them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal._types import Floats, Ints, Label, Mask

# Among labels, "NA" may be a region and "none" a dose, so fewer spellings mean a gap there.
MISSING_LABELS = frozenset({"", "n/a", "#n/a", "nan", "<na>", "#null!"})
MISSING_IN_FILES = MISSING_LABELS | {"na", "null", ".", "\\n"}
_WORDS_FOR_NOTHING = {"none", "nil"}
_WORDS_FOR_NO_NUMBER = {
    *_WORDS_FOR_NOTHING,
    "missing",
    "n.a.",
    "n.a",
    "..",
    "-",
    "--",
    "–",
    "—",
    "?",
}
_SPREADSHEET_ERRORS = {"#value!", "#div/0!", "#num!"}
MISSING_NUMBERS = MISSING_IN_FILES | _WORDS_FOR_NO_NUMBER | _SPREADSHEET_ERRORS

# The key in a frame's `attrs` under which `read` lists each column's words that became gaps.
GAPS_READ = "read_as_missing"
_PROBE_VALUES = 1_000
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u2060\ufeff"))

# The words by which the error about an unclear decimal mark is told from the others.
TWO_READINGS = "two readings"

# A column of mostly numbers was meant as numbers if it has more distinct ones than this,
_MOST_NUMBERS_AMONG_LABELS = 10
# or if the rest is less than this share of its rows.
_SHARE_OF_STRAY_TEXT = 0.05
# So was a column of more distinct values than this, if each is like "$12" or "70 kg".
_MOST_LABELS_WITH_UNITS = 30
_NUMBER_WITH_UNIT = re.compile(r"\W{0,2}\s?\d[\d.,]*\s?[^\s\d]{0,3}")

_MERGES_SHOWN = 4
# Spaces and apostrophes set off thousands under either decimal mark.
_GROUPING_MARKS = " \u00a0\u202f\u2009'’"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    group = f"[{re.escape(thousands + _GROUPING_MARKS)}]"
    # Inner groups may have two digits, as in the Indian 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    whole = rf"(?:{grouped}|\d+)"
    mantissa = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)"
    exponent = r"(?:e[-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{mantissa}{exponent}|inf(?:inity)?)")


# By decimal mark: what a number looks like, and how to respell it for `float`.
_NUMBER_PATTERNS = {
    ".": _number_pattern(decimal=".", thousands=","),
    ",": _number_pattern(decimal=",", thousands="."),
}
_RESPELLINGS = {
    ".": str.maketrans("", "", "," + _GROUPING_MARKS),
    ",": str.maketrans(",", ".", "." + _GROUPING_MARKS),
}


class _Attempt(NamedTuple):
    """A column's distinct values, read with one decimal mark."""

    numbers: Floats  # NaN for a gap, and for what cannot be read
    unreadable: Mask


def _folded(text: str) -> str:
    return text.strip().casefold().replace("−", "-")


def _number(value: object, decimal: str) -> float | None:
    """The value as a number: NaN if it marks a gap, and None if it cannot be read."""
    if not isinstance(value, str):
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
    text = _folded(value)
    if text in MISSING_NUMBERS:
        return np.nan
    if _NUMBER_PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_RESPELLINGS[decimal]))
    return None


def decimal_mark_of(values: Collection[object]) -> str | None:
    """The one mark with which all these values are numbers, if there is just one."""
    marks = [mark for mark in ".," if all(_number(value, mark) is not None for value in values)]
    return marks[0] if len(marks) == 1 else None


def read_numbers(
    column: pd.Series,
    decimal: str | None = None,
    point_is_plain: bool = True,
    finds_gaps: bool = True,
) -> pd.Series | None:
    """Read a text column as numbers, or return None if it holds labels.

    `decimal` settles values such as "1,234" that have two readings. With `point_is_plain`, a
    column that never uses a comma is read with decimal points. Unless it `finds_gaps`, a word
    such as "missing" makes the column one of labels.
    """
    # Each distinct value is read once, however many rows hold it.
    codes, values = pd.factorize(column)
    counts = _count_rows(codes, len(values))
    if _are_surely_labels(values):
        return None
    attempts = [_attempt(values, mark) for mark in _marks_to_try(values, decimal, point_is_plain)]
    best = min(attempts, key=lambda attempt: counts[attempt.unreadable].sum())

    if best.unreadable.any():
        if _was_meant_as_numbers(values, counts, best):
            raise DataError(
                f"Column {column.name!r} looks numeric, but {some(values[best.unreadable])} cannot "
                "be read as a number. Correct these values and strip any units or symbols, or "
                'make the column categorical with .astype("category") if it holds labels.'
            )
        return None
    for other in attempts:
        if other is not best and not other.unreadable.any():
            _check_same_numbers(best.numbers, other.numbers, values, column.name)
    # Words such as "none" mark a gap only beside a number. By themselves they are labels.
    has_no_number = np.isnan(best.numbers).all()
    if has_no_number and any(_folded(str(value)) not in MISSING_IN_FILES for value in values):
        return None
    words = values[np.isnan(best.numbers)]
    if (len(words) and not finds_gaps) or _has_a_level_for_none(words, best.numbers, column.name):
        return None
    # A missing value has the code -1, which picks the NaN at the end.
    return pd.Series(np.append(best.numbers, np.nan)[codes], name=column.name)


def _are_surely_labels(values: pd.Index) -> bool:
    """Many values of which none starts like a number, so that the rest need not be tried."""
    probe = values[:: len(values) // _PROBE_VALUES] if len(values) > _PROBE_VALUES else ()
    return len(probe) > 0 and all(re.match(r"[^\W\d]", str(value)) for value in probe)


def _has_a_level_for_none(words: pd.Index, numbers: Floats, name: object) -> bool:
    """ "none" may mean nothing given, and not nothing known. Among a few doses it is a level."""
    nothing = [word for word in words if _folded(str(word)) in _WORDS_FOR_NOTHING]
    if not nothing:
        return False
    distinct = np.unique(numbers[~np.isnan(numbers)])
    is_pythons = nothing == ["None"] and 0 in distinct  # beside a 0, it cannot stand for one
    if len(distinct) <= _MOST_NUMBERS_AMONG_LABELS and not is_pythons:
        return True
    warn(
        f"In {name!r}, {some(nothing)} was read as missing. If it means 0, recode it: in a file, "
        "after pycausal.read with na_values=[]."
    )
    return False


def _count_rows(codes: Ints, distinct: int) -> Ints:
    """How many rows hold each of the distinct values."""
    return np.bincount(codes[codes >= 0], minlength=distinct)


def _marks_to_try(values: Iterable[object], decimal: str | None, point_is_plain: bool) -> list[str]:
    if point_is_plain and not any(isinstance(value, str) and "," in value for value in values):
        return ["."]
    if decimal:
        return [decimal]
    return [".", ","]


def _attempt(values: Iterable[object], decimal: str) -> _Attempt:
    numbers = [_number(value, decimal) for value in values]
    return _Attempt(
        numbers=np.array(numbers, dtype=float),
        unreadable=np.array([number is None for number in numbers], dtype=bool),
    )


def _check_same_numbers(numbers: Floats, others: Floats, values: pd.Index, name: str) -> None:
    """Where both decimal marks can read every value, they must agree."""
    differing = ~np.isnan(numbers) & (numbers != others)
    if differing.any():
        raise DataError(two_readings(name, values[differing]))


def two_readings(name: str, values: Iterable[object]) -> str:
    return (
        f"Column {name!r} has {TWO_READINGS}: the mark in {some(values, 3)} may set off decimals "
        'or thousands. Pass decimal="." or decimal="," to pycausal.read, or convert the column.'
    )


def _was_meant_as_numbers(values: Collection[object], counts: Ints, attempt: _Attempt) -> bool:
    """Are the unreadable values more likely slips or units than the labels of a factor?"""
    is_number = ~np.isnan(attempt.numbers)
    text_rows = counts[attempt.unreadable].sum()
    mostly_numbers = counts[is_number].sum() > text_rows
    many_numbers = is_number.sum() > _MOST_NUMBERS_AMONG_LABELS
    text_is_rare = text_rows < _SHARE_OF_STRAY_TEXT * counts.sum()
    if mostly_numbers and (many_numbers or text_is_rare):
        return True
    if len(values) <= _MOST_LABELS_WITH_UNITS:
        return False
    return all(_NUMBER_WITH_UNIT.fullmatch(str(value).strip()) for value in values)


def as_it_prints(text: str) -> str:
    """One spelling for texts that look the same: in their spaces, and in how accents are coded."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.split())


def read_labels(column: pd.Series) -> pd.Series:
    """Make a categorical, merging labels that differ only in case, spaces or coding.

    Categories keep their order, and other labels are sorted. A merged level takes its commonest
    spelling.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        spellings = list(column.cat.categories)
        groups = list(_group_spellings(spellings).values())
        ordered = column.cat.ordered
    else:
        codes, values = pd.factorize(column)
        spellings = [str(value) for value in values]
        by_label = _group_spellings(spellings)
        groups = [by_label[label] for label in sorted(by_label, key=str)]
        ordered = False
    counts = _count_rows(codes, len(spellings))

    # One entry more than the spellings, so that the code -1 of a missing value stays -1.
    new_codes = np.full(len(spellings) + 1, -1)
    labels = []
    merges = []
    for new_code, group in enumerate(groups):
        group.sort(key=lambda code: (-counts[code], str(spellings[code])))
        label = spellings[group[0]]
        if isinstance(label, str):
            label = label.strip()
        labels.append(label)
        new_codes[group] = new_code
        if len(group) > 1:
            merges.append(f"{some(spellings[code] for code in group)} as {label!r}")
    if merges:
        warn(
            f"In {column.name!r}, labels that differ only in case, spaces or coding were merged: "
            f"{'; '.join(merges[:_MERGES_SHOWN])}."
        )
    return pd.Series(pd.Categorical.from_codes(new_codes[codes], labels, ordered), name=column.name)


def _group_spellings(spellings: Sequence[Label]) -> dict[Label, list[int]]:
    """The positions of the spellings of each label. Those of a missing value are left out."""
    groups: dict[Label, list[int]] = {}
    for position, label in enumerate(spellings):
        if isinstance(label, str):
            label = as_it_prints(label).casefold()
        if label not in MISSING_LABELS:
            groups.setdefault(label, []).append(position)
    return groups
