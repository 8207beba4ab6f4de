"""What every result has."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._version import __version__
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.report import weights
from pycausal.report.estimates import Cell
from pycausal.report.record import Body, Record, models_table, smd_denominator, summarise
from pycausal.report.summary import Summary

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

Plot: TypeAlias = Callable[["Axes | None"], "Figure"]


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
        if isinstance(bandwidth, dict):
            return dict(bandwidth)
        return bandwidth

    @property
    def weights(self) -> pd.Series | None:
        """Each row's weight, times its sampling weight, or None for a method with no weights."""
        diagnostics = self._record.diagnostics
        if diagnostics is None:
            return None
        return pd.Series(diagnostics.after.copy(), self._record.sample.index, name="weight")

    @property
    def propensity(self) -> pd.DataFrame | None:
        """The propensities after clipping, a column per arm; for a dose, its densities."""
        diagnostics = self._record.diagnostics
        if diagnostics is None or diagnostics.propensity is None:
            return None
        columns = list(diagnostics.arms.labels) or ["density"]
        return pd.DataFrame(diagnostics.propensity.copy(), self._record.sample.index, columns)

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
        diagnostics = self._diagnostics()
        table = diagnostics.table()
        if diagnostics.arms:
            table.attrs["smd_denominator"] = smd_denominator(diagnostics)
        return table

    def models(self) -> pd.DataFrame:
        """Return the working models: a row per `model`, `arm` and `term`, with its `estimate`.

        A regression has its coefficients, in the terms' own units. A cross-fitted learner has its
        mean squared error on held-out rows, beside that of a regression on the same folds. The
        table is empty if there is nothing of either kind, and with `site=`.
        """
        if self._record.models is None:
            raise PycausalError("This result was stored without its models. Fit it again.")
        return models_table(self._record.models)

    def summary(self) -> Summary:
        """Return the report."""
        return summarise(self._record, self._body())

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
        kinds = self._plots()
        kinds["balance"] = self._plot_balance
        kinds["overlap"] = self._plot_overlap
        kinds["weights"] = self._plot_weights
        if kind is None:
            kind = next(iter(kinds))
        return kinds[check_choice("kind", kind, list(kinds))](ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().to_html()

    @abstractmethod
    def _body(self) -> Body:
        """The target's own part of the report."""

    @abstractmethod
    def _plots(self) -> dict[str, Plot]:
        """The target's own plots, the main one first."""

    @abstractmethod
    def _cells(self) -> dict[str, Cell]:
        """This fit's column of a side-by-side table, by the rows' labels."""

    def _diagnostics(self) -> Diagnostics:
        if self._record.diagnostics is None:
            raise PycausalError(
                f"{self.method} has no weights to diagnose. The ipw_*, cb_* and dr_* methods for "
                "means, distances, curves and doses have them."
            )
        return self._record.diagnostics

    def _plot_balance(self, ax: "Axes | None") -> "Figure":
        return weights.plot_balance(self._diagnostics(), ax)

    def _plot_overlap(self, ax: "Axes | None") -> "Figure":
        diagnostics = self._diagnostics()
        if diagnostics.propensity is None:
            raise PycausalError(f'{self.method} has no propensities here. Try plot("weights").')
        return weights.plot_overlap(diagnostics, diagnostics.propensity, ax)

    def _plot_weights(self, ax: "Axes | None") -> "Figure":
        return weights.plot_weights(self._diagnostics(), ax)
