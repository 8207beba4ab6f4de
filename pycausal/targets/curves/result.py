"""The results of the `*_cate` and `*_dose` methods."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError, collect_notes, raise_notes, warn
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal.inference.uncertainty import std_errors
from pycausal.report import curve_plots, plots
from pycausal.report.numbers import formatter, p_phrase, percent, significant
from pycausal.report.summary import Table
from pycausal.smoothing.local_polynomial import Places
from pycausal.smoothing.search import spaced
from pycausal.targets.curves.curve import Evaluation
from pycausal.targets.curves.inference import Curves
from pycausal.targets.result import Result, compared_rows, estimates_table

_ESTIMATES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
_MOST_EXACT = 1024


@dataclass(frozen=True, repr=False, eq=False)
class CurveResult(Result):
    """The result of a `*_cate` or `*_dose` method. Its main plot kind is "curve".

    `tidy()` has a row per grid point, with the uniform band as `band_low` and `band_high`. Errors,
    intervals and p-values belong to the bias-corrected curve, so an interval need not be centred
    on `estimate`.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | wt71", datasets.load("nhefs"), method="dr_cate", by="age")
    >>> result.predict({"age": [30, 60]})["age"].tolist(), list(result.test_flat().columns)
    ([30, 60], ['term', 'statistic', 'p_value'])
    """

    _curves: Curves
    _flat: pd.DataFrame

    def test_flat(self) -> pd.DataFrame:
        """Test that the curve is constant over the grid, by its largest studentised departure."""
        return self._flat.copy()

    def predict(self, newdata: Any) -> pd.DataFrame:
        """Return the curve at new rows, on their index, with pointwise intervals.

        There is one row per row of `newdata` for each term. A row with a gap, or outside the data,
        gets NaN and a warning.
        """
        curves, domain = self._curves, self._curves.domain
        with running(), collect_notes() as notes:
            frame = domain.as_frame(newdata)
            points, known = domain.read(frame)
            known &= domain.holds(points)
            tables = []
            for term, name in enumerate(curves.terms):
                values = np.full((len(frame), len(_ESTIMATES)), np.nan)
                if known.any():
                    values[known] = self._pointwise(term, points.take(known))
                given = dict(
                    zip(domain.columns, (frame[n].array for n in domain.names), strict=True)
                )
                columns = {"term": name, **given, **dict(zip(_ESTIMATES, values.T, strict=True))}
                tables.append(pd.DataFrame(columns, frame.index))
                if blank := np.count_nonzero(np.isnan(values).any(axis=1)):
                    warn(
                        f"{blank:,} of {len(frame):,} rows are NaN: they have a missing value, "
                        "or lie outside the data or where it is too sparse."
                    )
        raise_notes(notes)
        return pd.concat(tables)

    def _pointwise(self, term: int, points: Places) -> Floats:
        keys = points.x if points.group is None else np.column_stack([points.x, points.group])
        _, first, back = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if len(first) > _MOST_EXACT and keys.shape[1] == 1:
            x = points.x[:, 0]
            nodes = np.union1d(
                np.quantile(x, np.linspace(0, 1, 512)), np.linspace(x.min(), x.max(), 512)
            )
            table = self._curves.pointwise(term, Places(nodes[:, None]))
            return np.array([np.interp(x, nodes, table[name]) for name in _ESTIMATES]).T
        return np.asarray(self._curves.pointwise(term, points.take(first))[_ESTIMATES])[
            back.ravel()
        ]

    def contrast(self, a: Any, b: Any) -> pd.DataFrame:
        """Return the curve at `a` minus the curve at `b`, in the tidy columns.

        Each is a value or, with several `by` columns, a dict of values.
        """
        curves, domain = self._curves, self._curves.domain
        if len(domain.names) > 1 and not (isinstance(a, Mapping) and isinstance(b, Mapping)):
            raise PycausalError(f"Give each point as a dict with the keys {list(domain.names)}.")
        given = [p if isinstance(p, Mapping) else {domain.names[0]: p} for p in (a, b)]
        points, known = domain.read(pd.DataFrame(given))
        label = " vs ".join(", ".join(str(p.get(name)) for name in domain.names) for p in given)
        rows, signs = [], np.array([[1.0, -1.0]])
        with running():
            for term, name in enumerate(curves.terms):
                found = (
                    curves.curves[term].at(points) if (known & domain.holds(points)).all() else None
                )
                if found is None or np.isnan(found.centre).any():
                    raise DataError(
                        f"There is no estimate for {label}. Choose points within the data."
                    )
                error = std_errors(signs @ curves.errors(term, points, found)[0] @ signs.T)
                gap = Evaluation(signs @ found.estimate, signs @ found.centre, list)
                term_name = f"{name}, at {label}" if self._record.arms else label
                rows.append(pd.DataFrame({"term": term_name, **curves.columns(gap, error)}))
        return pd.concat(rows, ignore_index=True)

    def _tables(self, heading: str) -> list[Table]:
        """Each curve at a few quantiles, in each group."""
        domain = self._curves.domain
        levels = {0: [], 1: [0.1, 0.25, 0.5, 0.75, 0.9] if not domain.factors else [0.1, 0.5, 0.9]}
        axes = []
        for group in range(len(domain.groups)):
            x = (
                domain.rows.x
                if domain.rows.group is None
                else domain.rows.x[domain.rows.group == group]
            )
            at = levels.get(x.shape[1], [0.25, 0.75])
            axes.append(
                [np.unique(np.quantile(column, at, method="inverted_cdf")) for column in x.T]
            )
        points = domain.products(axes)
        writers = [
            "{:,.0f}".format if (x % 1 == 0).all() else formatter([np.ptp(ends)])
            for x, ends in zip(points.x.T, domain.central.T, strict=True)
        ]
        labels = [
            ", ".join(
                write(value) for write, value in zip([*writers, str, str, str], row, strict=False)
            )
            for row in domain.frame(points).itertuples(index=False)
        ]
        tables = []
        with running():
            for term, name in enumerate(self._curves.terms):
                table = self._curves.pointwise(term, points)
                table = table if self._record.arms else table.drop(columns="p_value")
                title = name if self._record.arms else heading
                tables.append(
                    estimates_table(
                        table, labels, title, self._record.level, ", ".join(domain.names)
                    )
                )
        return tables

    def _compared(self) -> dict[str, tuple[str, str]]:
        rows: dict[str, tuple[str, str]] = {}
        for term, table in zip(self._curves.terms, self._tables(""), strict=True):
            rows |= compared_rows(
                table, f"{term}, " * bool(self._record.arms) + f"{table.header[0]} = "
            )
        flat = self._flat.itertuples()
        return rows | {f"Flat, {row.term}": (p_phrase(row.p_value), "") for row in flat}

    def _centring(self) -> list[str]:
        corrected = "bias-corrected" in dict(self._record.facts)["Inference"]
        return [
            "Intervals allow for smoothing bias, so they are not centred on the estimates."
        ] * corrected

    def _rejects(self, p_value: float) -> bool:
        return p_value <= 1 - self._record.level

    def _rug(self) -> Floats:
        x = np.sort(self._curves.domain.rows.x[:, 0])
        return x[spaced(len(x), 400)]

    def _series(self, term: str) -> dict[str, pd.DataFrame]:
        """One term's table in each group, with the coordinates renamed x, y and z."""
        domain = self._curves.domain
        table = self._table[self._table["term"] == term]
        keys = [
            table[name].astype(str).radd(f"{shown} = ")
            for name, shown in zip(
                domain.columns[len(domain.numbers) :], domain.factors, strict=True
            )
        ]
        labels = [", ".join(parts) for parts in zip(*keys, strict=True)] or ["estimate"] * len(
            table
        )
        plain = table.iloc[:, len(domain.names) + 1 :].assign(
            **{
                axis: table[name]
                for axis, name in zip("xyz"[: len(domain.numbers)], domain.columns, strict=False)
            }
        )
        return dict(list(plain.groupby(np.array(labels), sort=False)))


@dataclass(frozen=True, repr=False, eq=False)
class CateResult(CurveResult):
    _averages: tuple[float, ...]

    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        record, names = self._record, " and ".join(self._curves.domain.names)
        remarks = []
        for row, average in zip(self._flat.itertuples(), self._averages, strict=True):
            lead = f"{row.term}: " if len(self._flat) > 1 else ""
            finding = (
                "The effect varies"
                if self._rejects(row.p_value)
                else "There is no clear evidence that the effect varies"
            )
            remarks.append(
                f"{lead}{finding} with {names} (test of a constant effect, "
                f"{p_phrase(row.p_value)}). The average effect is {significant(average)}."
            )
        return (
            f"Effect of {record.arms.name} on {record.outcome} by {names}",
            self._tables(""),
            remarks + self._centring(),
        )

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        draw = {0: self._plot_groups, 1: self._plot_curves}
        return {"curve": draw.get(len(self._curves.domain.numbers), self._plot_maps)}

    @property
    def _axis(self) -> str:
        return f"Effect on {self._record.outcome}"

    def _plot_curves(self, ax: Any) -> Any:
        level, name = percent(self._record.level), self._record.arms.name
        panels = []
        for term, average in zip(self._curves.terms, self._averages, strict=True):
            series = self._series(term)
            # More than two groups' bands would hide each other.
            parts = {f"Effect of {name}, {term}, with {level} bands": series}
            if len(series) > 2:
                parts = {f"{term}, {k}, {level} bands": {"estimate": v} for k, v in series.items()}
            panels += [curve_plots.CurvePanel(k, part, average) for k, part in parts.items()]
        return curve_plots.curves(
            ax, panels, self._rug(), self._curves.domain.numbers[0], self._axis, False
        )

    def _plot_groups(self, ax: Any) -> Any:
        domain, table = self._curves.domain, self._table
        labels = [", ".join(map(str, row)) for row in table[domain.columns].itertuples(index=False)]
        lines = {
            f"average, {t}": v for t, v in zip(self._curves.terms, self._averages, strict=True)
        }
        title = f"Effect of {self._record.arms.name} by group"
        return plots.forest(
            ax,
            table[["term", *_ESTIMATES]],
            labels,
            self._axis,
            ", ".join(domain.names),
            title,
            lines,
        )

    def _plot_maps(self, ax: Any) -> Any:
        domain, panels = self._curves.domain, {}
        for term in self._curves.terms:
            for group, table in self._series(term).items():
                title = f"{self._record.arms.name}: {term}" + (
                    f", {group}" if domain.factors else ""
                )
                if "z" not in table:
                    panels[title] = table
                    continue
                values = table["z"].unique()
                for value in np.sort(values)[spaced(len(values), 4)]:
                    panels[f"{title}, {domain.numbers[2]} = {significant(value)}"] = table[
                        table["z"] == value
                    ]
        return curve_plots.heat_maps(ax, panels, domain.numbers[0], domain.numbers[1], self._axis)


@dataclass(frozen=True, repr=False, eq=False)
class DoseResult(CurveResult):
    """The result of a `*_dose` method: a `CurveResult` whose "overlap" plot shows `support()`.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> data, formula, _ = datasets.simulate("dose_normal", 500)
    >>> list(fit(formula, data, method="cb_dose").support().columns)
    ['a', 'effective_size']
    """

    _sizes: Floats | None

    def support(self) -> pd.DataFrame:
        """Return the effective number of rows, after weighting, in the window at each dose."""
        self._diagnostics()
        return self._table[self._curves.domain.columns].assign(effective_size=self._sizes)

    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        record, p_value = self._record, float(self._flat["p_value"].iloc[0])
        finding = f"The {self._curves.terms[0]} changes"
        if not self._rejects(p_value):
            finding = f"There is no clear evidence that the {self._curves.terms[0]} changes"
        remarks = [
            f"{finding} with {record.arms.name} (test of a flat curve, {p_phrase(p_value)})."
        ]
        if self._sizes is not None:
            low, high = self._sizes.min(), self._sizes.max()
            remarks.append(f"Windows along the dose hold {low:,.0f} to {high:,.0f} effective rows.")
        tables = self._tables("probability" if self._curves.probability else "mean")
        return (
            f"Response of {record.outcome} to {record.arms.name}",
            tables,
            remarks + self._centring(),
        )

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        return {"curve": self._plot_curve}

    def _plot_curve(self, ax: Any) -> Any:
        term, title = (
            self._curves.terms[0],
            f"Dose-response curve, with {percent(self._record.level)} bands",
        )
        panel = curve_plots.CurvePanel(title, self._series(term), None)
        y = term[0].upper() + term[1:]
        return curve_plots.curves(
            ax, [panel], self._rug(), self._record.arms.name, y, self._curves.probability
        )

    def _plot_overlap(self, ax: Any) -> Any:
        dose, size = self.support().sort_values(self._curves.domain.columns[0]).to_numpy().T
        return curve_plots.support(ax, dose, size, self._rug(), self._record.arms.name)
