"""Split lines into cells, also where a lone quotation mark is only part of a note."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

from pycausal._errors import DataError, some, warn
from pycausal.reading.layout import Row, is_number, is_word

_LINES_FOR_WIDTH = 200


def lines_of(text: str, sep: str) -> list[str]:
    if sep == " ":
        # Spaces at either end of a line would count as empty fields.
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    return io.StringIO(text, newline="").readlines()


def split_alone(line: str, sep: str) -> list[str]:
    """One line's cells. A quotation mark that does not enclose a whole cell is a character."""
    mark = re.escape(sep)
    cell = re.compile(rf' *(?:"((?:[^"]|"")*)"(?: *(?={mark})| *$)|([^{mark}]*))')
    line, cells, start = line.rstrip("\r\n"), [], 0
    while start <= len(line):
        found = cell.match(line, start)
        assert found is not None  # the second form matches anywhere
        cells.append(found[2] if found[1] is None else found[1].replace('""', '"'))
        start = found.end() + 1
    return cells


def split_rows(text: str, sep: str, file_name: str) -> list[Row]:
    """A quoted cell may run over lines, unless each of those lines is a whole row by itself."""
    lines = lines_of(text, sep)
    widths = Counter(
        len(split_alone(line, sep)) for line in lines[:_LINES_FOR_WIDTH] if line.strip()
    )
    width = max(widths, key=widths.__getitem__, default=0)
    rows: list[Row] = []
    strays: list[int] = []
    start = _read_from(0, lines, sep, width, rows)
    while start < len(lines):
        cells = split_alone(lines[start], sep)
        if len(cells) != width:
            raise DataError(
                f"Line {start + 1} of {file_name!r} cannot be read: a quotation mark is never "
                "closed, or a cell is too long. Correct it."
            )
        rows.append(Row(start + 1, [cell.strip() for cell in cells]))
        strays.append(start + 1)
        start = _read_from(start + 1, lines, sep, width, rows)
    if strays:
        warn(
            f"In {file_name!r}, a quotation mark on line {some(strays)} is not closed there, "
            "and was kept as a character. If it opens a longer cell, correct the file."
        )
    return rows


def _read_from(first: int, lines: Sequence[str], sep: str, width: int, rows: list[Row]) -> int:
    """Add rows, and return the position of the first line that opens a quotation in error."""
    later = (lines[place] for place in range(first, len(lines)))
    reader, start = csv.reader(later, delimiter=sep, skipinitialspace=True), first
    try:
        for cells in reader:
            end = first + reader.line_num
            is_last_and_open = end == len(lines) and cells and cells[-1].endswith(("\n", "\r"))
            if (end > start + 1 or is_last_and_open) and _is_stray(lines[start:end], sep, width):
                return start
            rows.append(Row(start + 1, [cell.strip() for cell in cells]))
            start = end
    except csv.Error:
        return start
    return start


def _is_stray(lines: Sequence[str], sep: str, width: int) -> bool:
    """Are the lines of one record not quoted as they should be, or each a row of the table?"""
    try:
        record = "".join(lines)
        list(csv.reader([record], delimiter=sep, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    rows = [split_alone(line, sep) for line in lines if line.strip()]
    if width < 2 or any(len(cells) != width for cells in rows):
        return False
    # Rows of one table have their numbers in the same columns.
    columns = list(zip(*rows, strict=True))
    numbers = [sum(is_number(cell.strip()) for cell in column) for column in columns]
    words = [sum(is_word(cell.strip()) for cell in column) for column in columns]
    agree = all(4 * min(pair) < len(rows) for pair in zip(numbers, words, strict=True))
    return agree and (any(numbers) or width > 2)
