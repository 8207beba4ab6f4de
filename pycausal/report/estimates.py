"""Tables of estimates, for one fit or for several side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from pycausal._numbers import formatter, p_value, percent
from pycausal.report.summary import Table


class Cell(NamedTuple):
    """One fit's entry in a row of a side-by-side table."""

    estimate: str = ""
    interval: str = ""
    std_error: str = ""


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


def cells_of(table: Table, prefix: str = "") -> dict[str, Cell]:
    """Each row's estimate, interval and error, by its label."""
    header = list(table.header)
    interval = max(place for place, name in enumerate(header) if name.endswith("% interval"))
    return {prefix + row[0]: Cell(row[1], row[interval], row[2]) for row in table.rows}
