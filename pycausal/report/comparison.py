"""Several fits side by side: as a table, a data frame and a forest plot."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from pycausal._errors import PycausalError, some
from pycausal._numbers import percent
from pycausal.report import canvas, plots
from pycausal.report.escape import for_plot
from pycausal.report.estimates import Cell
from pycausal.report.record import Record
from pycausal.report.summary import Summary, Table

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure


@dataclass(frozen=True)
class Column:
    """One fit. `quantity` says what its estimates are."""

    heading: str
    record: Record
    cells: Mapping[str, Cell]
    tidy: pd.DataFrame
    quantity: str


@dataclass(frozen=True, repr=False)
class ComparedFits(Summary):
    """What `compare` returns: a `Summary` that also has a data frame and a plot."""

    _tidy: pd.DataFrame = field(kw_only=True, compare=False)
    _axes: tuple[str, ...] = field(kw_only=True)  # what the estimates are, each kind once
    _null: float | None = field(kw_only=True)

    def tidy(self) -> pd.DataFrame:
        """Return the fits' tidy rows together, with each one's `fit`, `method` and `nobs`."""
        return self._tidy.copy()

    def plot(self, ax: "Axes | None" = None, *, title: str | None = None) -> "Figure":
        """Draw a forest plot or, for quantiles and curves, the fits' lines together."""
        tidy = self._tidy
        if len(self._axes) > 1 or "estimate" not in tidy:
            raise PycausalError(
                f"Only estimates of one kind share an axis, and these are {some(self._axes)}. "
                "Compare fits of one kind, or plot each by itself."
            )
        keys = list(tidy.columns[2 : tidy.columns.get_loc("estimate")])
        is_line = len(keys) == 1 and tidy[keys[0]].dtype.kind == "f"
        figure = self._plot_lines(ax, keys[0]) if is_line else self._plot_forest(ax, keys)
        return canvas.retitled(figure, ax, title)

    def _plot_forest(self, ax: "Axes | None", keys: list[str]) -> "Figure":
        tidy = self._tidy
        series = tidy[["term", *keys]].astype(str).agg(", ".join, axis=1)
        table, title = tidy.assign(term=series), self._title
        if series.nunique() == 1:
            title = f"{title}: {series.iloc[0]}"
        labels, is_ratio = list(tidy["fit"]), self._null == 1
        return plots.forest(ax, table, labels, self._axes[0], "", title, {}, self._null, is_ratio)

    def _plot_lines(self, ax: "Axes | None", key: str) -> "Figure":
        by_term = list(self._tidy.groupby("term", sort=False))
        for axes, (term, table) in zip(canvas.panels(ax, len(by_term)), by_term, strict=True):
            for series, (name, rows) in enumerate(table.groupby("fit", sort=False)):
                _draw_line(axes, rows, key, for_plot(name), series)
            if self._null is not None:
                axes.axhline(self._null, color=canvas.GREY, linewidth=0.8)
            figure = canvas.finish(axes, key, self._axes[0], f"{self._title}: {term}")
        return figure


def _draw_line(ax: "Axes", rows: pd.DataFrame, key: str, label: str, series: int) -> None:
    """A fit's curve with its intervals. A dose's point masses stand apart from it."""
    shade = canvas.colour(series)
    if "point_mass" in rows:
        is_mass = rows["point_mass"].eq(True)
        masses, rows = rows[is_mass], rows[~is_mass]
        ax.vlines(masses[key], masses["conf_low"], masses["conf_high"], color=shade, alpha=0.5)
        ax.plot(masses[key], masses["estimate"], **canvas.marker(series))
    ax.plot(rows[key], rows["estimate"], label=label, **canvas.line(series))
    ax.fill_between(rows[key], rows["conf_low"], rows["conf_high"], color=shade, alpha=0.12, lw=0)


def numbered(methods: Sequence[str]) -> list[str]:
    """Headings for fits that have no names. A repeated method gets its position."""
    repeats = Counter(methods)
    headings = []
    for position, method in enumerate(methods, start=1):
        if repeats[method] > 1:
            method = f"{method} ({position})"
        headings.append(method)
    return headings


def side_by_side(columns: Sequence[Column]) -> ComparedFits:
    headings, records = [each.heading for each in columns], [each.record for each in columns]
    facts = _shared("Formula", headings, [record.formula for record in records])
    facts += _shared("Estimand", headings, [dict(record.facts)["Estimand"] for record in records])
    table = Table(["", *headings], _estimate_rows(columns) + _size_rows(records))
    remarks = []
    if any(cell.interval for each in columns for cell in each.cells.values()):
        levels = " or ".join(map(percent, sorted({record.level for record in records})))
        remarks.append(f"Parentheses hold standard errors, and brackets {levels} intervals.")
    sharing: dict[str, list[str]] = {}
    for each in columns:
        for note in each.record.notes:
            sharing.setdefault(note, []).append(each.heading)
    remarks += [f"Warning, {', '.join(group)}: {note}" for note, group in sharing.items()]

    first = columns[0]
    null = 1.0 if first.quantity.endswith("ratio") else 0.0
    return ComparedFits(
        "Comparison of fits",
        facts,
        [table],
        remarks,
        _tidy=pd.concat(map(_labelled, columns), ignore_index=True),
        _axes=tuple(dict.fromkeys(map(_axis, columns))),
        _null=null if first.record.arms else None,
    )


def _estimate_rows(columns: Sequence[Column]) -> list[list[str]]:
    rows = []
    for label in _merged_order([list(each.cells) for each in columns]):
        cells = [each.cells.get(label, Cell()) for each in columns]
        rows.append([label] + [cell.estimate for cell in cells])
        if any(cell.interval for cell in cells):
            rows.append([""] + [cell.std_error and f"({cell.std_error})" for cell in cells])
            rows.append([""] + [cell.interval for cell in cells])
    return rows


def _merged_order(lists: Sequence[list[str]]) -> list[str]:
    """Every label once. One that is new goes just before the next of its list that is known."""
    merged: list[str] = []
    for labels in lists:
        place = len(merged)
        for label in reversed(labels):
            if label in merged:
                place = merged.index(label)
            else:
                merged.insert(place, label)
    return merged


def _size_rows(records: Sequence[Record]) -> list[list[str]]:
    sizes = []
    for record in records:
        own = {"Rows": float(record.sample.size)}
        own |= {record.arms.describe(arm): count for arm, count in enumerate(record.counts)}
        if record.diagnostics is not None and record.diagnostics.adjusts:
            names = [f"Effective, {record.arms.describe(arm)}" for arm in range(len(record.arms))]
            effective = record.diagnostics.effective_sizes()
            own |= dict(zip(names or ["Effective"], effective, strict=True))
        sizes.append(own)
    labels = dict.fromkeys(label for own in sizes for label in own)
    return [[k] + [f"{own[k]:,.0f}" if k in own else "" for own in sizes] for k in labels]


def _labelled(column: Column) -> pd.DataFrame:
    """A `by` column that has one of the added names gets an underscore."""
    added = {"method": column.record.method, "nobs": column.record.sample.size}
    table = column.tidy.rename(columns={name: f"{name}_" for name in ("fit", *added)})
    table.insert(0, "fit", column.heading)
    return table.assign(**added)


def _axis(column: Column) -> str:
    tidy, outcome = column.tidy, column.record.outcome
    if "estimate" not in tidy:
        return "change statistics"
    keys = list(tidy.columns[1 : tidy.columns.get_loc("estimate")])
    axis = f"{column.quantity.capitalize()}: {outcome}"
    return f"{axis}, by {' and '.join(keys)}" if keys else axis


def _shared(label: str, headings: Sequence[str], texts: Sequence[str]) -> list[tuple[str, str]]:
    """One line if every fit has the same text, or else a line for each group that shares one."""
    sharing: dict[str, list[str]] = {}
    for heading, text in zip(headings, texts, strict=True):
        sharing.setdefault(text, []).append(heading)
    if len(sharing) == 1:
        return [(label, texts[0])]
    lines = [f"{', '.join(group)}: {text}" for text, group in sharing.items()]
    return [(label, lines[0])] + [("", line) for line in lines[1:]]
