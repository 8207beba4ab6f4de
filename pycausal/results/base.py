"""What every result has."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from pycausal import _hints
from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._options import InferenceOptions
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal._version import __version__
from pycausal.balancing.cohort import Cohort, outside_variables
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.profile import profile
from pycausal.inference import multiplicity
from pycausal.report import weights
from pycausal.report.canvas import retitled
from pycausal.report.estimates import Cell
from pycausal.report.record import Body, Record, models_table, smd_denominator, summarise
from pycausal.report.summary import Summary
from pycausal.report.table_one import table_one
from pycausal.study.variables import Variable, columns_of
from pycausal.targets.pooling import Imputed

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

Plot: TypeAlias = Callable[["Axes | None"], "Figure"]
_LEVEL = InferenceOptions.declared()["level"]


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
        return self._record.sample.size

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
        sample = self._record.sample
        values = sample.for_everyone(diagnostics.after, otherwise=0.0)
        return pd.Series(values, sample.whole_index, name="weight")

    @property
    def propensity(self) -> pd.DataFrame | None:
        """The propensities after clipping, a column per arm; for a dose, its densities."""
        diagnostics = self._record.diagnostics
        if diagnostics is None or diagnostics.propensity is None:
            return None
        columns = list(diagnostics.arms.labels) or ["density"]
        sample = self._record.sample
        values = sample.for_everyone(diagnostics.propensity, otherwise=np.nan)
        return pd.DataFrame(values, sample.whole_index, columns)

    def tidy(self, level: float | None = None, adjust: str | None = None) -> pd.DataFrame:
        """Return the estimates as a data frame.

        Parameters
        ----------
        level : float, optional
            Of the intervals, if it is not the fit's own.
        adjust : {"max-t", "holm"}, optional
            Make the intervals and p-values hold for all the rows at once. "max-t" uses the rows'
            correlation. "holm" gives Holm's p-values, with Bonferroni's intervals.
        """
        if level is None or level == self._record.level:
            level, table = self._record.level, self._table.copy()
        else:
            _LEVEL.checked("level", level)
            with self._running():
                table = self._at_level(level)
        if adjust is None:
            return table
        check_choice("adjust", adjust, ("max-t", "holm"))
        if "p_value" not in table:
            raise self._lacks("interval")
        p_values = table["p_value"].to_numpy(dtype=float)
        with self._running():
            if adjust == "holm":
                adjusted = multiplicity.holm(p_values, level)
            else:
                adjusted = multiplicity.single_step(p_values, level, self._smallest_p_values())
        joint = self.tidy(level=adjusted.level)
        limits = {name: joint[name] for name in ("conf_low", "conf_high")}
        return table.assign(**limits, p_value=adjusted.p_values)

    def confint(self, level: float | None = None) -> pd.DataFrame:
        """Return `conf_low` and `conf_high`, indexed by what identifies a row of `tidy()`."""
        keys = list(self._table.columns[: self._table.columns.get_loc("estimate")])
        return self.tidy(level).set_index(keys)[["conf_low", "conf_high"]]

    def balance(
        self, data: Any = None, variables: str | Sequence[str] | None = None
    ) -> pd.DataFrame:
        """Return a row per contrast and covariate, with each measure before and after weighting.

        For arms the measures are `smd`, `variance_ratio`, `ks`, the arm's `mean` and the
        `reference_mean`. `attrs["smd_denominator"]` states the standardised difference's
        denominator. For a dose the measure is `correlation`.

        Parameters
        ----------
        data : DataFrame, optional
            The frame that was fitted, if `variables` are not in the model.
        variables : list of str, optional
            Columns to show after the model's. "C(name)" shows a numeric one as a factor.
        """
        diagnostics = self._diagnostics()
        more = self._named_variables(diagnostics, data, variables)
        if more:
            diagnostics = diagnostics.of_columns(diagnostics.covariates | columns_of(more))
        table = diagnostics.table()
        if diagnostics.arms:
            table.attrs["smd_denominator"] = smd_denominator(diagnostics)
        return table

    def table_one(self, data: Any = None, variables: str | Sequence[str] | None = None) -> Summary:
        """Return a journal's first table: each arm's size and covariates, and both after weighting.

        It has the model's covariates and, as in `balance`, any `variables` of `data`. With no
        `data`, `variables` picks among the model's. A dose's rows are shown in thirds.
        """
        record, shown = self._record, self._variables()
        diagnostics = record.diagnostics
        if diagnostics is None:
            diagnostics = Diagnostics.with_no_weights(self._cohort("table_one()"), record.arms)
        named = self._named_variables(diagnostics, data, variables)
        if variables is not None and data is None:
            shown = []
        by_name = {variable.name: variable for variable in (*shown, *named)}
        return table_one(record, profile(diagnostics, list(by_name.values())))

    def models(self) -> pd.DataFrame:
        """Return the working models: a row per `model`, `arm` and `term`, with its `estimate`.

        A regression has its coefficients, in the terms' own units. A cross-fitted learner has its
        mean squared error on held-out rows, beside that of a regression on the same folds. The
        table is empty if there is nothing of either kind, and with `site=`.
        """
        if self._record.models is None:
            raise self._lacks("models()")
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

    def plot(
        self, kind: str | None = None, ax: "Axes | None" = None, *, title: str | None = None
    ) -> "Figure":
        """Draw the main plot, or another `kind`, and return the figure without showing it.

        Results with weights also have the kinds "balance", "overlap" and "weights". A `title`
        replaces the plot's own.
        """
        self._record.check_covariates()
        kinds = self._plots()
        kinds["balance"] = self._plot_balance
        kinds["overlap"] = self._plot_overlap
        kinds["weights"] = self._plot_weights
        if kind is None:
            kind = next(iter(kinds))
        return retitled(kinds[check_choice("kind", kind, list(kinds))](ax), ax, title)

    if not TYPE_CHECKING:  # or else a type checker would accept any name

        def __getattr__(self, name: str) -> NoReturn:
            hint = f" {_hints.MEMBERS[name]}" if name in _hints.MEMBERS else ""
            raise AttributeError(f"A {type(self).__name__} has no {name!r}.{hint}")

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

    def _at_level(self, level: float) -> pd.DataFrame:
        """The tidy rows at another level."""
        raise self._lacks("interval")

    def _smallest_p_values(self) -> Floats:
        """Draws of the least p-value among the tidy rows, were every null true."""
        raise self._lacks("interval")

    def _imputed(self, first: pd.DataFrame) -> Imputed:
        """What is pooled of this fit, in the tidy rows of the `first` imputation's."""
        raise self._lacks("estimate to pool")

    @property
    def _quantity(self) -> str:
        """What an estimate is, in a word or two."""
        return "difference"

    @property
    def _is_ratio(self) -> bool:
        return self._quantity.endswith("ratio")

    @property
    def _possible(self) -> tuple[float, float]:
        return (0.0, 1.0) if self._quantity == "probability" else (-np.inf, np.inf)

    def _lacks(self, member: str) -> PycausalError:
        return PycausalError(f"This result was stored without what {member} needs. Fit it again.")

    def _running(self) -> AbstractContextManager[object]:
        """The context for any new computation from what the fit kept."""
        self._record.check_covariates()
        return running()

    def _cohort(self, member: str) -> Cohort:
        if self._record.cohort is None:
            raise self._lacks(member)
        return self._record.cohort

    def _named_variables(
        self, diagnostics: Diagnostics, data: object, names: str | Sequence[str] | None
    ) -> list[Variable]:
        treatment = Variable(diagnostics.arms.name, diagnostics.treatment)
        return outside_variables(self._record.sample, data, names, self._variables(), treatment)

    def _variables(self) -> list[Variable]:
        """A result of 0.1.0 has only the terms."""
        self._record.check_covariates()
        cohort, diagnostics = self._record.cohort, self._record.diagnostics
        if cohort is not None:
            return list(cohort.variables.each)
        terms = {} if diagnostics is None else diagnostics.covariates
        return [Variable(name, np.asarray(values)) for name, values in terms.items()]

    def _diagnostics(self) -> Diagnostics:
        if self._record.diagnostics is None:
            raise PycausalError(
                f"{self.method} has no weights to diagnose. The ipw_*, cb_* and dr_* methods for "
                "means, distances, curves and doses have them."
            )
        return self._record.diagnostics

    def _plot_balance(self, ax: "Axes | None") -> "Figure":
        diagnostics = self._diagnostics().of_variables(self._variables())
        return weights.plot_balance(diagnostics, ax)

    def _plot_overlap(self, ax: "Axes | None") -> "Figure":
        diagnostics = self._diagnostics()
        if diagnostics.propensity is None:
            raise PycausalError(f'{self.method} has no propensities here. Try plot("weights").')
        return weights.plot_overlap(diagnostics, diagnostics.propensity, ax)

    def _plot_weights(self, ax: "Axes | None") -> "Figure":
        return weights.plot_weights(self._diagnostics(), ax)
