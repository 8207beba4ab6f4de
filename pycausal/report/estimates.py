"""Tables of estimates, for one fit or for several side by side."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from pycausal._numbers import formatter, p_value, percent
from pycausal.report.record import Record
from pycausal.report.summary import Summary, Table


class Cell(NamedTuple):
    """One fit's entry in a row of a side-by-side table."""

    estimate: str = ""
    interval: str = ""


def estimates_table(
    tidy: pd.DataFrame, labels: Sequence[str], heading: str, level: float, corner: str = ""
) -> Table:
    """Estimates, errors, intervals and any p-values, with the digits that the errors justify."""
    has_error = tidy["std_error"] > 1e-9 * tidy["estimate"].abs()
    write = formatter(tidy["std_error"].where(has_error, tidy["estimate"].abs()))
    header = [corner, heading, "std. error", f"{percent(level)} interval"]
    if "p_value" in tidy:
        header.append("p-value")
    rows = []
    for label, row in zip(labels, tidy.itertuples(), strict=True):
        interval = f"[{write(row.conf_low)}, {write(row.conf_high)}]"
        cells = [label, write(row.estimate), write(row.std_error), interval]
        if "p_value" in tidy:
            cells.append(p_value(row.p_value))
        rows.append(cells)
    return Table(header, rows)


def cells_of(table: Table, interval_column: int = 3, prefix: str = "") -> dict[str, Cell]:
    """Each row's estimate and interval, by its label."""
    return {prefix + row[0]: Cell(row[1], row[interval_column]) for row in table.rows}


def numbered(methods: Sequence[str]) -> list[str]:
    """Headings for fits that have no names. A repeated method gets its position."""
    repeats = Counter(methods)
    headings = []
    for position, method in enumerate(methods, start=1):
        if repeats[method] > 1:
            method = f"{method} ({position})"
        headings.append(method)
    return headings


def side_by_side(
    headings: Sequence[str], records: Sequence[Record], columns: Sequence[Mapping[str, Cell]]
) -> Summary:
    rows, has_intervals = [], False
    for label in dict.fromkeys(label for column in columns for label in column):
        cells = [column.get(label, Cell()) for column in columns]
        rows.append([label] + [cell.estimate for cell in cells])
        if any(cell.interval for cell in cells):
            rows.append([""] + [cell.interval for cell in cells])
            has_intervals = True
    rows.append(["Rows"] + [f"{len(record.sample.index):,}" for record in records])

    facts = _shared("Formula", headings, [record.formula for record in records])
    facts += _shared("Estimand", headings, [dict(record.facts)["Estimand"] for record in records])
    remarks = []
    if has_intervals:
        levels = " or ".join(map(percent, sorted({record.level for record in records})))
        remarks.append(f"Brackets hold {levels} intervals.")
    for heading, record in zip(headings, records, strict=True):
        remarks += [f"Warning, {heading}: {note}" for note in record.notes]
    return Summary("Comparison of fits", facts, [Table(["", *headings], rows)], remarks)


def _shared(label: str, headings: Sequence[str], texts: Sequence[str]) -> list[tuple[str, str]]:
    """One line if every fit has the same text, or else a line for each group that shares one."""
    sharing: dict[str, list[str]] = {}
    for heading, text in zip(headings, texts, strict=True):
        sharing.setdefault(text, []).append(heading)
    if len(sharing) == 1:
        return [(label, texts[0])]
    lines = [f"{', '.join(group)}: {text}" for text, group in sharing.items()]
    return [(label, lines[0])] + [("", line) for line in lines[1:]]
