"""The result of `pool`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._types import Floats
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.report import pooled
from pycausal.report.estimates import Cell, cells_of
from pycausal.report.record import Body
from pycausal.results.base import Plot, Result
from pycausal.results.curves import CurveResult
from pycausal.results.mean import MeanResult
from pycausal.targets.pooling import Imputed, rubin


@dataclass(frozen=True, repr=False, eq=False)
class PooledResult(Result):
    """Fits to multiply imputed data, combined by Rubin's rules.

    `tidy()` adds each row's `df`, and `missing_information`: the share of its variance that lies
    between the imputations. `balance()` is the mean of the fits' own.
    """

    _fits: tuple[Result, ...]

    def means(self) -> pd.DataFrame:
        """Return each arm's pooled mean, if the fits are of means."""
        fits = [each._imputed_means() for each in self._fits if isinstance(each, MeanResult)]
        if not fits:
            raise PycausalError(f"{self.method} has no means of arms. See tidy().")
        table = rubin(fits, self._record.level, is_ratio=False, rows=self.nobs)
        is_risk = np.isin(self._fits[0]._cohort("means()").outcome, (0, 1)).all()
        return _within(table, 0, 1) if is_risk else table

    def contrast(self, a: Any, b: Any) -> pd.DataFrame:
        """Return the pooled contrast of two arms, or of a curve at `a` and at `b`."""
        fits = [each for each in self._fits if isinstance(each, MeanResult | CurveResult)]
        if not fits:
            raise PycausalError("Quantiles are compared with the reference arm. See tidy().")
        level, shown = self._record.level, fits[0].tidy()
        parts = []
        for each in fits:
            table = each.contrast(a, b)
            parts.append(Imputed(table, level, np.full(len(table), each._imputed(shown).df.min())))
        return rubin(parts, level, fits[0]._is_ratio, self.nobs)

    def balance(self, data: object = None, variables: object = None) -> pd.DataFrame:
        """Return the mean of the fits' balance tables."""
        if data is not None or variables is not None:
            raise PycausalError(
                "Each imputation has its own data. Pass them to one fit's balance()."
            )
        tables = [each.balance() for each in self._fits]
        mean = pd.concat(tables).groupby(["term", "covariate"], sort=False, as_index=False).mean()
        mean.attrs = tables[0].attrs
        return mean

    def _at_level(self, level: float) -> pd.DataFrame:
        return pooled_table(self._fits, level)

    def _smallest_p_values(self) -> Floats:
        return self._fits[0]._smallest_p_values()

    def _lacks(self, member: str) -> PycausalError:
        return PycausalError(f"Pooled fits have no one {member}. Take it from one of the fits.")

    def _diagnostics(self) -> Diagnostics:
        raise self._lacks("set of weights")

    @property
    def _quantity(self) -> str:
        return self._fits[0]._quantity

    def _body(self) -> Body:
        title = self._fits[0]._body().title
        return pooled.body(self._record, title, self._table, self._quantity)

    def _cells(self) -> dict[str, Cell]:
        return cells_of(self._body().tables[0])

    def _plots(self) -> dict[str, Plot]:
        kind, plot = next(iter(replace(self._fits[0], _table=self._table)._plots().items()))
        return {kind: plot}


def pooled_table(fits: tuple[Result, ...], level: float) -> pd.DataFrame:
    first = fits[0]
    shown = first.tidy()
    parts: list[Imputed] = [each._imputed(shown) for each in fits]
    table = rubin(parts, level, first._is_ratio, first.nobs)
    return _within(table, *first._possible)


def _within(table: pd.DataFrame, low: float, high: float) -> pd.DataFrame:
    limits = [name for name in table if name.endswith(("_low", "_high"))]
    return table.assign(**{name: np.clip(table[name], low, high) for name in limits})
