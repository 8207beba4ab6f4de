"""The detectors' run lengths with no change."""

import warnings

import numpy as np
import pandas as pd

from pycausal import Monitor, PycausalWarning
from validation import rates
from validation.common import replicate, section
from validation.rough_designs.streams import BASELINE, FOR_SCORES_ALONE, LARGE_AND_TIED, STREAMS

# For each `arl`, the replicates. Their alarms give a run length to 10%, 10% and 13%.
COUNTS = {20: 100, 40: 100, 200: 60}
LONGEST = 6  # times `arl`


def quiet_monitor(formula, data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PycausalWarning)
        return Monitor(formula, data, time="time", n_jobs=1, **options)


def first_alarm(monitor, periods_after, after, longest, step=10):
    """Periods to the next alarm, and whether it came. `periods_after(t, k)` gives k periods."""
    for start in range(after, after + longest, step):
        rows = monitor.update(periods_after(start, step))
        if rows.alarm.any():
            return {"length": rows.time[rows.alarm].iloc[0] - after, "ended": True}
    return {"length": longest, "ended": False}


def run_length(runs):
    """Periods watched per alarm, which allows for the runs that were cut off."""
    return runs.length.sum() / max(runs.ended.sum(), 1)


def one_run(seed, stream, method, arl):
    rng = np.random.default_rng([seed, arl, *stream.name.encode(), *method.encode()])
    baseline = stream.draw(rng, 0, BASELINE)
    monitor = quiet_monitor(stream.formula, baseline, method=method, arl=arl, seed=seed)
    step = 10 if arl < 100 else 20
    return first_alarm(
        monitor, lambda *span: stream.draw(rng, *span), BASELINE, LONGEST * arl, step
    )


def over_arl(runs, arl):
    return rates.run_length_ratio(run_length(runs) / arl, len(runs))


def ratios(streams, method):
    rows = []
    for stream in streams:
        row = {"stream": stream.name}
        for arl, count in COUNTS.items():
            row[f"replicates at {arl}"] = count
            row[f"run length / {arl}"] = over_arl(
                replicate(one_run, count, stream, method, arl), arl
            )
        rows.append(row)
    return pd.DataFrame(rows)


@section
def dr_run_lengths():
    return ratios(STREAMS + FOR_SCORES_ALONE, "dr_changepoint")


@section
def ipw_run_lengths():
    return ratios(STREAMS, "ipw_changepoint")


@section
def or_run_lengths():
    return ratios(STREAMS, "or_changepoint")


@section
def large_tied_run_lengths():
    arl, count = 20, 100
    rows = []
    for stream in LARGE_AND_TIED:
        row = {"stream": stream.name, "replicates": count}
        for method in ("dr_changepoint", "ipw_changepoint", "or_changepoint"):
            runs = replicate(one_run, count, stream, method, arl)
            row[f"run length, `{method}`"] = over_arl(runs, arl)
        rows.append(row)
    return pd.DataFrame(rows)
