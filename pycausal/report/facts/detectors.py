"""Detectors, in words."""

import pandas as pd

from pycausal._numbers import plural, significant
from pycausal._types import Label
from pycausal.report.facts.line import Line, word
from pycausal.targets.change.analysis import (
    ChangeAssumption,
    ChangeEstimand,
    PeriodsSeen,
    ThresholdUsed,
)
from pycausal.targets.change.baseline import DetectorUsed

_MOST_WIDTHS = 6


def when(time: Label) -> str:
    """A period's label. A date at midnight is shown without its time."""
    if isinstance(time, pd.Timestamp) and time == time.normalize():
        return str(time.strftime("%Y-%m-%d"))
    return str(time)


@word.register
def _(fact: PeriodsSeen) -> Line:
    span = f"{when(fact.baseline[0])} to {when(fact.baseline[-1])}"
    text = f"{len(fact.baseline):,} in the baseline ({span}); {fact.monitored:,} monitored"
    return Line("Periods", text)


@word.register
def _(fact: DetectorUsed) -> Line:
    if fact.window is not None:
        text = f"largest gap in the effect between two windows of {plural(fact.window, 'period')}"
    else:
        text = "last 1, 2, 4, 8 and 16 periods against all earlier ones, overall"
    if fact.anchors:
        text += f" and near {fact.anchors} covariate values"
    widths = list(dict.fromkeys(map(significant, fact.bandwidth)))
    if len(widths) > _MOST_WIDTHS:
        widths[_MOST_WIDTHS:] = ["..."]
    if widths:
        text += f"; {fact.kernel}, bandwidth {', '.join(widths)}"
    return Line("Detector", text)


@word.register
def _(fact: ThresholdUsed) -> Line:
    values = " to ".join(dict.fromkeys(map(significant, (fact.low, fact.high))))
    if fact.seed is None:
        return Line("Threshold", f"{values}, given")
    source = "baseline replays with random signs"
    if fact.permutes:
        source = "each period's own permutations"
    if fact.unit is not None:
        source += f" per {fact.unit}"
    return Line("Threshold", f"{values}, from {source}, seed {fact.seed}")


@word.register
def _(fact: ChangeEstimand) -> Line:
    return Line("Estimand", f"when the mean effect, {fact.term}, changes for some covariate values")


@word.register
def _(fact: ChangeAssumption) -> Line:
    parts = ["no change in the baseline"]
    if fact.need_steady_periods:
        parts.append("periods no smaller than the baseline's")
    return Line("Assumes", ", ".join([*parts, word(fact.models).text]))
