"""The report and plots of an L1 distance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._numbers import formatter, p_value, percent, significant
from pycausal._types import Unchecked
from pycausal.report import density_plots, plots
from pycausal.report.record import Body, Record
from pycausal.report.summary import Table
from pycausal.targets.l1.bands import column_names
from pycausal.targets.l1.kept import KeptFit

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_MAIN_REGION = 0.15  # of the total gain, above which a region is named


@dataclass(frozen=True)
class DistanceReport:
    record: Record
    tidy: pd.DataFrame
    densities: pd.DataFrame
    regions: pd.DataFrame
    sites: pd.DataFrame | None
    kept: KeptFit

    def body(self) -> Body:
        record = self.record
        remarks = []
        for arm, (_, row) in zip(record.arms.others, self.tidy.iterrows(), strict=True):
            remarks += self._findings(arm, row)
        if not self.kept.space.common_bandwidth:
            remarks.append("There is no test: unequal bandwidths part even equal distributions.")
        if self.kept.space.has_long_tail:
            remarks.append(
                f"{record.outcome} has a long tail, whose few rows add much of the noise floor. "
                'transform="rank" gives a distance that does not depend on the outcome\'s scale.'
            )
        title = f"Distributional effect of {record.arms.name} on {record.outcome}"
        return Body(title, [self._table()], remarks)

    def _table(self) -> Table:
        write = formatter([0.1])
        if self.tidy["noise_floor"].min() < 0.01:
            write = formatter([0.01])
        level = percent(self.record.level)
        rows = [
            [
                row.term,
                write(row.estimate),
                f"[{write(row.conf_low)}, {write(row.conf_high)}]",
                write(row.noise_floor),
                p_value(row.p_value),
            ]
            for row in self.tidy.itertuples()
        ]
        header = ["", "L1 distance", f"{level} interval", "noise floor", "p-value"]
        if "debiased" in self.tidy:  # a result stored by 0.1.0 has none
            header[1:2] = ["distance", "debiased"]
            for cells, value in zip(rows, self.tidy["debiased"], strict=True):
                cells.insert(2, write(value))
        return Table(header, rows)

    def _findings(self, arm: int, row: pd.Series) -> list[str]:
        record = self.record
        lead = f"{row.term}: " if len(record.arms) > 2 else ""
        findings, where = [], "between the arms"
        if self.sites is not None:
            where = "in a typical site"
            findings.append(
                f"{lead}With no effect, sites of these sizes would still show a mean distance of "
                f"{row.noise_floor:.3f}: {row.noise_floor / max(row.estimate, 1e-9):.0%} of the "
                "estimate. Judge each site against its own noise floor in sites()."
            )
        if row.p_value > 1 - record.level:
            return [*findings, f"{lead}There is no clear evidence that the distributions differ."]
        # Half the distance is the largest difference in the chance of any set of values.
        findings.append(
            f"{lead}The chance of some range of {record.outcome} differs by "
            f"{50 * row.estimate:.1f} percentage points {where} "
            f"({50 * row.conf_low:.1f} to {50 * row.conf_high:.1f})."
        )
        if row.conf_low == 0:
            findings.append(
                f"{lead}The interval still reaches 0: it is more cautious than the test."
            )
        regions = self.regions[self.regions["term"] == row.term]
        gains = regions["probability_gain"]
        main = regions[gains > _MAIN_REGION * gains.sum()]
        if len(main) and self.kept.space.dim < 2:
            ranges = " or ".join(self._range(each.low, each.high) for each in main.itertuples())
            findings.append(f"{record.arms.describe(arm)} makes values {ranges} more likely.")
        return findings

    def _range(self, low: Unchecked, high: Unchecked) -> str:
        if low == high:
            return f"of {significant(low, 6) if isinstance(low, float) else low}"
        bottom, top = self.kept.tails()
        if self.kept.space.whole:
            return f"of at least {low:,.0f}" if high > top else f"from {low:,.0f} to {high:,.0f}"
        write = formatter([float(self.kept.space.bandwidth.min())], 2)
        if self.kept.space.transform is not None:
            write = significant
        if low > bottom and high > top:
            return f"above {write(low)}"
        if low < bottom and high < top:
            return f"below {write(high)}"
        return f"from {write(low)} to {write(high)}"

    def plot_densities(self, ax: "Axes | None") -> "Figure":
        space, arms = self.kept.space, self.record.arms
        if space.dim > 1:
            return self._plot_contours(ax)
        table = self.densities.rename(columns={column_names(space)[0]: "x"})
        rows_per_arm, atoms = len(table) // len(arms), len(space.atoms)
        masses, curves = {}, {}
        for arm in range(len(arms)):
            own = table.iloc[arm * rows_per_arm : (arm + 1) * rows_per_arm]
            curves[arms.describe(arm)] = own.iloc[atoms:].sort_values("x")
            if atoms:
                masses[arms.describe(arm)] = own.iloc[:atoms]
        label = space.names[0]
        title = f"Counterfactual distributions of {label}"
        if not space.dim:
            return density_plots.probabilities(ax, masses, label, title)

        low, high = self.kept.body()[:, 0]
        beyond = self.kept.share_beyond(low, high)
        if beyond > 0.01:
            label += f" ({beyond:.1%} of values lie beyond)"
        if space.whole:
            for name, table in masses.items():
                curves[name] = pd.concat([table, curves[name]])
            low = min([low, *space.atoms])
            return density_plots.counts(ax, curves, label, (low, max([high, *space.atoms])), title)
        return density_plots.densities(
            ax,
            curves=curves,
            masses=masses,
            rugs=[self.kept.rug(arm) for arm in range(len(arms))],
            reference=arms.reference,
            outcome=label,
            window=(low, high),
            title=title,
        )

    def _plot_contours(self, ax: "Axes | None") -> "Figure":
        arms, names = self.record.arms, self.kept.space.names
        low, high = self.kept.body()
        surfaces = []
        for margin in self.kept.margins():
            (across, up), (x, y) = margin.pair, margin.axes
            shown_x = (x >= low[across]) & (x <= high[across])
            shown_y = (y >= low[up]) & (y <= high[up])
            for arm in arms.others:
                gap = (margin.by_arm[arm] - margin.by_arm[arms.reference])[np.ix_(shown_x, shown_y)]
                title = f"{arms.name}: {arms.term(arm)}"
                surfaces.append((title, names[across], names[up], x[shown_x], y[shown_y], gap))
        return density_plots.contours(ax, surfaces)

    def plot_sites(self, ax: "Axes | None") -> "Figure":
        assert self.sites is not None
        by_size = self.sites.sort_values("estimate", ascending=False, kind="stable")
        table = pd.concat([by_size[by_size["term"] == term] for term in self.tidy["term"]])
        return plots.forest(
            ax,
            table,
            labels=[str(site) for site in table["site"]],
            x=f"L1 distance in {self.record.outcome}",
            y=str(self.kept.site),
            title=f"Effect of {self.record.arms.name} by site",
            lines={f"mean, {row.term}": row.estimate for row in self.tidy.itertuples()},
        )

    def plot_bandwidth(self, ax: "Axes | None") -> "Figure":
        chosen, label = 1.0, "Multiple of the bandwidths"
        if isinstance(self.record.bandwidth, float):
            chosen, label = self.record.bandwidth, f"Bandwidth, in units of {self.record.outcome}"
            if self.kept.space.transform is not None:
                label = f"Bandwidth, on the {self.kept.space.transform.name} scale"
        title = f"Distance and {percent(self.record.level)} interval by bandwidth"
        return density_plots.bandwidth_path(ax, self.kept.path(), chosen, label, title)
