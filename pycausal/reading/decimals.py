"""Which mark sets off a column's decimals, where its own values leave that open, as 1,250 does."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property

import pandas as pd

from pycausal._errors import DataError, some, warn
from pycausal.reading.options import Reading
from pycausal.reading.text import decimal_mark_of, two_readings

_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED = re.compile(r"[-+]?\d*[.,][\d.,]*(?:[eE][-+]?\d+)?")
_WHOLE = re.compile(r"[-+]?[1-9]\d*")
_TWO_ANSWERS = re.compile(r"\d,\d")


class DecimalMarks:
    """The evidence of a file's columns. It is gathered only if some column needs it."""

    def __init__(self, columns: Sequence[pd.Series], reading: Reading) -> None:
        self._columns, self._reading = columns, reading

    def of(self, name: str, values: Sequence[object]) -> str | None:
        """The mark for a column with these distinct values, or None if they must show it."""
        if self._reading.decimal is not None:
            return self._reading.decimal
        if not all(_EITHER.fullmatch(text) for text in _marked(values)):
            self._warn_of_lists(name, values)
            return None
        marked = list(_marked(values))
        if not marked:
            return None
        own, shown = "," if "," in marked[0] else ".", self._shown
        mark = shown[0] if len(set(shown)) == 1 else None
        if mark in (None, own) and _look_like_thousands(marked, values):
            if own == "." and self._reading.sep == ",":  # such a file seldom has points for those
                if not any(text.endswith("0") for text in marked):
                    return "."
                mark = "."
            if mark != ".":
                raise DataError(two_readings(name, marked))
            warn(
                f"In {name!r}, the point in {some(marked, 3)} was read as a decimal one. If it "
                "sets off thousands, take it out of the file."
            )
        return mark

    @cached_property
    def _shown(self) -> list[str]:
        """The mark of each column that can be read with one alone, unless it may hold lists."""
        distinct = (column.unique() for column in self._columns)
        marks = (decimal_mark_of(values) for values in distinct if not self._may_be_lists(values))
        return [mark for mark in marks if mark is not None]

    def _may_be_lists(self, values: Sequence[object]) -> bool:
        """Such as "1,2", in a file whose commas otherwise part the fields."""
        are_pairs = all(_TWO_ANSWERS.fullmatch(text) for text in _marked(values))
        return self._reading.sep == "," and are_pairs and decimal_mark_of(values) == ","

    def _warn_of_lists(self, name: str, values: Sequence[object]) -> None:
        if self._may_be_lists(values) and "," not in self._shown:
            warn(
                f"In {name!r}, {some(_marked(values), 3)} was read as a number with a decimal "
                'comma. If it is a list of answers, pass decimal="." to pycausal.read.'
            )


def _marked(values: Iterable[object]) -> Iterable[str]:
    return (value for value in values if isinstance(value, str) and _MARKED.fullmatch(value))


def _look_like_thousands(marked: Sequence[str], values: Sequence[object]) -> bool:
    """Do they go on from whole numbers in the hundreds, as 1.250 does from 980?"""
    whole = [abs(int(str(value))) for value in values if _WHOLE.fullmatch(str(value))]
    largest = max(abs(float(text.replace(",", "."))) for text in marked)
    has_last_zero = any(text.endswith("0") for text in marked)  # which a decimal would have lost
    return 100 <= max(whole, default=0) < 1000 and (has_last_zero or max(whole) > largest)
