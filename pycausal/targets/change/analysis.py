"""A stream's findings so far."""

from dataclasses import dataclass

import pandas as pd

from pycausal._options import InferenceOptions
from pycausal._types import Fact, Label
from pycausal.adjustments.base import Assumption
from pycausal.targets.change.baseline import Watch
from pycausal.targets.change.stream import Alarm, Stream
from pycausal.targets.facts import Account, Bandwidth


@dataclass(frozen=True)
class PeriodsSeen(Fact):
    baseline: tuple[Label, ...]
    monitored: int


@dataclass(frozen=True)
class ThresholdUsed(Fact):
    """A calibrated threshold has the `seed` of its replays, whose signs may go by `unit`."""

    value: float
    seed: int | None
    unit: str | None


@dataclass(frozen=True)
class ChangeEstimand(Fact):
    term: str


@dataclass(frozen=True)
class ChangeAssumption(Fact):
    """The paper's detectors are not studentised, so they `need_steady_periods`."""

    models: Assumption
    need_steady_periods: bool


@dataclass(frozen=True)
class ChangeEstimates:
    """`arl` is None if the threshold was given."""

    account: Account
    tidy: pd.DataFrame
    alarms: list[Alarm]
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
    facts = [
        PeriodsSeen(tuple(stream.times[: stream.baseline]), monitored=len(stream.statistics)),
        *stream.facts,
        ThresholdUsed(stream.threshold, seed, stream.encoder.plan.request.data.unit),
        ChangeEstimand(arms.term(arms.others[0])),
        ChangeAssumption(watch.adjustment.assumption(), need_steady_periods=not watch.uses_scores),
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
        times=stream.times,
        baseline=stream.baseline,
        time_name=stream.time_name,
        covariates=stream.covariates,
        arl=arl,
    )


def _reported(widths: list[float]) -> Bandwidth:
    if not widths:
        return None
    if len(set(widths)) == 1:
        return widths[0]
    return tuple(widths)
