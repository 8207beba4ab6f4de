"""Find the table among rows of raw cells: its header, its body, its footer and its columns."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pycausal._checks import is_count
from pycausal._errors import DataError, some, warn
from pycausal.reading.layout import Profile, Row, find_header, without_summaries
from pycausal.reading.options import Reading
from pycausal.reading.values import typed_columns

# A column with no name holds side notes if no more than this share of its cells is filled.
_MOST_FILLED_IN_NOTES = 0.1


def typed_frame(rows: Sequence[Row], file_name: str, reading: Reading) -> pd.DataFrame:
    """The table in these rows, with each column as numbers, truth values, dates or text."""
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    if len(rows) < 2:
        raise DataError(f"{file_name!r} has no rows of data.")
    if reading.header is None:
        start = find_header(rows, Profile.of(rows), file_name)
    else:
        start = _header_on_line(reading.header, rows, file_name)
    header = rows[start]
    names = [str(cell) for cell in header.cells]

    # Files that were joined end to end repeat their header.
    body = [row for row in rows[start + 1 :] if row.cells != header.cells]
    if body:
        body = without_summaries(body, Profile.of(body), file_name)
    if not body:
        raise DataError(f"{file_name!r} has no rows below its header on line {header.line}.")
    if _has_row_names(body, len(names)):
        names.insert(0, "row.names")
    _check_widths(body, names, header.line, file_name)
    return typed_columns(_columns(body, names, file_name), reading)


def _count_filled(cells: Sequence[object]) -> int:
    return sum(cell != "" for cell in cells)


def _header_on_line(line: int, rows: Sequence[Row], file_name: str) -> int:
    """The position of the row that the user gave as `header=`."""
    lines = [row.line for row in rows]
    if not (is_count(line) and line in lines):
        raise DataError(f"header={line!r} is not a line of {file_name!r} with something on it.")
    return lines.index(line)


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
    """The raw columns. One without a name is numbered or, if it is nearly empty, left out."""
    table = np.full((len(body), len(names)), "", dtype=object)
    for position, row in enumerate(body):
        table[position, : len(row.cells)] = row.cells[: len(names)]
    columns, notes = [], []
    for number, (name, cells) in enumerate(zip(names, table.T, strict=True), start=1):
        if name:
            columns.append(pd.Series(cells, name=name, dtype=object))
        elif (cells != "").mean() > _MOST_FILLED_IN_NOTES:
            columns.append(pd.Series(cells, name=f"column{number}", dtype=object))
        elif (cells != "").any():
            notes += cells[cells != ""].tolist()
    if notes:
        warn(f"Left out notes beside the table of {file_name!r}, under no name: {some(notes)}.")
    counts = Counter(column.name for column in columns)
    repeated = [name for name, count in counts.items() if count > 1]
    if repeated:
        raise DataError(
            f"{file_name!r} has more than one column named {some(repeated)}. Rename them."
        )
    return columns
