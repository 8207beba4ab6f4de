"""What every result has."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._options import Options
from pycausal._version import __version__
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.report import plots
from pycausal.report.numbers import formatter, p_value, percent, significant
from pycausal.report.summary import Summary, Table
from pycausal.study.sample import Sample
from pycausal.study.study import Arms, Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

ADJUSTMENTS = {
    "rct": "randomised comparison",
    "or": "outcome regression",
    "ipw": "inverse probability weighting",
    "cb": "covariate balancing",
    "dr": "doubly robust",
}
Facts = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Record:
    """How a fit came about."""

    sample: Sample
    outcome: str
    arms: Arms
    adjustment: str
    level: float
    facts: Facts
    diagnostics: Diagnostics | None = None
    counts: tuple[int, ...] = ()
    bandwidth: Any = None
    method: str = ""
    formula: str = ""
    notes: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        study: Study,
        options: Options,
        facts: Facts,
        diagnostics: Diagnostics | None,
        bandwidth: Any = None,
    ) -> "Record":
        counts = tuple(np.bincount(study.treatment).tolist()) if study.arms else ()
        described = (study.sample, study.outcome_name, study.arms, options.adjustment)
        return cls(*described, options.level, tuple(facts), diagnostics, counts, bandwidth)


def coding_facts(study: Study) -> Facts:
    """Say which of two labels counts as 1."""
    if len(study.outcome_levels) != 2:
        return ()
    zero, one = study.outcome_levels
    return [("Coding", f"{study.outcome_name} = {one} counts as 1, and {zero} as 0")]


def estimates_table(
    table: pd.DataFrame, labels: Sequence[str], heading: str, level: float, corner: str = ""
) -> Table:
    """Estimates, errors, intervals and p-values, with the digits that the errors justify."""
    scales = table["std_error"].where(table["std_error"] > 1e-9 * table["estimate"].abs())
    write = formatter(scales.fillna(table["estimate"].abs()))
    rows = [
        [
            label,
            write(r.estimate),
            write(r.std_error),
            f"[{write(r.conf_low)}, {write(r.conf_high)}]",
        ]
        + ([p_value(r.p_value)] if "p_value" in table else [])
        for label, r in zip(labels, table.itertuples(), strict=True)
    ]
    header = [corner, heading, "std. error", f"{percent(level)} interval", "p-value"]
    return Table(header[: len(rows[0])], rows)


def compared_rows(table: Table, prefix: str = "") -> dict[str, tuple[str, str]]:
    """Each row's estimate and interval, from a table of the report."""
    interval = next(place for place, name in enumerate(table.header) if name.endswith("% interval"))
    return {prefix + row[0]: (row[1], row[interval]) for row in table.rows}


@dataclass(frozen=True, repr=False, eq=False)
class Result(ABC):
    """What `fit` returns. It cannot be changed, and each table that it gives is a copy.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | age", datasets.load("nhefs"), method="ipw_mean")
    >>> result.nobs, len(result.dropped), list(result.confint().columns)
    (1566, 63, ['conf_low', 'conf_high'])
    """

    _record: Record
    _table: pd.DataFrame

    @property
    def method(self) -> str:
        """The method's name."""
        return self._record.method

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.formula

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return len(self._record.sample.index)

    @property
    def dropped(self) -> pd.Index:
        """The index labels of the rows that were left out."""
        return self._record.sample.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that the fit raised."""
        return self._record.notes

    @property
    def bandwidth(self) -> Any:
        """A number, a tuple with one per dimension, {arm: number}, or None for no smoothing."""
        bandwidth = self._record.bandwidth
        return dict(bandwidth) if isinstance(bandwidth, dict) else bandwidth

    @property
    def weights(self) -> pd.Series | None:
        """Each row's weight, times its sampling weight, or None for a method with no weights."""
        found = self._record.diagnostics
        if found is None:
            return None
        return pd.Series(found.after.copy(), self._record.sample.index, name="weight")

    @property
    def propensity(self) -> pd.DataFrame | None:
        """The propensities after clipping, a column per arm; for a dose, its densities."""
        found = self._record.diagnostics
        if found is None or found.propensity is None:
            return None
        columns = list(found.arms.labels) or ["density"]
        return pd.DataFrame(found.propensity.copy(), self._record.sample.index, columns)

    def tidy(self) -> pd.DataFrame:
        """Return the estimates as a data frame."""
        return self._table.copy()

    def confint(self) -> pd.DataFrame:
        """Return `conf_low` and `conf_high`, indexed by what identifies a row of `tidy()`."""
        keys = list(self._table.columns[: self._table.columns.get_loc("estimate")])
        return self._table.set_index(keys)[["conf_low", "conf_high"]]

    def balance(self) -> pd.DataFrame:
        """Return a row per contrast and covariate, with each measure before and after weighting.

        For arms the measures are `smd`, `variance_ratio` and `ks`, and `attrs["smd_denominator"]`
        states the standardised difference's denominator. For a dose the measure is `correlation`.
        """
        return self._diagnostics().table()

    def summary(self) -> Summary:
        """Return the report."""
        record = self._record
        title, tables, remarks = self._report()
        facts = [("Rows", record.sample.describe()), *self._weight_facts(), *record.facts]
        remarks = [*remarks, *self._balance_remark(), *(f"Warning: {n}" for n in record.notes)]
        return Summary(f"{title} ({ADJUSTMENTS[record.adjustment]})", facts, tables, remarks)

    def to_json(self) -> str:
        """Return the method, formula, row count, bandwidth, notes and tidy rows as JSON."""
        bandwidth = self.bandwidth
        if isinstance(bandwidth, dict):
            bandwidth = {str(arm): value for arm, value in bandwidth.items()}
        finite = self._table.replace([np.inf, -np.inf], np.nan)
        content = {
            "pycausal": __version__,
            "method": self.method,
            "formula": self.formula,
            "nobs": self.nobs,
            "dropped": len(self.dropped),
            "bandwidth": bandwidth,
            "notes": self.notes,
            "tidy": finite.astype(object).where(finite.notna(), None).to_dict("records"),
        }
        return json.dumps(content, indent=2, allow_nan=False, default=str)

    def plot(self, kind: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw the main plot, or another `kind`, and return the figure without showing it.

        Results with weights also have the kinds "balance", "overlap" and "weights".
        """
        kinds = self._plots() | {
            "balance": self._plot_balance,
            "overlap": self._plot_overlap,
            "weights": self._plot_weights,
        }
        draw = kinds[next(iter(kinds)) if kind is None else check_choice("kind", kind, list(kinds))]
        figure: Figure = draw(ax)
        return figure

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @abstractmethod
    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        """The title, the tables, and the findings in words."""

    @abstractmethod
    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        """The target's own plots, the main one first."""

    def _compared(self) -> dict[str, tuple[str, str]]:
        """The rows of a side-by-side table: each label's estimate and interval, as text."""
        return compared_rows(self._report()[1][0])

    def _labelled(self, method: str, formula: str, notes: Sequence[str]) -> Self:
        record = replace(self._record, method=method, formula=formula, notes=tuple(notes))
        return replace(self, _record=record)

    def _diagnostics(self) -> Diagnostics:
        if self._record.diagnostics is None:
            raise PycausalError(
                f"{self.method} has no weights to diagnose. The ipw_*, cb_* and dr_* methods for "
                "means, distances, curves and doses have them."
            )
        return self._record.diagnostics

    def _weight_facts(self) -> Facts:
        record, found = self._record, self._record.diagnostics
        sizes = found.effective_sizes() if found else []
        arms = [
            f"{label}: {count:,}"
            + (f" (effective {sizes[arm]:,.0f})" if sizes and sizes[arm] < count - 0.5 else "")
            for arm, (label, count) in enumerate(
                zip(record.arms.labels, record.counts, strict=False)
            )
        ]
        reference = f"; reference {record.arms.labels[record.arms.reference]}" if arms else ""
        facts = [("Arms", "; ".join(arms) + reference)] if arms else []
        if found and record.adjustment != "rct":
            largest = np.sort(np.partition(found.after, -3)[-3:])[::-1]
            text = f"smallest {significant(found.after.min())}; "
            text += f"largest {', '.join(map(significant, largest))}"
            facts.append(("Weights", text + ("" if arms else f"; effective size {sizes[0]:,.0f}")))
        return facts

    def _balance_remark(self) -> list[str]:
        found = self._record.diagnostics
        if found is None or not found.covariates:
            return []
        before, after = found.table(distances=False).iloc[:, 2:4].abs().max()
        what = "standardised covariate difference" if found.arms else "dose-covariate correlation"
        text = f"Largest {what}: {before:.3f} before weighting, {after:.3f} after"
        return [text + (f" (in units of {found.denominator})." if found.arms else ".")]

    def _plot_balance(self, ax: Any) -> Any:
        found = self._diagnostics()
        if not found.covariates:
            raise PycausalError(
                "There are no covariates to balance. Put them after a | in the formula."
            )
        table = found.table(distances=False)
        if found.arms:
            return plots.love(ax, table, "smd", "Absolute standardised mean difference")
        return plots.love(ax, table, "correlation", f"Absolute correlation with {found.arms.name}")

    def _by_arm(self, values: Any) -> dict[str, Any]:
        found = self._diagnostics()
        groups = {
            found.arms.describe(k): values[found.treatment == k] for k in range(len(found.arms))
        }
        return groups or {"all rows": values}

    def _plot_overlap(self, ax: Any) -> Any:
        found = self._diagnostics()
        if found.propensity is None:
            raise PycausalError(f'{self.method} has no propensities here. Try plot("weights").')
        shown = [1] if len(found.arms) == 2 else range(len(found.arms))
        panels = {
            f"Propensity of {found.arms.describe(arm)}": self._by_arm(found.propensity[:, arm])
            for arm in shown
        }
        return plots.histograms(ax, panels, "Overlap")

    def _plot_weights(self, ax: Any) -> Any:
        groups = self._by_arm(self._diagnostics().after)
        return plots.histograms(ax, {"Weight": groups}, "Weights", log=True)
