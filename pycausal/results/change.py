"""The result of a `*_changepoint` method."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from pycausal._errors import PycausalError
from pycausal._types import Label
from pycausal.report import changes
from pycausal.report.estimates import Cell
from pycausal.report.facts import when
from pycausal.report.record import Body, Call, Record
from pycausal.results.base import Plot, Result
from pycausal.targets.change.analysis import ChangeEstimates


@dataclass(frozen=True, repr=False, eq=False)
class ChangeResult(Result):
    """The result of a `*_changepoint` method. Its plot kind is "statistic".

    `tidy()` has a row per monitored period: `time, statistic, threshold, alarm`. The statistic is
    0 while there is nothing to compare, as just after an alarm.

    Examples
    --------
    >>> from pycausal import datasets, fit
    >>> data, formula, _ = datasets.simulate("changepoint_scenario3", 40)
    >>> result = fit(formula, data, method="dr_changepoint", time="time", baseline=45)
    >>> result.alarm, result.alarms["direction"][0]
    (51, 'increase')
    """

    _alarms: pd.DataFrame
    _baseline: tuple[Label, ...]
    _time: str
    _arl: float | None

    @property
    def alarm(self) -> Any:
        """The time of the first alarm, or None."""
        return next(iter(self._alarms["time"].tolist()), None)

    @property
    def alarms(self) -> pd.DataFrame:
        """A row per alarm: `time`, `change_time`, `direction`, `scope`, and covariate values.

        `change_time` is the likeliest first period of the new effect. The covariates' columns say
        where the change is clearest, and `scope` says in words which of them matter.
        """
        return self._alarms.copy()

    def confint(self) -> pd.DataFrame:
        """Raise an error: a detector's statistic has a threshold, and no interval."""
        raise PycausalError("A change statistic has no interval. See tidy() and alarms.")

    def _body(self) -> Body:
        return changes.body(self._record, self._table, self._alarms, self._arl)

    def _cells(self) -> dict[str, Cell]:
        first = "none" if self.alarm is None else when(self.alarm)
        return {"First alarm": Cell(first), "Alarms": Cell(str(len(self._alarms)))}

    def _plots(self) -> dict[str, Plot]:
        plot = partial(
            changes.plot_statistic, self._record, self._table, self._baseline, self._time
        )
        return {"statistic": plot}


def change_result(estimates: ChangeEstimates, call: Call) -> ChangeResult:
    return ChangeResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.tidy,
        _alarms=changes.alarm_table(estimates),
        _baseline=tuple(estimates.times[: estimates.baseline]),
        _time=estimates.time_name,
        _arl=estimates.arl,
    )
