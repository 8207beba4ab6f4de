"""Where a table starts and ends among rows of raw cells, judged by what its columns hold."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pycausal._errors import DataError, some, warn
from pycausal._types import Mask
from pycausal.reading.text import MISSING_NUMBERS

_ROWS_FOR_PROFILE = 1_000  # spread over the whole file
_ROWS_ABOVE_HEADER = 50
# A column belongs to the table, and is not a place for notes, if this share of its cells is filled.
_LEAST_FILLED_IN_COLUMN = 0.3
# A header fills at least this share of those columns. Emptier rows above it are a title.
_LEAST_FILLED_IN_HEADER = 0.7
# A row that looks like data in more than this share of them is no header.
_MOST_DATA_IN_HEADER = 0.6
# In a table no wider than this, a title or a remark looks much like a row of data.
_NARROW_WIDTH = 2

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_TOTALS = frozenset(
    {"total", "totals", "sum", "subtotal", "grand total", "mean", "average", "avg", "overall"}
)
# These may also be names or codes, so they mark a summary only among numbers or beside a total.
_STATISTICS = re.compile(
    r"n|count|median|mode|min(imum)?|max(imum)?|range|iqr|var(iance)?|s\.?[de]\.?|sem|cv|all|"
    r"(std?|standard)\.? ?(dev|deviation|err|error)?\.?|\d\d%|q[13]"
)


class Row(NamedTuple):
    """A row of a file, with its line counted from 1.

    An empty cell is "", and text is already stripped. Only a spreadsheet has cells that are not
    text.
    """

    line: int
    cells: Sequence[object]


def is_number(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def is_word(cell: object) -> bool:
    return not is_number(cell) and str(cell).casefold() not in MISSING_NUMBERS


@dataclass(frozen=True)
class Profile:
    """What each column holds, in rows from all over the file. `in_table` leaves out side notes."""

    rows: Sequence[Row]
    in_table: Mask
    is_numeric: Mask

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Profile":
        rows = rows[:: max(len(rows) // _ROWS_FOR_PROFILE, 1)]
        width = max(len(row.cells) for row in rows)
        filled, numbers, words = np.zeros((3, width))
        for row in rows:
            filled[: len(row.cells)] += [cell != "" for cell in row.cells]
            numbers[: len(row.cells)] += [is_number(cell) for cell in row.cells]
            words[: len(row.cells)] += [is_word(cell) for cell in row.cells]
        return cls(
            rows, filled >= _LEAST_FILLED_IN_COLUMN * filled.max(), numbers >= np.maximum(words, 1)
        )

    @property
    def width(self) -> int:
        return int(self.in_table.sum())

    def filled(self, row: Row) -> int:
        return sum(
            cell != "" and used for cell, used in zip(row.cells, self.in_table, strict=False)
        )

    def has_numbers(self, row: Row) -> bool:
        return any(map(is_number, self._in_numeric_columns(row)))

    def has_words_for_numbers(self, row: Row) -> bool:
        return any(map(is_word, self._in_numeric_columns(row)))

    def cells_like_data(self, row: Row) -> int:
        """Numbers, and labels that occur again in their column. A repeated header has none."""
        others = [other.cells for other in self.rows if other.cells != row.cells]
        return sum(
            is_number(cell) or any(place < len(each) and each[place] == cell for each in others)
            for place, cell in enumerate(row.cells)
            if cell != ""
        )

    def _in_numeric_columns(self, row: Row) -> list[object]:
        return [cell for cell, kept in zip(row.cells, self.is_numeric, strict=False) if kept]


def find_header(rows: Sequence[Row], profile: Profile, file_name: str) -> int:
    """The position of the fullest row of names that stands above the data."""
    width = profile.width
    needed = width if width <= _NARROW_WIDTH else _LEAST_FILLED_IN_HEADER * width
    filled = [profile.filled(row) for row in rows[:_ROWS_ABOVE_HEADER]]
    position = next((k for k, count in enumerate(filled) if count >= min(needed, max(filled))))

    if position and _looks_like_data(rows[position], profile, 0.5 * width):
        # A header may lack some names, such as that of an index, and then looks like a title.
        above = next((k for k in range(position)[::-1] if not profile.has_numbers(rows[k])), None)
        if above is not None and _could_be_header(rows[above], profile):
            return above
    for later in range(position + 1, len(filled)):
        # Notes at the top may fill most of a row. Only words where numbers belong rule out data.
        if profile.has_numbers(rows[later]) or not profile.is_numeric.any():
            break
        is_comment = str(rows[position].cells[0]).startswith("#")
        if filled[later] + is_comment > filled[position] and profile.has_words_for_numbers(
            rows[later]
        ):
            position = later

    cells = rows[position].cells
    most = _MOST_DATA_IN_HEADER * width
    has_numbers = sum(map(is_number, cells)) > most
    if has_numbers or (width > 1 and _looks_like_data(rows[position], profile, most)):
        what = "numbers" if has_numbers else "data"
        raise DataError(
            f"The first row of {file_name!r} holds {what} ({some(cells, 3)}), not column names. "
            "Add a row of names or, if these are the names, give its line as header=."
        )
    return position


def _looks_like_data(row: Row, profile: Profile, cells: float) -> bool:
    return not profile.has_words_for_numbers(row) and profile.cells_like_data(row) >= cells


def _could_be_header(row: Row, profile: Profile) -> bool:
    filled = profile.filled(row)
    lacks_only_the_first = row.cells[0] == "" and filled == profile.width - 1
    return lacks_only_the_first or filled >= max(2, profile.width / 3)


def without_summaries(body: list[Row], profile: Profile, file_name: str) -> list[Row]:
    """Leave out rows of totals and other statistics, and remarks below a wide table."""
    end = len(body)
    while end > 0 and _may_be_footer(body[end - 1], profile):
        end -= 1
    labels = Counter(map(_first_filled, body)) if end < len(body) else Counter()
    # Text that also begins another row is a value of its column.
    while any(labels[_first_filled(row)] > 1 for row in body[end:]):
        end += 1
    statistics = sum(bool(_STATISTICS.fullmatch(_word(row))) for row in body[end:])
    if statistics < 2 and not any(_is_clearly_footer(row, profile) for row in body[end:]):
        end = len(body)
    kept, left_out = body[:end], body[end:]
    if left_out:
        warn(
            f"Left out the end of {file_name!r}, from line {left_out[0].line}, as a footer: "
            f"{some(_first_filled(row)[1] for row in left_out)}."
        )
    if not profile.is_numeric[0]:
        return kept
    subtotals = {row.line for row in kept if str(row.cells[0]).casefold() in _TOTALS}
    others = [row.cells[0] for row in kept if row.line not in subtotals] if subtotals else []
    if not subtotals or len(set(others)) < len(others):  # among doses, "total" is one more
        return kept
    warn(f"Left out line {some(sorted(subtotals))} of {file_name!r}, as totals of other rows.")
    return [row for row in kept if row.line not in subtotals]


def _first_filled(row: Row) -> tuple[int, object]:
    return next((place, cell) for place, cell in enumerate(row.cells) if cell != "")


def _word(row: Row) -> str:
    return str(_first_filled(row)[1]).casefold().rstrip(":")


def _may_be_footer(row: Row, profile: Profile) -> bool:
    place, label = _first_filled(row)
    if not is_word(label):
        return False
    if _word(row) in _TOTALS or _STATISTICS.fullmatch(_word(row)):
        return profile.width > _NARROW_WIDTH or bool(profile.is_numeric[place])
    is_sparse = profile.filled(row) <= max(1, profile.width / 3)
    return profile.width > _NARROW_WIDTH and is_sparse and not profile.has_numbers(row)


def _is_clearly_footer(row: Row, profile: Profile) -> bool:
    label = str(_first_filled(row)[1])
    is_remark = profile.filled(row) <= 1 and (" " in label or label.startswith("#"))
    return is_remark or _word(row) in (*_TOTALS, "median") or profile.has_words_for_numbers(row)
