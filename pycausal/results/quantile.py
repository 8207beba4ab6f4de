"""The result of a `*_quantile` method."""

from dataclasses import dataclass

import pandas as pd

from pycausal._errors import PycausalError
from pycausal.report.estimates import Cell
from pycausal.report.quantiles import QuantileReport
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot, Result
from pycausal.targets.quantile.analysis import QuantileEstimates


@dataclass(frozen=True, repr=False, eq=False)
class QuantileResult(Result):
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
    )
