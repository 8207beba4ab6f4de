"""Fit the working models, the detector and its threshold on the baseline periods."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.models.outcome import fit_outcome
from pycausal.models.propensity import clip_level, fit_propensity
from pycausal.reading.columns import is_categorical, levels_of
from pycausal.report.numbers import plural, significant
from pycausal.smoothing.kernels import Kernel
from pycausal.study.build import Plan, build_study, make_plan
from pycausal.study.sample import complete_rows
from pycausal.study.study import Study
from pycausal.targets.change import windows
from pycausal.targets.change.detector import CALIBRATION_PERIODS, Detector, Period
from pycausal.targets.change.predictors import Predictor, fit_predictor
from pycausal.targets.change.reader import Reader, build_encoders, read_times, rows_by_period
from pycausal.targets.change.scores import ScoreDetector
from pycausal.targets.change.stream import Stream
from pycausal.targets.result import coding_facts

_FEWEST_PERIODS = 5
_FEWEST_IN_ARM = 15


def run_stream(
    formula: str, frame: pd.DataFrame, options: Options, context: Mapping[str, Any]
) -> Stream:
    """Start on the first `baseline` periods, or on all, and monitor any others."""
    plan, times = make_plan(formula, frame, options, context), read_times(frame, options.time)
    known = times.notna().to_numpy()
    codes, labels = levels_of(times[known])
    if options.baseline > len(labels) > 0:
        raise DataError(
            f"baseline={options.baseline} is more than the {plural(len(labels), 'period')} in "
            f"{options.time!r}. It counts periods, not rows or dates."
        )
    later = np.zeros(len(frame), dtype=bool)
    later[known] = codes >= (options.baseline or len(labels))
    stream = _start(plan, frame[~later], times[~later], options)
    if later.any():
        stream.update(frame[later])
    return stream


def _start(plan: Plan, frame: pd.DataFrame, times: pd.Series, options: Options) -> Stream:
    """`frame` holds the baseline's rows alone, so that nothing here can see later data."""
    frame = frame.assign(**{options.time: times.array})
    study = build_study(
        replace(plan, values=(*plan.values, options.time)), frame, options, "change"
    )
    if len(study.arms) != 2:
        raise DataError(
            f"The detectors compare two arms, and {study.arms.name!r} has {len(study.arms)} in the "
            "baseline. Keep two, or run a monitor for each pair."
        )
    columns, _ = complete_rows(frame, [*plan.columns, options.time], "drop", plan.identifiers)
    predictors, kept, known, facts = _working_models(study, options)
    labelled = tuple(name for name in plan.columns if is_categorical(columns[name]))
    encoders, clip = build_encoders(plan, study.arms, columns, study.n), clip_level(options, 2)
    reader = Reader(
        plan, options, study.arms, study.outcome_levels, labelled, encoders, kept, predictors, clip
    )
    reader.check_row_wise(columns)

    labels = levels_of(times.dropna())[1]
    arrays = reader.arrays(columns) | known
    read = [reader.period(arrays, rows) for rows in rows_by_period(columns[options.time], labels)]
    periods = [period for period, _ in read]
    detector, smoothing = _detector(study, periods, options)
    threshold = options.threshold
    if threshold is None:
        _check_length(study, periods, options)
        codes = None if options.unit is None else levels_of(columns[options.unit])[0]
        units = None if codes is None else [codes[rows] for _, rows in read][-CALIBRATION_PERIODS:]
        threshold = detector.threshold(
            periods[-CALIBRATION_PERIODS:], units, options.arl, options.rng("replays")
        )
        if threshold < 1e-30:
            raise DataError(
                "The baseline has no noise to calibrate on. Lengthen it, or set threshold=."
            )
    else:
        options.refuse(
            "unit", "it serves to calibrate the threshold, and threshold= is set directly"
        )
    raw = {
        name for each in encoders.values() if each.spec is not None for name in each.terms.columns
    }
    stream = Stream(
        reader=reader,
        detector=detector,
        threshold=float(threshold),
        outcome=study.outcome_name,
        facts=(*coding_facts(study), *facts, ("Detector", smoothing)),
        encoded_on={name: columns[name] for name in sorted(raw)},
        baseline=len(labels),
        times=labels,
    )
    stream.count(study.sample, study.treatment)
    return stream


def _working_models(
    study: Study, options: Options
) -> tuple[
    dict[str, Predictor], dict[str, tuple[str, ...]], dict[str, Floats], list[tuple[str, str]]
]:
    """Models for new periods, their columns, out-of-fold values for the baseline, and the facts."""
    predictors, kept, known, facts = {}, {"covariates": study.covariates.names}, {}, []
    everyone = np.ones(study.n, dtype=bool)
    if options.adjustment != "or":
        fitted, description = fit_propensity(study, options, None)
        known["chance"], design = fitted.values[:, 1], study.propensity_design
        facts.append(("Propensity", description))
        if options.propensity is None:
            kept["propensity"] = design.names
            predictors["propensity"] = fit_predictor(
                options.propensity_model, design, study.treatment, everyone, True, options
            )
    if options.adjustment == "dr":
        predictions, description = fit_outcome(study, options)
        known["fitted"] = np.where(study.treatment, predictions[1].values, predictions[0].values)
        facts.append(("Outcome", description))
        for arm in (0, 1) if options.outcome_predictions is None else ():
            design = study.pooled_design or study.outcome_designs[arm]
            rows = everyone if study.pooled_design else study.treatment == arm
            kept[f"outcome{arm}"] = design.names
            predictors[f"outcome{arm}"] = fit_predictor(
                options.outcome_model, design, study.y, rows, study.is_binary, options
            )
    return predictors, kept, known, facts


def window_form(options: Options) -> str:
    normalised = options.normalize and "normalize" in options.given
    return "arms" if options.adjustment == "or" else "normalised" if normalised else "weighted"


def _detector(study: Study, periods: list[Period], options: Options) -> tuple[Detector, str]:
    kernel, given, x = Kernel(options.kernel or "gaussian"), options.bandwidth, study.covariates.raw
    if not x.shape[1]:
        options.refuse("bandwidth kernel", "there are no covariates to smooth over")
    if given is not None:
        if isinstance(given, str | Mapping) or np.size(given) not in (1, x.shape[1]):
            raise PycausalError(
                "A detector's bandwidth is one number, or one for each of "
                f"{list(study.covariates.names)}."
            )
        given = np.ones(x.shape[1]) * np.ravel(np.asarray(given, dtype=float))
    detector: Any
    if options.adjustment == "dr":
        detector = ScoreDetector.fit(periods, kernel, given)
        text = "last 1, 2, 4, 8 and 16 periods against all earlier ones, overall"
        text += f" and near {len(detector.anchors) - 1} covariate values" if x.shape[1] else ""
    else:
        rule = windows.default_bandwidth(x, options.window * study.n / len(periods))
        detector = windows.WindowDetector(
            window_form(options), options.window, kernel, rule if given is None else given
        )
        for period in periods:
            detector = detector.step(period)
        text = (
            f"largest gap in the effect between two windows of {plural(options.window, 'period')}"
        )
    if x.shape[1]:
        widths = list(dict.fromkeys(map(significant, detector.bandwidth)))
        text += f"; {kernel}, bandwidth {', '.join(widths[:6])}{', ...' * (len(widths) > 6)}"
    return detector, text


def _check_length(study: Study, periods: list[Period], options: Options) -> None:
    needed = max(_FEWEST_PERIODS, 2 * options.window * (options.adjustment != "dr"))
    usable = sum(0 < period.treated.sum() < len(period.y) for period in periods)
    smallest = np.bincount(study.treatment).min()
    if usable < needed or smallest < _FEWEST_IN_ARM:
        raise DataError(
            f"The baseline is too short to calibrate on: it has {plural(usable, 'period')} with "
            f"both arms and {smallest:,} rows in the smaller arm, and needs {needed} and "
            f"{_FEWEST_IN_ARM}. Lengthen it, or set threshold= directly. Each value of "
            f"{options.time!r} is a period, so round timestamps to days or weeks first."
        )
    if smallest < 100:
        warn(
            f"The baseline has only {smallest} rows in its smaller arm, so the rate of false "
            "alarms may be far from the one asked for. A longer baseline would help."
        )
