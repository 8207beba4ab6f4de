"""The report and the contour plot of a sensitivity analysis."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pycausal._numbers import formatter, percent, significant
from pycausal._types import Floats, Unchecked
from pycausal.report import canvas
from pycausal.report.escape import for_plot
from pycausal.report.summary import Summary, Table
from pycausal.targets.sensitivity.analysis import Contour, SensitivityEstimates, widest_share
from pycausal.targets.sensitivity.intervals import strength_of

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_GRID = 120
_CONTOURS = 6


class Limits(NamedTuple):
    """The columns that a report shows beside the bounds, and its words for them."""

    low: str
    high: str
    robustness: str
    heading: str
    noun: str
    short_noun: str
    reached: str
    meaning: str


_INTERVAL = Limits(
    low="interval_low",
    high="interval_high",
    robustness="robustness_interval",
    heading="interval",
    noun="interval",
    short_noun="interval",
    reached="reaches {null:g} with no confounder",
    meaning="{level}, for an effect anywhere within the bounds (Imbens and Manski)",
)


def _label(row: Unchecked) -> str:
    if hasattr(row, "probability"):
        return f"{row.term}, quantile {row.probability:g}"
    return str(row.term)


def _levels(bounds: Floats) -> Floats:
    """Round values that cut the plot into about equal areas, however steeply the bound rises."""
    levels = np.quantile(bounds, np.linspace(0, 1, _CONTOURS + 2)[1:-1])
    steps = np.diff(levels)
    if not steps.any():
        return levels[:1]
    return np.unique(levels.round(-int(np.floor(np.log10(steps[steps > 0].min())))))


@dataclass(frozen=True)
class SensitivityReport:
    """`title` is the fit's own, and `quantity` names what it estimates.

    `coding` is the fit's own line on which of an outcome's two labels counts as 1.
    """

    found: SensitivityEstimates
    title: str
    quantity: str
    treatment: str
    outcome: str
    level: float
    coding: str | None = None
    limits: Limits = _INTERVAL

    def summary(self) -> Summary:
        found = self.found
        confounder = (
            f"explains {percent(found.outcome_share)} of what the covariates leave of "
            f"{self.outcome}, and {percent(found.treatment_share)} of the weights for "
            f"{self.treatment}, in the worst direction"
        )
        limits = (
            self.limits.heading.capitalize(),
            self.limits.meaning.format(level=percent(self.level)),
        )
        facts = [("Fit", self.title), ("Confounder", confounder), limits]
        if self.coding is not None:
            facts.insert(1, ("Coding", self.coding))
        tables = [self._bounds_table()]
        if len(found.benchmarks):
            tables.append(self._benchmark_table())
        remarks = [text for contour in found.contours for text in self._findings(contour.row)]
        return Summary("Sensitivity to a hidden confounder", facts, tables, remarks)

    def _ranges(self, row: Unchecked) -> list[str]:
        ranges = [(row.bound_low, row.bound_high), self._limits_of(row)]
        return [f"[{self._write(low)}, {self._write(high)}]" for low, high in ranges]

    def _limits_of(self, rows: Unchecked) -> tuple[Unchecked, Unchecked]:
        return getattr(rows, self.limits.low), getattr(rows, self.limits.high)

    def _write(self, value: float) -> str:
        low, high = self._limits_of(self.found.tidy)
        return formatter((high - low) / 2)(value)

    def _bounds_table(self) -> Table:
        rows = [
            [_label(row), self._write(row.estimate), *self._ranges(row), f"{row.robustness:.1%}"]
            for row in self.found.tidy.itertuples()
        ]
        return Table(["", self.quantity, "bounds", self.limits.heading, "robustness"], rows)

    def _benchmarks_of(self, place: int) -> pd.DataFrame:
        count = len(self.found.benchmarks) // len(self.found.tidy)
        return self.found.benchmarks.iloc[place * count : (place + 1) * count]

    def _benchmark_table(self) -> Table:
        rows = []
        for contour in self.found.contours:
            for row in self._benchmarks_of(contour.row).itertuples():
                name = row.benchmark
                if len(self.found.tidy) > 1:
                    name = f"{name} ({_label(row)})"
                shares = [f"{row.outcome_share:.1%}", f"{row.treatment_share:.1%}"]
                rows.append([name, *shares, *self._ranges(row)])
        return Table(["As strong as", "outcome", "weights", "bounds", self.limits.heading], rows)

    def _findings(self, place: int) -> list[str]:
        row, null = self.found.tidy.iloc[place], self.found.null
        lead = f"{_label(row)}: " if len(self.found.tidy) > 1 else ""
        if not row.robustness:
            return [f"{lead}It takes no hidden confounder for the lower bound to reach {null:g}."]
        noun, share = self.limits.noun, row[self.limits.robustness]
        limit = f", and {share:.1%} to bring its {noun} there."
        if not share:
            limit = f" (its {noun} {self.limits.reached.format(null=null)})."
        findings = [
            f"{lead}A hidden confounder would have to explain {row.robustness:.1%} of what is left "
            f"of both {self.outcome} and {self.treatment} to bring the {self.quantity} to "
            f"{null:g}{limit}"
        ]
        for each in self._benchmarks_of(place).itertuples():
            low, high = self._limits_of(each)
            verdict = "could not"
            if each.bound_low <= null <= each.bound_high:
                verdict = "could"
            elif share and low <= null <= high:
                verdict = f"could bring the {self.limits.short_noun} there, but not the estimate"
            findings.append(f"One as strong as {each.benchmark} {verdict}.")
        if np.isfinite(row.get("e_value", np.nan)):
            event = ""
            if (values := self.found.two_values) and values != (0, 1):
                event = f", with {self.outcome} = {values[1]:g} as the event"
            findings.append(
                f"The E-value is {significant(row.e_value)}, and "
                f"{significant(row.e_value_conf)} for the interval{event}."
            )
        return [" ".join(findings)]

    def plot(self, ax: "Axes | None") -> "Figure":
        contours = self.found.contours
        for axes, contour in zip(canvas.panels(ax, len(contours), 5), contours, strict=True):
            row = self.found.tidy.iloc[contour.row]
            self._draw_contours(axes, contour)
            self._mark(axes, contour)
            side = "Lower" if row.estimate >= self.found.null else "Upper"
            figure = canvas.finish(
                axes,
                x=f"Share of the weights for {self.treatment}",
                y=f"Share of what is left of {self.outcome}",
                title=f"{side} bound on the {self.quantity}: {_label(row)}",
            )
        return figure

    def _draw_contours(self, ax: "Axes", contour: Contour) -> None:
        across, up = (self._reach(contour, side) for side in ("treatment_share", "outcome_share"))
        x, y = np.linspace(0, across, _GRID), np.linspace(0, up, _GRID)
        strengths = strength_of(y[:, None], x)
        is_finite = np.isfinite(contour.bounds)
        bounds = np.interp(strengths, contour.strengths[is_finite], contour.bounds[is_finite])
        is_drawn = strengths < contour.strengths[is_finite].max()
        if is_drawn.any() and np.ptp(bounds[is_drawn]) > 0:
            levels = _levels(bounds[is_drawn])
            lines = ax.contour(x, y, bounds, levels, colors=canvas.GREY, linewidths=0.7)
            lines.set_linestyle("solid")
            ax.clabel(lines, fontsize=8, fmt="%g")
        robustness = self.found.tidy["robustness"][contour.row]
        if 0 < robustness < contour.widest:
            at_null, style = strength_of(robustness, robustness), canvas.line(1)
            ax.plot(x[1:], at_null**2 * (1 - x[1:]) / x[1:], label="no effect", **style)
        ax.set(xlim=(0, across), ylim=(0, up))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")

    def _reach(self, contour: Contour, share: str) -> float:
        """How far an axis runs. A benchmark that is strong on one does not stretch the other."""
        marked = [getattr(self.found, share), *self._benchmarks_of(contour.row)[share]]
        return widest_share(self.found.tidy["robustness"][contour.row], marked)

    def _mark(self, ax: "Axes", contour: Contour) -> None:
        points = {"as given": (self.found.treatment_share, self.found.outcome_share)}
        for row in self._benchmarks_of(contour.row).itertuples():
            points[f"like {row.benchmark}"] = (row.treatment_share, row.outcome_share)
        for series, (name, point) in enumerate(points.items()):
            style = canvas.marker(series + 1 if series else 0)
            ax.plot(*point, label=for_plot(name), clip_on=False, zorder=4, **style)
