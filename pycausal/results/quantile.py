"""The result of a `*_quantile` method."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._types import Floats
from pycausal.inference.multiplicity import smallest_p_values
from pycausal.report.estimates import Cell
from pycausal.report.quantiles import QuantileReport
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot
from pycausal.results.sensitivity import BoundedResult
from pycausal.targets.pooling import Imputed
from pycausal.targets.quantile.analysis import QuantileEstimates
from pycausal.targets.quantile.intervals import Comparisons
from pycausal.targets.quantile.tables import effects_table
from pycausal.targets.sensitivity.analysis import Bounded
from pycausal.targets.sensitivity.quantiles import bounded_quantiles
from pycausal.targets.sensitivity.scales import Scales


@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(BoundedResult):
    """The result of a `*_quantile` method.

    `tidy()` has a row for each contrast and `probability`. Its `band_low` and `band_high` hold at
    all of a contrast's probabilities at once. The plot kinds are "effects" and "cdf".

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> data = datasets.load("nhefs")
    >>> result = fit("wt82_71 ~ qsmk", data, method="rct_quantile", quantiles=[0.1, 0.9])
    >>> result.tidy()["estimate"].round(1).tolist()
    [1.1, 5.8]
    """

    _quantiles: pd.DataFrame
    _cdf: pd.DataFrame
    _mean_effects: tuple[float, ...]
    _flat: pd.DataFrame | None
    _dominance: pd.DataFrame
    _joint: pd.DataFrame
    _comparisons: Comparisons

    def quantiles(self) -> pd.DataFrame:
        """Return each arm's quantiles, with pointwise intervals and a uniform band."""
        return self._quantiles.copy()

    def cdf(self) -> pd.DataFrame:
        """Return each arm's distribution function, with pointwise intervals and a uniform band.

        It is given at every value of the outcome if there are at most 100, and else at about 100.
        """
        return self._cdf.copy()

    def test_flat(self) -> pd.DataFrame:
        """Test that each effect is a mere shift: the same at all the probabilities."""
        if self._flat is None:
            raise PycausalError("An effect at one quantile is always flat. Give more quantiles=.")
        return self._flat.copy()

    def test_dominance(self) -> pd.DataFrame:
        """Test that each effect is nowhere negative. A small p-value says that somewhere it is.

        To ask whether it is nowhere positive, fit with the other arm as the `reference`.
        """
        return self._dominance.copy()

    def test_joint(self) -> pd.DataFrame:
        """Test that no two arms differ at any of the probabilities."""
        return self._joint.copy()

    def _at_level(self, level: float) -> pd.DataFrame:
        arms, comparisons = self._record.arms, replace(self._comparisons, level=level)
        return effects_table(
            {arms.term(arm): comparisons.effects(arm, arms.reference) for arm in arms.others}
        )

    def _smallest_p_values(self) -> Floats:
        arms = self._record.arms
        return smallest_p_values(self._comparisons.covariance(arms.others, arms.reference))

    def _imputed(self, first: pd.DataFrame) -> Imputed:
        if not self._table["probability"].equals(first["probability"]):
            raise PycausalError("The fits differ in their quantiles=, so they cannot be pooled.")
        arms, df = self._record.arms, self._comparisons.df
        by_row = np.repeat(df[arms.others, arms.reference], len(first) // len(arms.others))
        return Imputed(self._table, self._record.level, by_row)

    def _bounded(self, scales: Scales) -> list[Bounded]:
        return bounded_quantiles(scales, self._comparisons)

    @property
    def _report(self) -> QuantileReport:
        return QuantileReport(self._record, self._table, self._cdf, self._mean_effects, self._flat)

    def _body(self) -> Body:
        return self._report.body()

    def _cells(self) -> dict[str, Cell]:
        return self._report.cells()

    def _plots(self) -> dict[str, Plot]:
        return {"effects": self._report.plot_effects, "cdf": self._report.plot_cdf}


def quantile_result(estimates: QuantileEstimates, call: Call) -> QuantileResult:
    return QuantileResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.tidy,
        _quantiles=estimates.quantiles,
        _cdf=estimates.cdf,
        _mean_effects=estimates.mean_effects,
        _flat=estimates.flat,
        _dominance=estimates.dominance,
        _joint=estimates.joint,
        _comparisons=estimates.comparisons,
    )
