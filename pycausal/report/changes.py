"""The report and plot of a change detector."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pycausal._numbers import formatter, plural, significant
from pycausal._types import Label
from pycausal.report import canvas, change_plots
from pycausal.report.facts import when
from pycausal.report.record import Body, Record
from pycausal.report.summary import Table
from pycausal.targets.change.analysis import ChangeEstimates
from pycausal.targets.change.stream import Alarm

if TYPE_CHECKING:
    from pycausal.report.canvas import Axes, Figure

_MOST_LISTED = 20
_ALARM_COLUMNS = ["time", "change_time", "direction", "scope"]
_SELECTED = (
    "A change that takes several periods to find is overstated by those that raised its alarm, "
    "by a fifth to a half if it is small. The estimate from later periods is free of that. "
    "Brackets hold 95% intervals."
)


def direction_of(alarm: Alarm) -> str:
    return "increase" if alarm.increase else "decrease"


def scope_of(alarm: Alarm) -> str:
    if isinstance(alarm.scope, str):
        return alarm.scope
    if not alarm.scope:
        return "overall"
    place = ", ".join(f"{name} = {significant(value)}" for name, value in alarm.scope.items())
    return f"near {place}"


def alarm_table(estimates: ChangeEstimates) -> pd.DataFrame:
    times = estimates.times
    rows = [
        [
            times[alarm.period],
            times[alarm.began],
            direction_of(alarm),
            scope_of(alarm),
            *alarm.where,
        ]
        for alarm in estimates.alarms
    ]
    taken = [*_ALARM_COLUMNS, *estimates.sizes]
    names = [f"{name}_" if name in taken else name for name in estimates.covariates]
    return pd.DataFrame(rows, columns=[*_ALARM_COLUMNS, *names]).join(estimates.sizes)


def body(record: Record, tidy: pd.DataFrame, alarms: pd.DataFrame, arl: float | None) -> Body:
    monitored = plural(len(tidy), "monitored period")
    tables, finding = [], f"No alarm in {monitored}."
    if len(alarms):
        tables.append(_latest_alarms(tidy, alarms))
        finding = f"{plural(len(alarms), 'alarm')} in {monitored}."
    if len(alarms) > _MOST_LISTED:
        finding += f" The last {_MOST_LISTED} are listed."
    if arl is None:
        promise = "The threshold was given, so the rate of false alarms is not known."
    else:
        promise = (
            f"With no change, expect a false alarm about once in {arl:g} periods: "
            f"{significant(len(tidy) / arl, 2)} in this many."
        )
    title = f"Changes in the effect of {record.arms.name} on {record.outcome}"
    remarks = [finding, promise]
    if "later_change" in alarms and alarms["change"].notna().any():
        tables.append(_latest_sizes(alarms))
        remarks.append(_SELECTED)
    return Body(title, tables, remarks)


def _latest_sizes(alarms: pd.DataFrame) -> Table:
    write = formatter(((alarms["change_high"] - alarms["change_low"]) / 4).dropna())

    def cell(change: float, low: float, high: float) -> str:
        return "" if pd.isna(change) else f"{write(change)} [{write(low)}, {write(high)}]"

    rows = [
        [
            when(alarm.time),
            cell(alarm.change, alarm.change_low, alarm.change_high),
            cell(alarm.later_change, alarm.later_low, alarm.later_high),
        ]
        for alarm in alarms.tail(_MOST_LISTED).itertuples()
    ]
    return Table(["alarm", "change in the mean effect", "from later periods"], rows)


def _latest_alarms(tidy: pd.DataFrame, alarms: pd.DataFrame) -> Table:
    statistics = tidy["statistic"][tidy["alarm"]]
    write = formatter(statistics)
    rows = [
        [when(alarm.time), write(statistic), when(alarm.change_time), alarm.direction, alarm.scope]
        for alarm, statistic in zip(alarms[_ALARM_COLUMNS].itertuples(), statistics, strict=True)
    ]
    return Table(["alarm", "statistic", "began", "effect", "clearest"], rows[-_MOST_LISTED:])


def plot_statistic(
    record: Record, tidy: pd.DataFrame, baseline: Sequence[Label], time: str, ax: "Axes | None"
) -> "Figure":
    title = f"Change in the effect of {record.arms.name} on {record.outcome}"
    return change_plots.monitoring(ax, tidy, baseline, time, title)


def plot_effects(
    record: Record,
    tidy: pd.DataFrame,
    effects: pd.DataFrame,
    baseline: Sequence[Label],
    time: str,
    ax: "Axes | None",
) -> "Figure":
    above, below = canvas.panels(ax, 2, stacked=True)
    title = f"Effect of {record.arms.name} on {record.outcome} in each period"
    change_plots.effects(above, effects, tidy, len(baseline), time, title)
    figure = change_plots.monitoring(below, tidy, baseline, time, title="")
    above.set_xlim(below.get_xlim())
    return figure
