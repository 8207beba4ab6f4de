"""The report and plots of quantile effects."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pycausal._numbers import formatter, p_phrase, percent, significant
from pycausal.report import canvas
from pycausal.report.escape import for_plot
from pycausal.report.estimates import Cell, cells_of, estimates_table
from pycausal.report.record import Body, Record
from pycausal.report.summary import Table

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_PLOTTED_SHARE = 0.97  # a long tail is cut where every distribution function has passed this


@dataclass(frozen=True)
class QuantileReport:
    record: Record
    tidy: pd.DataFrame
    cdf: pd.DataFrame
    mean_effects: tuple[float, ...]
    flat: pd.DataFrame | None

    def _by_term(self) -> list[tuple[str, pd.DataFrame]]:
        return [(str(term), rows) for term, rows in self.tidy.groupby("term", sort=False)]

    def _table(self, term: str, rows: pd.DataFrame) -> Table:
        labels = [f"quantile {probability:g}" for probability in rows["probability"]]
        return estimates_table(rows, labels, "difference", self.record.level, corner=term)

    def body(self) -> Body:
        record, remarks = self.record, []
        for place, (term, rows) in enumerate(self._by_term()):
            lead = f"{term}: " if len(record.arms) > 2 else ""
            remarks += [lead + sentence for sentence in self._findings(place, rows)]
        title = f"Quantile effects of {record.arms.name} on {record.outcome}"
        return Body(title, [self._table(*each) for each in self._by_term()], remarks)

    def cells(self) -> dict[str, Cell]:
        cells: dict[str, Cell] = {}
        for term, rows in self._by_term():
            cells |= cells_of(self._table(term, rows), prefix=f"{term}, ")
        return cells

    def _findings(self, place: int, rows: pd.DataFrame) -> list[str]:
        """The largest effect is picked from many, so it is given with the band."""
        record = self.record
        write = formatter(rows["std_error"].where(rows["std_error"] > 0, rows["estimate"].abs()))
        mean = f"The mean effect is {significant(self.mean_effects[place])}."
        if not rows["estimate"].any():
            return [f"The arms have the same estimate at every quantile. {mean}"]
        size = rows["estimate"].abs()
        top = rows.loc[rows["p_value"][size == size.max()].idxmin()]  # the clearest, if several tie
        verb = "raises" if top.estimate > 0 else "lowers"
        findings = [
            f"The effect is largest at the {top.probability:g} quantile, which "
            f"{record.arms.describe(record.arms.others[place])} {verb} by "
            f"{write(abs(top.estimate))} (uniform band for the difference: {write(top.band_low)} "
            f"to {write(top.band_high)}). {mean}"
        ]
        if ((rows["band_low"] <= 0) & (rows["band_high"] >= 0)).all():
            findings.append("The band holds 0 at every quantile: there is no clear effect.")
        elif self.flat is not None:
            p = self.flat["p_value"].iloc[place]
            verdict = "differs between quantiles"
            if p > 1 - record.level:
                verdict = "could be the same shift at every quantile"
            findings.append(f"The effect {verdict} ({p_phrase(p)}).")
        return findings

    def plot_effects(self, ax: "Axes | None") -> "Figure":
        record, by_term = self.record, self._by_term()
        for series, axes in enumerate(canvas.panels(ax, len(by_term))):
            (term, rows), shade = by_term[series], canvas.colour(series)
            x = rows["probability"]
            axes.axhline(0, color=canvas.GREY, linewidth=0.8)
            axes.fill_between(
                x,
                rows["band_low"],
                rows["band_high"],
                color=shade,
                alpha=0.15,
                lw=0,
                label="uniform band",
            )
            interval = f"{percent(record.level)} interval"
            axes.vlines(x, rows["conf_low"], rows["conf_high"], color=shade, lw=1, label=interval)
            axes.plot(x, rows["estimate"], "o-", color=shade, markersize=4, label="estimate")
            axes.axhline(
                self.mean_effects[series], color="black", ls="--", lw=1, label="mean effect"
            )
            axes.set_xlim(0, 1)
            figure = canvas.finish(
                axes,
                x=f"Quantile of {record.outcome}",
                y=f"Difference in {record.outcome}",
                title=f"Effect of {record.arms.name}: {term}",
            )
        return figure

    def plot_cdf(self, ax: "Axes | None") -> "Figure":
        record, (ax,) = self.record, canvas.panels(ax)
        points = len(self.cdf) // len(record.arms)
        x = self.cdf.iloc[:points, 1]
        for arm in range(len(record.arms)):
            own = self.cdf.iloc[arm * points : (arm + 1) * points]
            label, shade = for_plot(record.arms.describe(arm)), canvas.colour(arm)
            ax.step(x, own["cdf"], where="post", label=label, **canvas.line(arm))
            ax.fill_between(
                x, own["band_low"], own["band_high"], step="post", color=shade, alpha=0.14, lw=0
            )
        ax.fill_between([], [], color="0.5", alpha=0.2, lw=0, label="uniform band")
        lowest = self.cdf["cdf"].to_numpy().reshape(-1, points).min(axis=0)
        passed = x[lowest >= _PLOTTED_SHARE]
        if len(passed) and x.max() - x.min() > 2 * (passed.min() - x.min()) > 0:
            ax.set_xlim(x.min() - (passed.min() - x.min()) / 20, passed.min())
        ax.set_ylim(0, 1.01)
        title = f"Counterfactual distribution functions of {record.outcome}"
        return canvas.finish(ax, record.outcome, "Share at or below", title)
