"""The results of the `*_cate` and `*_dose` methods."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pycausal._checks import is_sequence
from pycausal._errors import DataError, PycausalError, collect_notes, raise_notes, warn
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Ints
from pycausal.inference.multiplicity import smallest_p_values
from pycausal.reading.columns import header_for
from pycausal.report.curves import CateReport, DoseReport
from pycausal.report.estimates import Cell
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot, Result
from pycausal.smoothing.cells import FEWEST_ROWS
from pycausal.smoothing.windows import Places
from pycausal.targets.curves.bands import columns_on_grid
from pycausal.targets.curves.cate import CateEstimates
from pycausal.targets.curves.curves import Curves, Effects, Typical
from pycausal.targets.curves.domain import ESTIMATES
from pycausal.targets.curves.dose import DoseEstimates
from pycausal.targets.curves.slopes import AverageSlope, slope_table
from pycausal.targets.curves.subgroups import Subgroups
from pycausal.targets.pooling import Imputed

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure


@dataclass(frozen=True, repr=False, eq=False)
class CurveResult(Result):
    """The result of a `*_cate` or `*_dose` method. Its main plot kind is "curve".

    `tidy()` has a row per grid point, with the uniform band as `band_low` and `band_high`. Each
    interval is centred on `estimate`, and is wide enough for its smoothing bias too.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> result = fit("wt82_71 ~ qsmk | wt71", datasets.load("nhefs"), method="dr_cate", by="age")
    >>> result.predict({"age": [30, 60]})["age"].tolist(), list(result.test_flat().columns)
    ([30, 60], ['term', 'statistic', 'p_value'])
    """

    _curves: Effects
    _flat: pd.DataFrame
    _inference: InferenceOptions = field(default=InferenceOptions(), kw_only=True)
    _known_typical: Typical | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.nobs >= FEWEST_ROWS:
            _ = self._typical  # worked out now, so that printing is never slow

    def test_flat(self) -> pd.DataFrame:
        """Test that the curve is constant over the grid, by its largest studentised departure."""
        return self._flat.copy()

    def slope(self) -> pd.DataFrame:
        """Return the curve's derivative on its grid, with a band, in the columns of `tidy()`.

        A ratio gives that of its logarithm. A discrete dose gives the slope from each value to the
        next, at their midpoint. A point mass has none.
        """
        with self._running():
            return slope_table(self._curves, self._grid(self._table), self._inference)

    def predict(self, newdata: Any) -> pd.DataFrame:
        """Return the curve at new rows, on their index, with pointwise intervals.

        There is one row per row of `newdata` for each term. A row with a gap, or outside the data,
        gets NaN and a warning.
        """
        curves, domain = self._curves, self._curves.domain
        tables = []
        with self._running(), collect_notes() as notes:
            frame = domain.as_frame(newdata)
            points, known = domain.read(frame)
            names = zip(domain.columns, domain.names, strict=True)
            given = {column: frame[header_for(name, frame.columns)].array for column, name in names}
            for term, name in enumerate(curves.terms):
                values = curves.predict(term, points, known)
                estimates = dict(zip(ESTIMATES, values.T, strict=True))
                tables.append(pd.DataFrame({"term": name, **given, **estimates}, frame.index))
                _warn_of_blanks(values)
        raise_notes(notes)
        return pd.concat(tables)

    def contrast(self, a: Any, b: Any) -> pd.DataFrame:
        """Return the curve at `a` minus the curve at `b`, in the tidy columns.

        Each is a value or, with several `by` columns, a dict of values. Ratios give their ratio.
        `a` may be a list, which sets each of its points against `b`.
        """
        if is_sequence(a) and len(a):
            return pd.concat([self.contrast(each, b) for each in a], ignore_index=True)
        curves, names = self._curves, self._curves.domain.names
        given = [_as_point(a, names), _as_point(b, names)]
        frame = curves.domain.as_frame(pd.DataFrame(given, dtype=object))
        pair, known = curves.domain.read(frame)
        label = " vs ".join(", ".join(map(str, point)) for point in frame[list(names)].to_numpy())
        rows = []
        with self._running():
            for term, name in enumerate(curves.terms):
                columns = curves.contrast(term, pair) if known.all() else None
                if columns is None:
                    raise DataError(
                        f"There is no estimate for {label}. Choose points within the data."
                    )
                row_name = f"{name}, at {label}" if self._record.arms else label
                rows.append(pd.DataFrame({"term": row_name, **columns}))
        return pd.concat(rows, ignore_index=True)

    def _grid(self, tidy: pd.DataFrame) -> Places:
        domain = self._curves.domain
        rows = tidy[tidy["term"] == self._curves.terms[0]]
        return domain.read(rows[domain.columns].set_axis(domain.names, axis=1))[0]

    def _on_grid(self, tidy: pd.DataFrame, level: float) -> pd.DataFrame:
        """These tidy rows, with this fit's numbers at their points."""
        curves = replace(self._curves, confidence=replace(self._curves.confidence, level=level))
        if isinstance(curves, Curves):
            numbers = columns_on_grid(curves, self._grid(tidy), self._inference)
        else:
            assert isinstance(curves, Subgroups)
            numbers = curves.columns_at_its_level(self._inference)
        return tidy.assign(**{name: numbers[name].to_numpy() for name in numbers})

    def _at_level(self, level: float) -> pd.DataFrame:
        return self._on_grid(self._table, level)

    def _smallest_p_values(self) -> Floats:
        return smallest_p_values(self._curves.joint_covariance(self._grid(self._table)))

    def _imputed(self, first: pd.DataFrame) -> Imputed:
        table, level = self._table, self._record.level
        keys = list(table.columns[: table.columns.get_loc("estimate")])
        if keys != list(first.columns[: len(keys)]) or not table[keys].equals(first[keys]):
            if keys != list(first.columns[: len(keys)]) or not self._curves.domain.numbers:
                raise PycausalError(
                    "The fits differ in by= or in its groups, so they cannot be pooled."
                )
            with self._running():
                table = self._on_grid(first, level)
        df = self._curves.design_df(self._grid(table))
        return Imputed(table, level, np.tile(df, len(self._curves.terms)))

    @property
    def _quantity(self) -> str:
        if self._record.arms:
            return self._curves.scale.replace("_", " ")
        return "probability" if self._curves.probability else "mean"

    @property
    @abstractmethod
    def _report(self) -> CateReport | DoseReport: ...

    @cached_property
    def _typical(self) -> Typical:
        if self._known_typical is not None:
            return self._known_typical
        curves, points = self._curves, self._curves.domain.typical()
        with self._running():
            by_term = [curves.pointwise(term, points) for term in range(len(curves.terms))]
        return Typical(points, by_term)

    def _body(self) -> Body:
        return self._report.body(self._typical)

    def _cells(self) -> dict[str, Cell]:
        return self._report.cells(self._typical)

    def _plots(self) -> dict[str, Plot]:
        return {"curve": self._report.plot}


def _as_point(point: object, names: tuple[str, ...]) -> Mapping[str, object]:
    if isinstance(point, Mapping):
        return point
    if len(names) > 1:
        raise PycausalError(f"Give each point as a dict with the keys {list(names)}.")
    return {names[0]: point}


def _warn_of_blanks(values: Floats) -> None:
    blank = np.count_nonzero(np.isnan(values).any(axis=1))
    if blank:
        warn(
            f"{blank:,} of {len(values):,} rows are NaN: they have a missing value, "
            "or lie outside the data or where it is too sparse."
        )


@dataclass(frozen=True, repr=False, eq=False)
class CateResult(CurveResult):
    _averages: tuple[float, ...]
    _sizes: tuple[int, ...] | None = None
    _arm_sizes: Ints | None = None

    @property
    def _report(self) -> CateReport:
        return CateReport(
            self._record,
            self._table,
            self._curves,
            self._flat,
            self._averages,
            self._sizes,
            self._arm_sizes,
        )


def cate_result(estimates: CateEstimates, call: Call) -> CateResult:
    return CateResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.banded.tidy,
        _curves=estimates.banded.curves,
        _flat=estimates.banded.flatness,
        _averages=estimates.averages,
        _sizes=estimates.sizes,
        _arm_sizes=estimates.arm_sizes,
        _inference=estimates.inference,
        _known_typical=estimates.banded.typical,
    )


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
    _slope: AverageSlope | None = None

    def support(self) -> pd.DataFrame:
        """Return the effective number of rows, after weighting, in the window at each dose."""
        self._diagnostics()
        return self._table[self._curves.domain.columns].assign(effective_size=self._sizes)

    @property
    def _report(self) -> DoseReport:
        return DoseReport(
            self._record, self._table, self._curves, self._flat, self._sizes, self._slope
        )

    def _plot_overlap(self, ax: "Axes | None") -> "Figure":
        self._diagnostics()
        return self._report.plot_support(ax)


def dose_result(estimates: DoseEstimates, call: Call) -> DoseResult:
    return DoseResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.banded.tidy,
        _curves=estimates.banded.curves,
        _flat=estimates.banded.flatness,
        _sizes=estimates.support,
        _slope=estimates.slope,
        _inference=estimates.inference,
        _known_typical=estimates.banded.typical,
    )
