"""Put rows in order of time, and turn each period's into what a detector takes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._checks import is_count
from pycausal._errors import DataError, some
from pycausal._numbers import plural
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Label, Unchecked
from pycausal.inference.matrices import Matrix
from pycausal.models.predictors import Predictor
from pycausal.reading.columns import clean, is_categorical, levels_of, raw_column
from pycausal.smoothing.search import lexical_order
from pycausal.study.later_rows import COVARIATES, PROPENSITY, EncodedRows, outcome_role
from pycausal.targets.change import covariates
from pycausal.targets.change.detector import Period

_SMALLEST_PROPENSITY = 1e-12


def read_times(frame: pd.DataFrame, name: str) -> pd.Series:
    """The time column as numbers, dates or an ordered categorical."""
    column = clean(raw_column(frame, name))
    if not is_categorical(column) or column.cat.ordered:
        if column.dtype.kind == "f" and np.isinf(column).any():
            raise DataError(f"The time {name!r} holds an infinity. Correct those rows.")
        return column
    values = clean(column.astype(object))
    if not is_categorical(values):
        return values
    try:
        return pd.to_datetime(values.astype(object), format="ISO8601")
    except ValueError:
        raise DataError(
            f"The periods in {name!r} ({some(values.cat.categories)}) have no clear order. Give "
            "numbers, dates (such as 2026-01-31) or an ordered categorical."
        ) from None


def check_follows(times: pd.Series, first: Unchecked, last: Unchecked) -> None:
    """The `first` of the new periods must come after the `last` that was seen."""
    try:
        if is_categorical(times):
            order = times.cat.categories.tolist()
            is_later = order.index(first) > order.index(last)
        else:
            is_later = first > last
    except (TypeError, ValueError):
        raise DataError(
            f"The period {first!r} cannot be put in order after {last!r}. Give {times.name!r} the "
            "same type, or the same categories, as in the baseline."
        ) from None
    if not is_later:
        raise DataError(
            f"The period {first} is not after the last one seen, {last}. Each period is taken "
            "once, whole and in order. The monitor is unchanged."
        )


def periods_in_baseline(baseline: Unchecked, labels: list[Label], name: str) -> int:
    """A count as it is, or the number of periods up to and including a date or a label."""
    if is_count(baseline, least=0):
        if baseline > len(labels) > 0:
            raise DataError(
                f"baseline={baseline} is more than the {plural(len(labels), 'period')} in "
                f"{name!r}. A number counts periods, not rows or years."
            )
        return int(baseline)
    if isinstance(baseline, str) and baseline in labels:
        return labels.index(baseline) + 1
    if not labels or not isinstance(labels[0], pd.Timestamp):
        raise DataError(
            f"baseline={baseline!r} is not one of the periods in {name!r}, which are not dates. "
            "Give the number of periods."
        )
    times = pd.DatetimeIndex(labels)
    try:
        last = pd.Period(baseline).end_time if isinstance(baseline, str) else pd.Timestamp(baseline)
    except ValueError:
        raise DataError(f'baseline={baseline!r} is not a date, such as "2026-01-31".') from None
    if times.tz is not None and last.tz is None:
        times = times.tz_localize(None)
    elif times.tz is None:
        last = last.tz_localize(None)
    count = int(
        np.count_nonzero((times.normalize() if last == last.normalize() else times) <= last)
    )
    if not count:
        raise DataError(f"baseline={baseline!r} is before the first period, {labels[0]}.")
    return count


def rows_by_period(times: pd.Series, labels: list[Label]) -> list[Ints]:
    """The rows of each listed period, which may be none."""
    codes, found = levels_of(times)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    by_label = dict(zip(found, groups, strict=False))
    return [by_label.get(label, np.empty(0, dtype=np.intp)) for label in labels]


def empty_period(columns: int) -> Period:
    nothing = np.empty(0)
    x = np.empty((0, columns))
    return Period(
        x=x, treated=nothing, y=nothing, chance=nothing, fitted=nothing, predicted=nothing
    )


@dataclass(frozen=True)
class PeriodModels:
    """The baseline's working models, by role. `reference` is the arm that counts as untreated."""

    predictors: Mapping[str, Predictor]
    clip: float
    reference: int

    def periods(self, encoded: EncodedRows, times: pd.Series, labels: list[Label]) -> list[Period]:
        """One for each of the `labels`, which are among the rows' `times`."""
        by_period = rows_by_period(times, labels)
        return [self.period(encoded, self.in_order(encoded, rows)) for rows in by_period]

    def in_order(self, encoded: EncodedRows, rows: Ints) -> Ints:
        """A period's rows sorted by their values, so that the frame's order cannot matter."""
        treated = encoded.arm[rows] != self.reference
        keys = covariates.sort_keys(_terms(encoded, COVARIATES, rows))
        return rows[lexical_order((treated, encoded.y[rows], *keys))]

    def period(self, encoded: EncodedRows, rows: Ints) -> Period:
        if not len(rows):
            return empty_period(encoded.designs[COVARIATES].shape[1])
        floor = max(self.clip, _SMALLEST_PROPENSITY)
        treated = encoded.arm[rows]
        chance = np.clip(self._chance_of_second_arm(encoded, rows), floor, 1 - floor)
        if self.reference == 1:
            treated, chance = 1 - treated, 1 - chance
        predictions = self._predictions(encoded, rows)
        cluster = None
        if encoded.cluster is not None:
            cluster = np.unique(encoded.cluster[rows], return_inverse=True)[1]
        return Period(
            x=_terms(encoded, COVARIATES, rows),
            treated=treated,
            y=encoded.y[rows],
            chance=chance,
            fitted=predictions[np.arange(len(rows)), encoded.arm[rows].astype(np.intp)],
            predicted=predictions[:, 1 - self.reference] - predictions[:, self.reference],
            cluster=cluster,
            unit=None if encoded.unit is None else encoded.unit[rows],
        )

    def _chance_of_second_arm(self, encoded: EncodedRows, rows: Ints) -> Floats:
        if encoded.known_propensity is not None:
            return encoded.known_propensity[rows, 1]
        if PROPENSITY in self.predictors:
            return self._predict(encoded, PROPENSITY, rows)
        return np.full(len(rows), 0.5)  # a detector without a propensity never reads it

    def _predictions(self, encoded: EncodedRows, rows: Ints) -> Floats:
        """A column for each arm, which is 0 with no outcome model."""
        if encoded.known_predictions is not None:
            return encoded.known_predictions[rows]
        fitted = np.zeros((len(rows), 2))
        for arm, role in enumerate(map(outcome_role, range(2))):
            if role in self.predictors:
                fitted[:, arm] = self._predict(encoded, role, rows)
        return fitted

    def _predict(self, encoded: EncodedRows, role: str, rows: Ints) -> Floats:
        predictor, x = self.predictors[role], _terms(encoded, role, rows)
        if isinstance(x, np.ndarray):
            return predictor(x)
        return np.concatenate([predictor(x[block]) for block in row_blocks(*x.shape)])


def _terms(encoded: EncodedRows, role: str, rows: Ints) -> Matrix:
    return covariates.of_rows(encoded.designs[role], rows)
