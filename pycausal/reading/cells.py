"""Find the table among rows of raw cells: its header, its body, its footer and its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._checks import is_count
from pycausal._errors import DataError, some, warn
from pycausal.reading.options import Reading
from pycausal.reading.values import typed_columns

# The table is taken to be as wide as the fullest of this many first rows.
_ROWS_FOR_WIDTH = 50
# A header fills at least this share of that width. Emptier rows above it are a title.
_LEAST_FILLED_IN_HEADER = 0.7
# A row with numbers in more than this share of the width is data, and no header.
_MOST_NUMBERS_IN_HEADER = 0.6
# In a table no wider than this, a title or a remark looks much like a row of data.
_NARROW_WIDTH = 2

_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_WORDS_FOR_TOTALS = frozenset({"total", "totals", "sum", "grand total", "mean", "average"})


class Row(NamedTuple):
    """A row of a file, with its line counted from 1.

    An empty cell is "", and text is already stripped. Only a spreadsheet has cells that are not
    text.
    """

    line: int
    cells: Sequence[object]


def typed_frame(rows: Sequence[Row], file_name: str, reading: Reading) -> pd.DataFrame:
    """The table in these rows, with each column as numbers, truth values, dates or text."""
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    if len(rows) < 2:
        raise DataError(f"{file_name!r} has no rows of data.")
    if reading.header is None:
        start = _find_header(rows, file_name)
    else:
        start = _header_on_line(reading.header, rows, file_name)
    header = rows[start]
    names = [str(cell) for cell in header.cells]

    # Files that were joined end to end repeat their header.
    body = [row for row in rows[start + 1 :] if row.cells != header.cells]
    body = _without_footer(body, len(names), file_name)
    if not body:
        raise DataError(f"{file_name!r} has no rows below its header on line {header.line}.")
    if _has_row_names(body, len(names)):
        names.insert(0, "row.names")
    _check_widths(body, names, header.line, file_name)
    return typed_columns(_columns(body, names, file_name), reading)


def _count_filled(cells: Sequence[object]) -> int:
    return sum(cell != "" for cell in cells)


def _is_number(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def _find_header(rows: Sequence[Row], file_name: str) -> int:
    """The position of the first row that is about as full as the table."""
    width = max(_count_filled(row.cells) for row in rows[:_ROWS_FOR_WIDTH])
    needed: float = width
    if width > _NARROW_WIDTH:
        needed = _LEAST_FILLED_IN_HEADER * width
    position = next(k for k, row in enumerate(rows) if _count_filled(row.cells) >= needed)
    cells = rows[position].cells
    if sum(_is_number(cell) for cell in cells) > _MOST_NUMBERS_IN_HEADER * width:
        raise DataError(
            f"The first row of {file_name!r} holds numbers ({some(cells, 3)}), not column names. "
            "Add a row of names or, if these are the names, give its line as header=."
        )
    return position


def _header_on_line(line: int, rows: Sequence[Row], file_name: str) -> int:
    """The position of the row that the user gave as `header=`."""
    lines = [row.line for row in rows]
    if not (is_count(line) and line in lines):
        raise DataError(f"header={line!r} is not a line of {file_name!r} with something on it.")
    return lines.index(line)


def _without_footer(body: list[Row], width: int, file_name: str) -> list[Row]:
    """Leave out a last row of totals, and lines of remarks below a wide table."""
    if width <= _NARROW_WIDTH:
        return body
    end = len(body)
    while end > 0 and _is_footer(body[end - 1], above=body[: end - 1]):
        end -= 1
    footer = body[end:]
    if footer:
        warn(
            f"Left out the end of {file_name!r}, from line {footer[0].line}, as a footer: "
            f"{some(row.cells[0] for row in footer)}."
        )
    return body[:end]


def _is_footer(row: Row, above: Sequence[Row]) -> bool:
    first = row.cells[0]
    if not isinstance(first, str):
        return False
    is_remark = _count_filled(row.cells) == 1 and (" " in first or first.startswith("#"))
    is_total = first.casefold().rstrip(":") in _WORDS_FOR_TOTALS
    if not (is_remark or is_total):
        return False
    # Text that also begins an earlier row is a value of the first column.
    return all(other.cells[0] != first for other in above)


def _has_row_names(body: Sequence[Row], width: int) -> bool:
    """Does each row begin with a name of its own, with no heading, as from R's write.table?"""
    if any(len(row.cells) != width + 1 for row in body):
        return False
    if all(row.cells[-1] == "" for row in body):
        return False  # each line merely ends in the separator
    return len({row.cells[0] for row in body}) == len(body)


def _check_widths(
    body: Sequence[Row], names: Sequence[str], header_line: int, file_name: str
) -> None:
    """A row may be longer or shorter than the header only by empty cells or empty names."""
    for line, cells in body:
        if len(cells) == len(names):
            continue
        cells_without_name = cells[len(names) :]
        names_without_cell = names[len(cells) :]
        if _count_filled(cells_without_name) or _count_filled(names_without_cell):
            raise DataError(
                f"Line {line} of {file_name!r} has {len(cells)} fields, and the header on line "
                f"{header_line} has {len(names)}. Quote values that hold the separator, or set "
                "sep= or header=."
            )


def _columns(body: Sequence[Row], names: Sequence[str], file_name: str) -> list[pd.Series]:
    """The raw columns. One without a name is numbered or, if it is empty too, left out."""
    table = np.full((len(body), len(names)), "", dtype=object)
    for position, row in enumerate(body):
        table[position, : len(row.cells)] = row.cells[: len(names)]
    columns = []
    for number, (name, cells) in enumerate(zip(names, table.T, strict=True), start=1):
        if name:
            columns.append(pd.Series(cells, name=name, dtype=object))
        elif (cells != "").any():
            columns.append(pd.Series(cells, name=f"column{number}", dtype=object))
    counts = Counter(column.name for column in columns)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        raise DataError(
            f"{file_name!r} has more than one column named {some(repeated)}. Rename them."
        )
    return columns
