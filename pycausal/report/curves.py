"""The reports and plots of effect curves and dose-response curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._numbers import formatter, p_phrase, percent, significant
from pycausal._types import Floats, Ints, Unchecked
from pycausal.report import curve_plots, plots
from pycausal.report.curve_plots import CurvePanel
from pycausal.report.estimates import Cell, cells_of, estimates_table
from pycausal.report.means import AXES
from pycausal.report.record import Body, Record
from pycausal.report.summary import Table
from pycausal.smoothing.search import spaced
from pycausal.smoothing.windows import Places
from pycausal.targets.curves.curves import Effects, Typical
from pycausal.targets.curves.domain import ESTIMATES
from pycausal.targets.curves.slopes import AverageSlope

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_NOT_CENTRED = "Intervals allow for smoothing bias, so they are not centred on the estimates."
_MOST_SLICES = 4  # of a third numeric column, each as a heat map


@dataclass(frozen=True)
class CurveReport:
    """What the two kinds of curve have in common."""

    record: Record
    tidy: pd.DataFrame
    curves: Effects
    flatness: pd.DataFrame

    def cells(self, typical: Typical) -> dict[str, Cell]:
        """The rows of a side-by-side table."""
        cells: dict[str, Cell] = {}
        for term, table in zip(self.curves.terms, self._tables(typical), strict=True):
            prefix = f"{table.header[0]} = "
            if self.record.arms:
                prefix = f"{term}, {prefix}"
            cells.update(cells_of(table, prefix=prefix))
        for row in self.flatness.itertuples():
            cells[f"Flat, {row.term}"] = Cell(p_phrase(row.p_value))
        return cells

    def _tables(self, typical: Typical) -> list[Table]:
        labels, corner = self._labels(typical.points), ", ".join(self.curves.domain.names)
        tables = []
        for heading, rows in zip(self.curves.terms, typical.by_term, strict=True):
            if not self.record.arms:
                # Nobody asks whether the mean outcome at a dose is 0.
                rows = rows.drop(columns="p_value")
                heading = "probability" if self.curves.probability else "mean"
            elif self.curves.scale != "difference":
                heading = f"{self.curves.scale.replace('_', ' ')}, {heading}"
            tables.append(estimates_table(rows, labels, heading, self.record.level, corner))
        return tables

    def _labels(self, points: Places) -> list[str]:
        domain = self.curves.domain
        writers: list[Callable[[Unchecked], str]] = []
        for values, ends in zip(points.x.T, domain.central.T, strict=True):
            if (values % 1 == 0).all():
                writers.append("{:,.0f}".format)
            else:
                writers.append(formatter([np.ptp(ends)]))
        writers += [str] * len(domain.factors)
        return [
            ", ".join(write(value) for write, value in zip(writers, row, strict=True))
            for row in domain.frame(points).itertuples(index=False)
        ]

    def _rejects(self, p_value: float) -> bool:
        return p_value <= 1 - self.record.level

    def _with_centring(self, remarks: list[str]) -> list[str]:
        if not self.curves.is_centred:
            return [*remarks, _NOT_CENTRED]
        return remarks

    def _series(self, term: str) -> dict[str, pd.DataFrame]:
        """One term's rows in each group, with the numeric columns renamed x, y and z."""
        domain, dim = self.curves.domain, len(self.curves.domain.numbers)
        rows = self.tidy[self.tidy["term"] == term]
        if dim > 1:  # the default grid leaves out the cells that have no rows, which are blank
            cells = domain.frame(domain.regular()).merge(rows, "left", list(domain.columns))
            if cells["term"].count() == len(rows):
                rows = cells[rows.columns]
        axes = {axis: rows[name] for axis, name in zip("xyz", domain.columns[:dim], strict=False)}
        plain = rows.iloc[:, 1 + len(domain.names) :].assign(**axes)
        if not domain.factors:
            return {"estimate": plain}
        groups = [
            ", ".join(f"{name} = {label}" for name, label in zip(domain.factors, row, strict=True))
            for row in rows[domain.columns[dim:]].itertuples(index=False)
        ]
        return dict(list(plain.groupby(np.array(groups), sort=False)))


@dataclass(frozen=True)
class CateReport(CurveReport):
    """`sizes` counts the rows of each subgroup, if there is no curve."""

    averages: Sequence[float]
    sizes: Sequence[int] | None
    arm_sizes: Ints | None  # subgroups by arms, which a result stored by 0.1.0 lacks

    def body(self, typical: Typical) -> Body:
        record, names = self.record, " and ".join(self.curves.domain.names)
        remarks, tables, hypothesis = [], self._tables(typical), "of a constant effect"
        if self.sizes is not None:
            tables = [_with_sizes(table, self.sizes) for table in tables]
            hypothesis = "that it is equal in all groups"
        for row, average in zip(self.flatness.itertuples(), self.averages, strict=True):
            finding = "There is no clear evidence that the effect varies"
            if self._rejects(row.p_value):
                finding = "The effect varies"
            if len(self.flatness) > 1:
                finding = f"{row.term}: {finding}"
            remarks.append(
                f"{finding} with {names} (test {hypothesis}, {p_phrase(row.p_value)}). "
                f"The {self._overall} is {significant(average)}."
            )
        if self.arm_sizes is not None:
            remarks.append(self._smallest_arm(self.arm_sizes, self._labels(typical.points)))
        if any(rows["estimate"].isna().any() for rows in typical.by_term):
            remarks.append("A dash marks a point that has too few rows near it for an estimate.")
        title = f"Effect of {record.arms.name} on {record.outcome} by {names}"
        return Body(title, tables, self._with_centring(remarks))

    def _smallest_arm(self, sizes: Ints, groups: Sequence[str]) -> str:
        """A group's total can hide how few rows its estimate rests on."""
        group, arm = np.unravel_index(sizes.argmin(), sizes.shape)
        names = ", ".join(self.curves.domain.names)
        return (
            f"The smallest arm in any group has {sizes.min():,} rows: "
            f"{self.record.arms.describe(int(arm))}, where {names} = {groups[int(group)]}."
        )

    def plot(self, ax: "Axes | None") -> "Figure":
        dim = len(self.curves.domain.numbers)
        if dim == 0:
            return self._plot_groups(ax)
        if dim == 1:
            return self._plot_curves(ax)
        return self._plot_maps(ax)

    @property
    def _effect(self) -> str:
        if self.curves.scale == "difference":
            return f"Effect on {self.record.outcome}"
        return f"{AXES[self.curves.scale]} {self.record.outcome}"

    @property
    def _overall(self) -> str:
        if self.curves.scale == "difference":
            return "average effect"
        return f"overall {self.curves.scale.replace('_', ' ')}"

    @property
    def _is_ratio(self) -> bool:
        return self.curves.scale != "difference"

    def _plot_groups(self, ax: "Axes | None") -> "Figure":
        domain = self.curves.domain
        groups = self.tidy[domain.columns].itertuples(index=False)
        labels = [", ".join(map(str, group)) for group in groups]
        if self.sizes is not None:
            labels = [f"{label} (n = {size:,})" for label, size in zip(labels, cycle(self.sizes))]
        overall = self._overall.removesuffix(" effect")
        averages = zip(self.curves.terms, self.averages, strict=True)
        return plots.forest(
            ax,
            self.tidy[["term", *ESTIMATES]],
            labels=labels,
            x=self._effect,
            y=", ".join(domain.names),
            title=f"Effect of {self.record.arms.name} by group",
            lines={f"{overall}, {term}": average for term, average in averages},
            null=float(self._is_ratio),
            log=self._is_ratio,
        )

    def _plot_curves(self, ax: "Axes | None") -> "Figure":
        bands, name = f"{percent(self.record.level)} bands", self.record.arms.name
        panels = []
        for term, average in zip(self.curves.terms, self.averages, strict=True):
            series = self._series(term)
            if len(series) <= 2:
                panels.append(
                    CurvePanel(f"Effect of {name}, {term}, with {bands}", series, average)
                )
                continue
            # More than two groups' bands would hide each other.
            for group, rows in series.items():
                panels.append(CurvePanel(f"{term}, {group}, {bands}", {"estimate": rows}, average))
        x = self.curves.domain.numbers[0]
        return curve_plots.curves(ax, panels, self.curves.rug(), x, self._effect, self._is_ratio)

    def _plot_maps(self, ax: "Axes | None") -> "Figure":
        domain, panels = self.curves.domain, {}
        for term in self.curves.terms:
            for group, rows in self._series(term).items():
                title = f"{self.record.arms.name}: {term}"
                if domain.factors:
                    title += f", {group}"
                if len(domain.numbers) == 2:
                    panels[title] = rows
                    continue
                values = np.sort(rows.dropna(subset="term")["z"].unique())
                for value in values[spaced(len(values), _MOST_SLICES)]:
                    at = f"{domain.numbers[2]} = {significant(value)}"
                    panels[f"{title}, {at}"] = rows[rows["z"] == value]
        effect = self._effect
        if self._is_ratio:
            logged = ["estimate", "band_low", "band_high"]
            panels = {key: rows.assign(**np.log(rows[logged])) for key, rows in panels.items()}
            effect = f"Log {effect[0].lower()}{effect[1:]}"
        return curve_plots.heat_maps(ax, panels, domain.numbers[0], domain.numbers[1], effect)


def _with_sizes(table: Table, sizes: Sequence[int]) -> Table:
    rows = [[row[0], f"{size:,}", *row[1:]] for row, size in zip(table.rows, sizes, strict=True)]
    return Table([table.header[0], "rows", *table.header[1:]], rows)


@dataclass(frozen=True)
class DoseReport(CurveReport):
    support: Floats | None
    slope: AverageSlope | None

    def body(self, typical: Typical) -> Body:
        record, term = self.record, self.curves.terms[0]
        p_value = float(self.flatness["p_value"].iloc[0])
        finding = f"There is no clear evidence that the {term} changes"
        if self._rejects(p_value):
            finding = f"The {term} changes"
        remarks = [
            f"{finding} with {record.arms.name} (test of a flat curve, {p_phrase(p_value)})."
        ]
        if self.slope is not None:
            remarks.append(self._describe_slope(self.slope))
        if self.support is not None:
            low, high = self.support.min(), self.support.max()
            remarks.append(f"Windows along the dose hold {low:,.0f} to {high:,.0f} effective rows.")
        title = f"Response of {record.outcome} to {record.arms.name}"
        return Body(title, self._tables(typical), self._with_centring(remarks))

    def _describe_slope(self, slope: AverageSlope) -> str:
        row, name = slope.row.iloc[0], self.record.arms.name
        write = formatter([row.std_error or row.estimate])
        return (
            f"From {name} = {significant(slope.low)} to {significant(slope.high)}, the average "
            f"slope is {write(row.estimate)} for each unit of it ({percent(self.record.level)} "
            f"interval {write(row.conf_low)} to {write(row.conf_high)})."
        )

    def plot(self, ax: "Axes | None") -> "Figure":
        term = self.curves.terms[0]
        title = f"Dose-response curve, with {percent(self.record.level)} bands"
        domain, rows = self.curves.domain, self._series(term)["estimate"]
        is_point = rows["x"].isin(domain.masses) | bool(domain.levels)
        series = {} if is_point.all() else {"estimate": rows[~is_point]}
        return curve_plots.curves(
            ax,
            panels=[CurvePanel(title, series, average=None, points=rows[is_point])],
            rug=self.curves.rug(),
            x=self.record.arms.name,
            y=term[0].upper() + term[1:],
            probability=self.curves.probability,
        )

    def plot_support(self, ax: "Axes | None") -> "Figure":
        doses = self.tidy[self.curves.domain.columns[0]].to_numpy()
        order, domain = np.argsort(doses), self.curves.domain
        doses, sizes = doses[order], np.asarray(self.support)[order]
        is_point = np.isin(doses, domain.masses) | bool(domain.levels)
        rug = self.curves.rug()
        return curve_plots.support(ax, doses, sizes, is_point, rug, self.record.arms.name)
