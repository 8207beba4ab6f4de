"""Fit the working models, the detector and its threshold on the baseline periods."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import DataError, PycausalError, warn
from pycausal._numbers import plural
from pycausal._options import DetectorOptions, SmoothingOptions
from pycausal._types import Fact, Floats, Mask
from pycausal.adjustments.base import Adjustment
from pycausal.models.propensity import clip_level
from pycausal.reading.columns import levels_of
from pycausal.smoothing.kernels import Kernel
from pycausal.study.build import build_study
from pycausal.study.later_rows import RowEncoder
from pycausal.study.plan import Plan
from pycausal.study.study import Study
from pycausal.targets.change import cautions
from pycausal.targets.change.detector import CALIBRATION_PERIODS, Detector, Period
from pycausal.targets.change.effects import period_effect
from pycausal.targets.change.periods import (
    PeriodModels,
    periods_in_baseline,
    read_times,
)
from pycausal.targets.change.scores import ScoreDetector
from pycausal.targets.change.stream import Stream
from pycausal.targets.change.windows import WindowDetector, default_bandwidth
from pycausal.targets.facts import coding_facts

# What a baseline needs to calibrate on, and the rows of an arm below which it gets a warning.
_FEWEST_PERIODS = 5
_FEWEST_IN_ARM = 15
_FEW_IN_ARM = 100


@dataclass(frozen=True)
class DetectorUsed(Fact):
    """A window detector has a `window`, and a score detector has `anchors`."""

    kernel: Kernel
    bandwidth: Floats
    window: int | None = None
    anchors: int | None = None


@dataclass(frozen=True)
class Watch:
    """The choices behind a detector, from which its form follows."""

    adjustment: Adjustment
    smoothing: SmoothingOptions
    options: DetectorOptions

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.smoothing.kernel or "gaussian")

    @property
    def uses_scores(self) -> bool:
        """Our detector needs both working models. With fewer, it is one of the paper's."""
        return self.adjustment.uses_propensity and self.adjustment.uses_outcome_terms

    def window_detector(self, bandwidth: Floats) -> WindowDetector:
        """Algorithm 1, normalised only on request, or with no propensity the paper's DK."""
        weights = self.adjustment.weights
        if not self.adjustment.uses_propensity:
            form = "arms"
        elif weights.normalize and "normalize" in weights.given:
            form = "normalised"
        else:
            form = "weighted"
        return WindowDetector(form, self.options.window, self.kernel, bandwidth)


def run_stream(plan: Plan, frame: pd.DataFrame, watch: Watch) -> Stream:
    """Start on the first `baseline` periods, or on all, and monitor any others."""
    times = read_times(frame, str(plan.request.data.time))
    later = _after_baseline(times, watch.options)
    in_baseline = _as_rows(~later)
    stream = _start(plan, frame.iloc[in_baseline], times.iloc[in_baseline], watch)
    if later.any():
        stream.update(frame.iloc[_as_rows(later)])
    return stream


def _after_baseline(times: pd.Series, options: DetectorOptions) -> Mask:
    known = times.notna().to_numpy()
    codes, labels = levels_of(times[known])
    baseline = periods_in_baseline(options.baseline, labels, str(times.name))
    later = np.zeros(len(times), dtype=bool)
    if baseline:
        later[known] = codes >= baseline
    return later


def _as_rows(chosen: Mask) -> Mask | slice:
    """A stream usually comes in order, and a slice of its rows needs no copy."""
    if not chosen.any():
        return chosen
    first, count = int(chosen.argmax()), np.count_nonzero(chosen)
    return slice(first, first + count) if chosen[first : first + count].all() else chosen


def _start(plan: Plan, frame: pd.DataFrame, times: pd.Series, watch: Watch) -> Stream:
    """`frame` holds the baseline's rows alone, so that nothing here can see later data."""
    time = str(times.name)
    built = build_study(plan, frame.assign(**{time: times.array}))
    study, columns = built.study, built.columns
    if len(study.arms) != 2:
        raise DataError(
            f"The detectors compare two arms, and {study.arms.name!r} has {len(study.arms)} in the "
            "baseline. Keep two, or run a monitor for each pair."
        )
    adjusted = watch.adjustment.adjust_baseline(study)
    encoder = RowEncoder.of(study, plan, columns, built.encoders, adjusted.predictors)
    encoder.check_row_wise(columns)
    clip = clip_level(watch.adjustment.models, arms=2)
    models = PeriodModels(adjusted.predictors, clip, study.arms.reference)

    # The baseline's own rows take their out-of-fold values, which are as fresh as later rows'.
    encoded = replace(
        encoder.encode(columns),
        known_propensity=adjusted.propensity,
        known_predictions=adjusted.predictions,
    )
    labels = levels_of(times.dropna())[1]
    periods = models.periods(encoded, columns[time], labels)
    del encoded  # the periods have their own copies, and calibration needs the room
    detector, used = _detector(study, periods, watch)
    cautions.warn_of_outliers(study, outcome_matters=watch.uses_scores)
    threshold = watch.options.threshold
    if threshold is None:
        _check_length(study, periods, watch, time)
        _check_blocks(periods, watch)
        detector, threshold = _calibrate(detector, periods, watch.options)
        if plan.request.data.unit is None:
            cautions.warn_of_recurring_units(study, frame[built.used], levels_of(columns[time])[0])
    else:
        because = "it serves to calibrate the threshold, and threshold= is set directly"
        plan.request.data.refuse("unit", because=because)

    stream = Stream(
        encoder=encoder,
        models=models,
        detector=detector,
        threshold=float(threshold),
        outcome=study.outcome_name,
        facts=(*coding_facts(study), *adjusted.facts, used),
        encoded_on={name: columns[name].copy() for name in encoder.stateful_columns()},
        baseline=len(labels),
        times=labels,
        options=watch.options,
        has_propensity=watch.adjustment.uses_propensity,
        effects=[period_effect(period, watch.adjustment.uses_propensity) for period in periods],
    )
    stream.count(study.sample, study.treatment)
    return stream


def _detector(study: Study, periods: list[Period], watch: Watch) -> tuple[Detector, DetectorUsed]:
    """The detector, once it has seen the baseline."""
    bandwidth = _given_bandwidth(study, watch.smoothing)
    if watch.uses_scores:
        scores = ScoreDetector.fit(periods, watch.kernel, bandwidth)
        anchors = len(scores.anchors) - 1  # besides the flat kernel
        return scores, DetectorUsed(watch.kernel, scores.bandwidth, anchors=anchors)
    if bandwidth is None:
        rows_in_window = watch.options.window * study.n / len(periods)
        bandwidth = default_bandwidth(study.covariates.raw, rows_in_window)
    windows = watch.window_detector(bandwidth)
    for period in periods:
        windows = windows.step(period)
    return windows, DetectorUsed(watch.kernel, bandwidth, window=watch.options.window)


def _given_bandwidth(study: Study, smoothing: SmoothingOptions) -> Floats | None:
    given, names = smoothing.bandwidth, study.covariates.names
    if not names:
        smoothing.refuse("bandwidth", "kernel", because="there are no covariates to smooth over")
    if given is None:
        return None
    if isinstance(given, str | Mapping) or np.size(given) not in (1, len(names)):
        raise PycausalError(
            f"A detector's bandwidth is one number, or one for each of {list(names)}."
        )
    return np.ones(len(names)) * np.ravel(np.asarray(given, dtype=float))


def _calibrate(
    detector: Detector, periods: list[Period], options: DetectorOptions
) -> tuple[Detector, float]:
    recent = periods[-CALIBRATION_PERIODS:]
    detector, threshold = detector.calibrated(recent, options.arl, options.rng("replays"))
    if not np.ptp(np.concatenate([period.y for period in periods])) or (
        isinstance(detector, ScoreDetector) and threshold < 1e-30
    ):
        raise DataError(
            "The baseline has no noise to calibrate on. Lengthen it, or set threshold=."
        )
    return detector, threshold


def _check_blocks(periods: list[Period], watch: Watch) -> None:
    """A permutation test cannot reach a level below one over its number of arrangements."""
    window, last = watch.options.window, periods[-1]
    if watch.uses_scores or (last.unit is None and last.cluster is None):
        return
    if last.unit is not None:
        count, what = len(np.unique(last.unit)), "units"
        arrangements = 2.0 ** min(count, 100)
    else:
        count, what = len(np.unique(np.asarray(last.cluster))), "clusters a period"
        arrangements = special.comb(2 * window * count, window * count)
    if arrangements < 4 * watch.options.arl:
        warn(
            f"With only {count} {what}, this detector can seldom or never raise an alarm at "
            f"arl={watch.options.arl:g}. Use dr_changepoint, or a smaller arl."
        )


def _check_length(study: Study, periods: list[Period], watch: Watch, time: str) -> None:
    needed = _FEWEST_PERIODS
    if not watch.uses_scores:
        needed = max(needed, 2 * watch.options.window)
    usable = sum(0 < period.treated.sum() < len(period.y) for period in periods)
    smallest = np.bincount(study.treatment).min()
    if usable < needed or smallest < _FEWEST_IN_ARM:
        raise DataError(
            f"The baseline is too short to calibrate on: it has {plural(usable, 'period')} with "
            f"both arms and {smallest:,} rows in the smaller arm, and needs {needed} and "
            f"{_FEWEST_IN_ARM}. Lengthen it, or set threshold= directly. Each value of "
            f"{time!r} is a period, so round timestamps to days or weeks first."
        )
    if smallest < _FEW_IN_ARM:
        warn(
            f"The baseline has only {smallest} rows in its smaller arm, so the rate of false "
            "alarms may be far from the one asked for. A longer baseline would help."
        )
