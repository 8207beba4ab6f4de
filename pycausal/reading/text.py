"""Numbers and labels, as people type them."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some, warn

# Among labels, "NA" may be a region and "none" a dose, so fewer spellings mean a gap there.
MISSING_LABELS = frozenset({"", "n/a", "#n/a", "nan", "<na>", "#null!"})
MISSING_IN_FILES = MISSING_LABELS | {"na", "null", ".", "\\n"}
_MISSING_NUMBERS = MISSING_IN_FILES | {
    *("none", "nil", "missing", "n.a.", "n.a", "..", "-", "--", "–", "—", "?"),
    *("#value!", "#div/0!", "#num!"),
}
_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{re.escape(thousands + _SPACES)}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}|\d+)"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|inf(?:inity)?)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANERS = {
    ".": str.maketrans("", "", "," + _SPACES),
    ",": str.maketrans(",", ".", "." + _SPACES),
}


def _folded(text: str) -> str:
    return text.strip().casefold().replace("−", "-")


def _number(value: object, decimal: str) -> float | None:
    if not isinstance(value, str):
        try:
            return float(value)  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
    text = _folded(value)
    if text in _MISSING_NUMBERS:
        return np.nan
    return float(text.translate(_CLEANERS[decimal])) if _PATTERNS[decimal].fullmatch(text) else None


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some text can be read with, and with no other."""
    found = set()
    for text in texts:
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(_folded(text))]
        if len(marks) == 1:
            found.add(marks[0])
    return found


def read_numbers(
    column: pd.Series, decimal: str | None = None, point_is_plain: bool = True
) -> pd.Series | None:
    """Read a text column as numbers, or return None if it holds labels.

    `decimal` settles values such as "1,234" that have two readings. With `point_is_plain`, a
    column that never uses a comma is read with decimal points.
    """
    codes, values = pd.factorize(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    plain = point_is_plain and not any(isinstance(v, str) and "," in v for v in values)
    marks = ["."] if plain else [decimal] if decimal else [".", ","]
    readings = [[_number(value, mark) for value in values] for mark in marks]
    unread = [np.array([number is None for number in reading], bool) for reading in readings]
    best = int(np.argmin([counts[bad].sum() for bad in unread]))
    numbers, bad = np.array(readings[best], dtype=float), unread[best]
    good = ~np.isnan(numbers)
    if not bad.any():
        if len(marks) == 2 and not unread[1 - best].any():
            differing = good & (numbers != np.array(readings[1 - best], dtype=float))
            if differing.any():
                raise DataError(
                    f"Column {column.name!r} has two readings: the mark in "
                    f"{some(values[differing], 3)} may set off decimals or thousands. Pass "
                    'decimal="." or decimal="," to pycausal.read, or convert the column.'
                )
        if good.any() or not any(_folded(str(v)) not in MISSING_IN_FILES for v in values):
            return pd.Series(np.append(numbers, np.nan)[codes], name=column.name)
        return None
    dressed = [re.fullmatch(r"\W{0,2}\s?\d[\d.,]*\s?[^\s\d]{0,3}", str(v).strip()) for v in values]
    mostly = counts[good].sum() > counts[bad].sum()
    rare = counts[bad].sum() < 0.05 * counts.sum()
    if (mostly and (good.sum() > 10 or rare)) or (len(values) > 30 and all(dressed)):
        raise DataError(
            f"Column {column.name!r} looks numeric, but {some(values[bad])} cannot be read as a "
            "number. Correct these values and strip any units or symbols, or make the column "
            'categorical with .astype("category") if it holds labels.'
        )
    return None


def read_labels(column: pd.Series, missing: frozenset[str] = MISSING_LABELS) -> pd.Series:
    """Make a categorical, merging labels that differ only in case or outer spaces."""
    ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if ordered:
        codes, values = column.cat.codes.to_numpy(), list(column.cat.categories)
    else:
        codes, found = pd.factorize(column)
        values = [str(value) for value in found]
    counts = np.bincount(codes[codes >= 0], minlength=len(values))
    groups: dict[object, list[int]] = {}
    for position, value in enumerate(values):
        key = value.strip().casefold() if isinstance(value, str) else value
        if key not in missing:
            groups.setdefault(key, []).append(position)
    recode, labels, merged = np.full(len(values) + 1, -1), [], []
    for code, key in enumerate(groups if ordered else sorted(groups, key=str)):
        members = sorted(groups[key], key=lambda member: (-counts[member], str(values[member])))
        label = values[members[0]]
        labels.append(label.strip() if isinstance(label, str) else label)
        recode[members] = code
        if len(members) > 1:
            merged.append(f"{some(values[member] for member in members)} as {labels[-1]!r}")
    if merged:
        warn(
            f"In {column.name!r}, labels that differ only in case or spaces were merged: "
            f"{'; '.join(merged[:4])}."
        )
    is_ordered = ordered and column.cat.ordered
    return pd.Series(pd.Categorical.from_codes(recode[codes], labels, is_ordered), name=column.name)
