"""A stream's findings so far."""

from dataclasses import dataclass

import pandas as pd

from pycausal._options import InferenceOptions
from pycausal._types import Fact, Label
from pycausal.adjustments.base import Assumption
from pycausal.targets.change.baseline import Watch
from pycausal.targets.change.effects import change_between, effect_table
from pycausal.targets.change.stream import Alarm, Stream
from pycausal.targets.change.windows import WindowDetector
from pycausal.targets.facts import Account, Bandwidth

SIZE_COLUMNS = ["change", "change_low", "change_high", "later_change", "later_low", "later_high"]


@dataclass(frozen=True)
class PeriodsSeen(Fact):
    baseline: tuple[Label, ...]
    monitored: int


@dataclass(frozen=True)
class ThresholdUsed(Fact):
    """A calibrated threshold has the `seed` of its replays, whose signs may go by `unit`.

    It has run from `low` to `high`. If it `permutes`, it is found afresh in each period.
    """

    low: float
    high: float
    seed: int | None
    unit: str | None
    permutes: bool


@dataclass(frozen=True)
class ChangeEstimand(Fact):
    term: str


@dataclass(frozen=True)
class ChangeAssumption(Fact):
    """Under a fixed threshold, the paper's detectors `need_steady_periods`."""

    models: Assumption
    need_steady_periods: bool


@dataclass(frozen=True)
class ChangeEstimates:
    """`arl` is None if the threshold was given. `sizes` has a row for each alarm."""

    account: Account
    tidy: pd.DataFrame
    alarms: list[Alarm]
    effects: pd.DataFrame
    sizes: pd.DataFrame
    times: list[Label]
    baseline: int
    time_name: str
    covariates: tuple[str, ...]
    arl: float | None


def estimate_changes(stream: Stream, watch: Watch) -> ChangeEstimates:
    arms, options = stream.encoder.arms, watch.options
    arl, seed = None, None
    if options.threshold is None:
        arl, seed = options.arl, options.entropy
    data, thresholds = stream.encoder.plan.request.data, stream.thresholds or [stream.threshold]
    permutes = isinstance(stream.detector, WindowDetector) and stream.detector.chance > 0
    facts = [
        PeriodsSeen(tuple(stream.times[: stream.baseline]), monitored=len(stream.statistics)),
        *stream.facts,
        ThresholdUsed(min(thresholds), max(thresholds), seed, data.unit or data.cluster, permutes),
        ChangeEstimand(arms.term(arms.others[0])),
        ChangeAssumption(
            watch.adjustment.assumption(), need_steady_periods=not (watch.uses_scores or permutes)
        ),
    ]
    account = Account(
        sample=stream.sample(),
        outcome=stream.outcome,
        arms=arms,
        counts=tuple(stream.counts),
        level=InferenceOptions().level,
        facts=facts,
        bandwidth=_reported(stream.detector.bandwidth.tolist()),
    )
    return ChangeEstimates(
        account=account,
        tidy=stream.tidy(len(stream.statistics)),
        alarms=stream.alarms,
        effects=_effects(stream),
        sizes=_sizes(stream),
        times=stream.times,
        baseline=stream.baseline,
        time_name=stream.time_name,
        covariates=stream.covariates,
        arl=arl,
    )


def _effects(stream: Stream) -> pd.DataFrame:
    arms = stream.encoder.arms
    keys = pd.DataFrame({"term": arms.term(arms.others[0]), "time": pd.Series(stream.times)})
    return pd.concat([keys, effect_table(stream.effects)], axis=1)


def _sizes(stream: Stream) -> pd.DataFrame:
    """Each change: from the periods that raised its alarm, and from the later ones up to the next.

    Both are against the periods since the alarm before.
    """
    effects, alarms, rows = stream.effects, stream.alarms, []
    for place, alarm in enumerate(alarms):
        start = alarms[place - 1].period + 1 if place else 0
        end = alarms[place + 1].began if place + 1 < len(alarms) else len(effects)
        before = effects[start : alarm.began]
        found = change_between(before, effects[alarm.began : alarm.period + 1])
        rows.append(found + change_between(before, effects[alarm.period + 1 : end]))
    return pd.DataFrame(rows, columns=SIZE_COLUMNS, dtype=float)


def _reported(widths: list[float]) -> Bandwidth:
    if not widths:
        return None
    if len(set(widths)) == 1:
        return widths[0]
    return tuple(widths)
