"""A running detector and its history."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal._options import DetectorOptions
from pycausal._types import Fact, Floats, Label
from pycausal.reading.columns import Columns, levels_of
from pycausal.study.later_rows import COVARIATES, RowEncoder
from pycausal.study.sample import Sample
from pycausal.targets.change.detector import Detector, Finding, Period
from pycausal.targets.change.effects import Effect, period_effect
from pycausal.targets.change.periods import (
    PeriodModels,
    check_follows,
    empty_period,
    read_times,
)


@dataclass(frozen=True)
class Alarm:
    """`period` and `began` are positions in the stream's `times`.

    `where` holds the covariates' values at which the change is clearest. `scope` holds those of
    them that single the place out, or the words for that in a monitor that was saved.
    """

    period: int
    began: int
    increase: bool
    scope: dict[str, float] | str
    where: list[float]


@dataclass
class Stream:
    """`times` lists the `baseline` periods, then the monitored ones, which have `statistics` and
    `thresholds`. Every period has one of the `effects`. `threshold` is the latest.

    `encoded_on` holds the baseline's columns from which levels, knots and centres were taken.
    """

    encoder: RowEncoder
    models: PeriodModels
    detector: Detector
    threshold: float
    outcome: str
    facts: tuple[Fact, ...]
    encoded_on: Columns
    baseline: int
    times: list[Label]
    options: DetectorOptions
    has_propensity: bool
    effects: list[Effect]
    thresholds: list[float] = field(default_factory=list)
    statistics: list[float] = field(default_factory=list)
    alarms: list[Alarm] = field(default_factory=list)
    counts: list[int] = field(default_factory=lambda: [0, 0])
    dropped: list[Label] = field(default_factory=list)
    missing: Counter[str] = field(default_factory=Counter)

    @property
    def time_name(self) -> str:
        return str(self.encoder.plan.request.data.time)

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.encoder.kept[COVARIATES]

    def count(self, sample: Sample, arm: Floats) -> None:
        """Add some rows to the totals that the report shows."""
        self.counts = [self.counts[k] + int(np.count_nonzero(arm == k)) for k in (0, 1)]
        self.dropped += sample.dropped.tolist()
        self.missing.update(sample.missing)

    def sample(self) -> Sample:
        """All the rows so far. Their labels are not kept, since they would grow without end."""
        return Sample(pd.RangeIndex(sum(self.counts)), pd.Index(self.dropped), dict(self.missing))

    def update(self, frame: pd.DataFrame) -> int:
        """Take whole periods, all or none, and return how many."""
        times = read_times(frame, self.time_name)
        labels = levels_of(times.dropna())[1]
        if labels:
            check_follows(times, labels[0], self.times[-1])
        elif not len(frame):
            raise DataError("The update has no rows. Pass one or more whole periods.")
        columns, sample = self.encoder.complete_rows(frame.assign(**{self.time_name: times.array}))
        periods, arm = self._periods(columns, sample, labels)

        detector, threshold, findings = self.detector, self.threshold, []
        for place, period in enumerate(periods, start=len(self.times)):
            detector = detector.step(period)
            findings.append(detector.finding(threshold, self.options.rng("permutations", place)))
            threshold = findings[-1].threshold
            if findings[-1].is_alarm:
                detector = detector.restarted(findings[-1])
        effects = [period_effect(period, self.has_propensity) for period in periods]

        # Nothing can fail from here on, so the state changes all at once.
        self.detector, self.threshold = detector, threshold
        self.effects += effects
        self.count(sample, arm)
        for label, finding in zip(labels, findings, strict=True):
            self.times.append(label)
            self.statistics.append(finding.statistic)
            self.thresholds.append(finding.threshold)
            if finding.is_alarm:
                self.alarms.append(self._alarm(finding))
        return len(labels)

    def _periods(
        self, columns: Columns, sample: Sample, labels: list[Label]
    ) -> tuple[list[Period], Floats]:
        """The periods, and every row's arm."""
        if not len(sample.index):
            return [empty_period(len(self.covariates))] * len(labels), np.empty(0)
        encoded = self.encoder.encode(columns)
        return self.models.periods(encoded, columns[self.time_name], labels), encoded.arm

    def _alarm(self, finding: Finding) -> Alarm:
        where = np.asarray(finding.where).tolist()
        return Alarm(
            period=len(self.times) - 1,
            began=max(len(self.times) - finding.age, self.baseline),  # never in the baseline
            increase=finding.increase,
            scope={self.covariates[j]: where[j] for j in finding.focus},
            where=where,
        )

    def tidy(self, last: int) -> pd.DataFrame:
        """The tidy rows of the last few periods."""
        rows = slice(len(self.statistics) - last, None)
        statistics = np.array(self.statistics[rows], dtype=float)
        thresholds = np.array(self.thresholds[rows], dtype=float)
        # One period more gives the column its type, even when there are no rows.
        times = pd.Series(self.times[-last - 1 :]).iloc[1:].reset_index(drop=True)
        return pd.DataFrame(
            {
                "time": times,
                "statistic": statistics,
                "threshold": thresholds,
                "alarm": statistics >= thresholds,
            }
        )
