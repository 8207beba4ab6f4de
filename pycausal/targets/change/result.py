"""The result of a `*_changepoint` method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pycausal._errors import PycausalError
from pycausal.report import curve_plots
from pycausal.report.numbers import formatter, plural, significant
from pycausal.report.summary import Table
from pycausal.study.sample import Sample
from pycausal.targets import common
from pycausal.targets.change.stream import Stream
from pycausal.targets.result import Record, Result

_MOST_LISTED = 20
_ALARM_COLUMNS = ["time", "change_time", "direction", "scope"]


def _when(time: Any) -> str:
    is_day = isinstance(time, pd.Timestamp) and time == time.normalize()
    return time.strftime("%Y-%m-%d") if is_day else str(time)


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
    _baseline: tuple[Any, ...]
    _time: str
    _arl: float | None

    @property
    def alarm(self) -> Any:
        """The time of the first alarm, or None."""
        return self._alarms["time"].tolist()[0] if len(self._alarms) else None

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

    def _report(self) -> tuple[str, Sequence[Table], Sequence[str]]:
        record, table, tables = self._record, self._table, []
        remarks = [f"No alarm in {plural(len(table), 'monitored period')}."]
        if len(self._alarms):
            statistics = table["statistic"][table["alarm"]]
            write = formatter(statistics)
            rows = [
                [
                    _when(alarm.time),
                    write(statistic),
                    _when(alarm.change_time),
                    alarm.direction,
                    alarm.scope,
                ]
                for alarm, statistic in zip(
                    self._alarms.iloc[:, :4].itertuples(), statistics, strict=True
                )
            ]
            tables = [
                Table(["alarm", "statistic", "began", "effect", "clearest"], rows[-_MOST_LISTED:])
            ]
            listed = f" The last {_MOST_LISTED} are listed." if len(rows) > _MOST_LISTED else ""
            remarks = [
                f"{plural(len(rows), 'alarm')} in {plural(len(table), 'monitored period')}.{listed}"
            ]
        if self._arl is None:
            remarks.append("The threshold was given, so the rate of false alarms is not known.")
        else:
            remarks.append(
                f"With no change, expect a false alarm about once in {self._arl:g} periods: "
                f"{significant(len(table) / self._arl, 2)} in this many."
            )
        return f"Changes in the effect of {record.arms.name} on {record.outcome}", tables, remarks

    def _compared(self) -> dict[str, tuple[str, str]]:
        first = "none" if self.alarm is None else _when(self.alarm)
        return {"First alarm": (first, ""), "Alarms": (str(len(self._alarms)), "")}

    def _plots(self) -> dict[str, Callable[[Any], Any]]:
        title = f"Change in the effect of {self._record.arms.name} on {self._record.outcome}"
        return {
            "statistic": lambda ax: curve_plots.monitoring(
                ax, self._table, self._baseline, self._time, title
            )
        }


def change_result(stream: Stream) -> ChangeResult:
    reader, options, times = stream.reader, stream.reader.options, stream.times
    names = [f"{name}_" if name in _ALARM_COLUMNS else name for name in reader.kept["covariates"]]
    rows = [
        [
            times[alarm["period"]],
            times[alarm["began"]],
            alarm["direction"],
            alarm["scope"],
            *alarm["where"],
        ]
        for alarm in stream.alarms
    ]
    span = f"{_when(times[0])} to {_when(times[stream.baseline - 1])}"
    periods = f"{stream.baseline:,} in the baseline ({span}); {len(stream.statistics):,} monitored"
    arl = None if options.threshold is not None else options.arl
    signs = f"random signs per {options.unit}" if options.unit else "random signs"
    how = "given" if arl is None else f"from baseline replays with {signs}, seed {options.entropy}"
    assumed = "" if options.adjustment == "dr" else ", periods no smaller than the baseline's"
    term = reader.arms.term(reader.arms.others[0])
    facts = [
        ("Periods", periods),
        *stream.facts,
        ("Threshold", f"{significant(stream.threshold)}, {how}"),
        ("Estimand", f"when the mean effect, {term}, changes for some covariate values"),
        ("Assumes", f"no change in the baseline{assumed}, {common.assumptions(options)[1]}"),
    ]
    sample = Sample(
        pd.RangeIndex(sum(stream.counts)), pd.Index(stream.dropped), dict(stream.missing)
    )
    widths = tuple(stream.detector.bandwidth.tolist())
    bandwidth = widths[0] if len(set(widths)) == 1 else widths or None
    described = (sample, stream.outcome, reader.arms, options.adjustment, options.level, facts)
    return ChangeResult(
        Record(*described, None, tuple(stream.counts), bandwidth),
        stream.table(len(stream.statistics)),
        pd.DataFrame(rows, columns=[*_ALARM_COLUMNS, *names]),
        tuple(times[: stream.baseline]),
        options.time,
        arl,
    )
