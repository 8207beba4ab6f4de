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
    """The result of a `*_changepoint` method. Its plot kinds are "effects" and "statistic".

    `tidy()` has a row per monitored period: `time, statistic, threshold, alarm`. The statistic is
    0 while there is nothing to compare, as just after an alarm. Unless it was given, the
    threshold follows the periods' size and noise.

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
    _effects: pd.DataFrame | None = None

    @property
    def alarm(self) -> Any:
        """The time of the first alarm, or None."""
        return next(iter(self._alarms["time"].tolist()), None)

    @property
    def alarms(self) -> pd.DataFrame:
        """A row per alarm: `time`, `change_time`, `direction`, `scope`, covariate values and sizes.

        `change_time` is the likeliest first period of the new effect. The covariates' columns say
        where the change is clearest, and `scope` says in words which of them matter.

        `change`, `change_low` and `change_high` give the change in the mean effect over all rows.
        They come from the periods that raised the alarm, and so overstate a change that was hard to
        find. `later_change`, `later_low` and `later_high` come from the periods after it.
        """
        return self._alarms.copy()

    def effects(self) -> pd.DataFrame:
        """Return each period's mean effect with its 95% interval, the baseline's too.

        It is NaN for a period with fewer than two rows, or clusters, of an arm.
        """
        if self._effects is None:
            raise PycausalError("This result was stored without its effects. Fit it again.")
        return self._effects.copy()

    def confint(self, level: float | None = None) -> pd.DataFrame:
        """Raise an error: a detector's statistic has a threshold, and no interval."""
        raise PycausalError("A change statistic has no interval. See effects() and alarms.")

    def _lacks(self, member: str) -> PycausalError:
        if member == "models()":
            return super()._lacks(member)
        return PycausalError(f"A change statistic has no {member}. See effects() and alarms.")

    def _body(self) -> Body:
        return changes.body(self._record, self._table, self._alarms, self._arl)

    def _cells(self) -> dict[str, Cell]:
        first = "none" if self.alarm is None else when(self.alarm)
        return {"First alarm": Cell(first), "Alarms": Cell(str(len(self._alarms)))}

    def _plots(self) -> dict[str, Plot]:
        plot = partial(
            changes.plot_statistic, self._record, self._table, self._baseline, self._time
        )
        if self._effects is None:
            return {"statistic": plot}
        parts = (self._record, self._table, self._effects, self._baseline, self._time)
        return {"effects": partial(changes.plot_effects, *parts), "statistic": plot}


def change_result(estimates: ChangeEstimates, call: Call) -> ChangeResult:
    return ChangeResult(
        _record=Record.of(estimates.account, call),
        _table=estimates.tidy,
        _alarms=changes.alarm_table(estimates),
        _baseline=tuple(estimates.times[: estimates.baseline]),
        _time=estimates.time_name,
        _arl=estimates.arl,
        _effects=estimates.effects,
    )
