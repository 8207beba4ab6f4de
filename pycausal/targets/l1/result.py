"""The result of an L1 method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal.report import density_plots, plots
from pycausal.report.numbers import formatter, p_value, percent, significant
from pycausal.report.summary import Table
from pycausal.targets.l1.sensitivity import Sensitivity
from pycausal.targets.l1.tables import column_names
from pycausal.targets.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class L1Result(Result):
    """The result of an `*_l1` method.

    `tidy()` adds `total_variation`, which is half the distance, and `noise_floor`, the distance
    that chance alone would give. The plot kinds are "densities", "bandwidth" and, with `site=`,
    "sites".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | age", datasets.load("nhefs"), method="dr_l1")
    >>> list(result.densities().columns)
    ['arm', 'wt82_71', 'density', 'conf_low', 'conf_high', 'band_low', 'band_high']
    """

    _densities: pd.DataFrame
    _regions: pd.DataFrame
    _sites: pd.DataFrame | None
    _kept: Sensitivity

    def densities(self) -> pd.DataFrame:
        """Return each arm's density, with pointwise intervals and a uniform band.

        For a discrete outcome, and in rows marked `point_mass`, `density` is a probability.
        With sites, it is the mean of their densities.
        """
        return self._densities.copy()

    def regions(self) -> pd.DataFrame:
        """Return the ranges of the outcome that each arm makes more likely than the reference.

        Their gains add up to the total variation. For a vector outcome, `low` and `high` are the
        corners of the box around each region.
        """
        return self._regions.copy()

    def sites(self) -> pd.DataFrame:
        """Return each site's distance, in the tidy columns with `site` and `nobs`."""
        if self._sites is None:
            raise PycausalError("This fit has no sites. Pass site= to fit.")
        return self._sites.copy()

    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        record, write = self._record, formatter([0.1])
        if self._table["noise_floor"].min() < 0.01:
            write = formatter([0.01])
        header = ["", "L1 distance", f"{percent(record.level)} interval", "noise floor", "p-value"]
        rows, remarks = [], []
        for arm, row in zip(record.arms.others, self._table.itertuples(), strict=True):
            interval = f"[{write(row.conf_low)}, {write(row.conf_high)}]"
            rows.append(
                [
                    row.term,
                    write(row.estimate),
                    interval,
                    write(row.noise_floor),
                    p_value(row.p_value),
                ]
            )
            remarks += self._findings(arm, row)
        if not self._kept.space.common_bandwidth:
            remarks.append("There is no test: unequal bandwidths part even equal distributions.")
        title = f"Distributional effect of {record.arms.name} on {record.outcome}"
        return title, [Table(header, rows)], remarks

    def _findings(self, arm: int, row: Any) -> list[str]:
        record = self._record
        lead = f"{row.term}: " if len(record.arms) > 2 else ""
        found = []
        if self._sites is not None:
            found.append(
                f"{lead}With no effect, sites of these sizes would still show a mean distance of "
                f"{row.noise_floor:.3f}: {row.noise_floor / max(row.estimate, 1e-9):.0%} of the "
                "estimate. Judge each site against its own noise floor in sites()."
            )
        if row.p_value > 1 - record.level:
            return [*found, f"{lead}There is no clear evidence that the distributions differ."]
        where = "in a typical site" if self._sites is not None else "between the arms"
        found.append(
            f"{lead}The chance of some range of {record.outcome} differs by "
            f"{50 * row.estimate:.1f} percentage points {where} "
            f"({50 * row.conf_low:.1f} to {50 * row.conf_high:.1f})."
        )
        if row.conf_low == 0:
            found.append(f"{lead}The interval still reaches 0: it is more cautious than the test.")
        regions = self._regions[self._regions["term"] == row.term]
        main = regions[regions["probability_gain"] > 0.15 * regions["probability_gain"].sum()]
        if len(main) and self._kept.space.dim < 2:
            ranges = " or ".join(self._range(r.low, r.high) for r in main.itertuples())
            found.append(f"{record.arms.describe(arm)} makes values {ranges} more likely.")
        return found

    def _range(self, low: Any, high: Any) -> str:
        if low == high:
            return f"of {significant(low, 6) if isinstance(low, float) else low}"
        outcomes = self._kept.outcomes()
        bottom, top = np.quantile(outcomes, [0.01, 0.99])
        write = formatter([float(self._kept.space.bandwidth.min())], 2)
        if low > bottom and high > top:
            return f"above {write(low)}"
        if low < bottom and high < top:
            return f"below {write(high)}"
        return f"from {write(low)} to {write(high)}"

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        sites = {} if self._sites is None else {"sites": self._plot_sites}
        return sites | {"densities": self._plot_densities, "bandwidth": self._plot_bandwidth}

    def _window(self) -> Any:
        """The range to draw: all the data, less any long thin tail."""
        outcomes, space = self._kept.outcomes(), self._kept.space
        low, first, third, high = np.quantile(outcomes, [0.004, 0.25, 0.75, 0.996], axis=0)
        fence = np.maximum(4 * (third - first), 10 * space.bandwidth.max(axis=0))
        inner = np.quantile(outcomes, [0.08, 0.92], axis=0)
        low = np.minimum(np.maximum(low, first - fence), inner[0]) - space.bandwidth.max(axis=0)
        high = np.maximum(np.minimum(high, third + fence), inner[1]) + space.bandwidth.max(axis=0)
        return np.clip([low, high], *space.bounds)

    def _plot_densities(self, ax: Any) -> Any:
        space, arms, table = self._kept.space, self._record.arms, self._densities
        if space.dim > 1:
            return self._plot_contours(ax)
        table = table.rename(columns={column_names(space)[0]: "x"})
        size, count = len(table) // len(arms), len(space.atoms)
        parts = {arms.describe(k): table.iloc[k * size : (k + 1) * size] for k in range(len(arms))}
        masses = {name: part.iloc[:count] for name, part in parts.items() if count}
        title = f"Counterfactual distributions of {space.names[0]}"
        if not space.dim:
            return density_plots.probabilities(ax, masses, space.names[0], title)
        curves = {name: part.iloc[count:].sort_values("x") for name, part in parts.items()}
        low, high = self._window()[:, 0]
        outcomes = self._kept.outcomes()
        beyond = np.mean((outcomes < low) | (outcomes > high))
        label = space.names[0] + (f" ({beyond:.1%} of values lie beyond)" if beyond > 0.01 else "")
        rugs = [self._kept.rug(arm) for arm in range(len(arms))]
        return density_plots.densities(
            ax, curves, masses, rugs, arms.reference, label, (low, high), title
        )

    def _plot_contours(self, ax: Any) -> Any:
        arms, names, window = self._record.arms, self._kept.space.names, self._window()
        surfaces = []
        for pair, axes, by_arm in self._kept.margins():
            shown = [
                (x >= window[0, j]) & (x <= window[1, j]) for j, x in zip(pair, axes, strict=True)
            ]
            for arm in arms.others:
                gap = (by_arm[arm] - by_arm[arms.reference])[np.ix_(*shown)]
                title = f"{arms.name}: {arms.term(arm)}"
                x, y = axes[0][shown[0]], axes[1][shown[1]]
                surfaces.append((title, names[pair[0]], names[pair[1]], x, y, gap))
        return density_plots.contours(ax, surfaces)

    def _plot_sites(self, ax: Any) -> Any:
        table = self.sites().sort_values("estimate", ascending=False, kind="stable")
        table = table.sort_values(
            "term", key=lambda t: t.map(list(self._table["term"]).index), kind="stable"
        )
        means = {f"mean, {row.term}": row.estimate for row in self._table.itertuples()}
        x, title = (
            f"L1 distance in {self._record.outcome}",
            f"Effect of {self._record.arms.name} by site",
        )
        return plots.forest(
            ax, table, list(map(str, table["site"])), x, str(self._kept.site), title, means
        )

    def _plot_bandwidth(self, ax: Any) -> Any:
        path, single = self._kept.path(), isinstance(self.bandwidth, float)
        x = (
            f"Bandwidth, in units of {self._record.outcome}"
            if single
            else "Multiple of the bandwidths"
        )
        title = f"Distance and {percent(self._record.level)} interval by bandwidth"
        return density_plots.bandwidth_path(ax, path, self.bandwidth if single else 1, x, title)
