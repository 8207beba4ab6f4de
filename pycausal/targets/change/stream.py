"""A running detector and its history."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import DataError
from pycausal._types import Floats
from pycausal.reading.columns import Columns, levels_of
from pycausal.report.numbers import significant
from pycausal.study.sample import Sample
from pycausal.targets.change.detector import Detector, Finding
from pycausal.targets.change.reader import Reader, check_follows, read_times, rows_by_period


@dataclass
class Stream:
    """`times` lists the baseline's periods, then the monitored ones, which have `statistics`.

    `encoded_on` holds the baseline's columns from which levels, knots and centres were taken.
    """

    reader: Reader
    detector: Detector
    threshold: float
    outcome: str
    facts: tuple[tuple[str, str], ...]
    encoded_on: Columns
    baseline: int
    times: list[Any]
    statistics: list[float] = field(default_factory=list)
    alarms: list[dict[str, Any]] = field(default_factory=list)
    counts: list[int] = field(default_factory=lambda: [0, 0])
    dropped: list[Any] = field(default_factory=list)
    missing: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)

    def count(self, sample: Sample, arm: Floats) -> None:
        self.counts = [self.counts[k] + int(np.count_nonzero(arm == k)) for k in (0, 1)]
        self.dropped += sample.dropped.tolist()
        self.missing.update(sample.missing)

    def update(self, frame: pd.DataFrame) -> int:
        """Take whole periods, all or none, and return how many."""
        reader = self.reader
        times = read_times(frame, reader.options.time)
        labels = levels_of(times.dropna())[1]
        if labels:
            check_follows(times, labels[0], self.times[-1])
        elif not len(frame):
            raise DataError("The update has no rows. Pass one or more whole periods.")
        columns, sample = reader.columns(frame, times)
        arrays = reader.arrays(columns) if len(sample.index) else {"arm": np.empty(0)}
        detector, findings = self.detector, []
        for rows in rows_by_period(columns[reader.options.time], labels):
            detector = detector.step(reader.period(arrays, rows)[0])
            findings.append(detector.finding(self.threshold))
            if findings[-1].statistic >= self.threshold:
                detector = detector.restarted()

        self.detector = detector
        self.count(sample, arrays["arm"])
        for label, finding in zip(labels, findings, strict=True):
            self.times.append(label)
            self.statistics.append(finding.statistic)
            if finding.statistic >= self.threshold:
                self.alarms.append(self._alarm(finding))
        return len(labels)

    def _alarm(self, finding: Finding) -> dict[str, Any]:
        """Periods are kept as positions in `times`. A change cannot have begun in the baseline."""
        names, where = self.reader.kept["covariates"], np.asarray(finding.where).tolist()
        near = ", ".join(f"{names[j]} = {significant(where[j])}" for j in finding.focus)
        return {
            "period": len(self.times) - 1,
            "began": max(len(self.times) - finding.age, self.baseline),
            "direction": "increase" if finding.increase else "decrease",
            "scope": f"near {near}" if near else "overall",
            "where": where,
        }

    def table(self, last: int) -> pd.DataFrame:
        """The tidy rows of the last few periods."""
        statistics = np.array(self.statistics[len(self.statistics) - last :], dtype=float)
        times = pd.Series(self.times[len(self.times) - last - 1 :]).iloc[1:].reset_index(drop=True)
        columns = {
            "time": times,
            "statistic": statistics,
            "threshold": np.full(last, self.threshold),
        }
        return pd.DataFrame(columns | {"alarm": statistics >= self.threshold})
