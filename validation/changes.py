"""Madrid Padilla and Yu: delays, and run lengths with no change."""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pycausal import Monitor, PycausalWarning
from pycausal.datasets import simulate
from pycausal.models import KernelRegressor
from tools.tables import judged
from validation.common import fit, replicate, section

BASELINE, CHANGE = 30, 50
# Table 1 at h = 20: per scenario and d, Algorithm 1 and DK at run lengths 20 and 40.
PAPER = {
    (1, 3): ((8.4, 17.7), (11.7, 38.9)),
    (1, 6): ((12.4, 16.6), (10.7, 26.2)),
    (2, 3): ((19.8, 28.5), (33.3, 34.3)),
    (2, 6): ((13.8, 26.3), (14.5, 29.8)),
    (3, 3): ((15.2, 25.3), (15.5, 25.4)),
    (3, 6): ((18.9, 25.5), (22.1, 28.8)),
    (4, 3): ((15.3, 22.9), (18.8, 25.5)),
    (4, 6): ((18.7, 28.8), (22.1, 32.2)),
}


def stream(seed, scenario, d, periods, change, twist):
    n = 400 if twist == "periods grow tenfold" else 40
    data, formula, _ = simulate(
        f"changepoint_scenario{scenario}", n, seed, d=d, periods=periods, change=change
    )
    if twist == "drift":
        data["y"] += 0.05 * data.time + 2 * np.sin(data.time / 7)
    elif twist == "periods grow tenfold":
        data = data[(data.time > BASELINE) | (data.unit <= 40)]
    return data, formula


def first_alarm(data, formula, after, step, **options):
    """Periods to the next alarm, whether it came, the threshold, and if none came before."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PycausalWarning)
        monitor = Monitor(
            formula, data[data.time <= after], time="time", baseline=BASELINE, **options
        )
    clean = monitor.result().alarm is None
    for start in range(after, data.time.max(), step):
        rows = monitor.update(data[data.time.between(start + 1, start + step)])
        if rows.alarm.any():
            return rows.time[rows.alarm].iloc[0] - after, True, rows.threshold[0], clean
    return data.time.max() - after, False, rows.threshold[0], clean


def one_run(seed, scenario, d, arl, options, twist=None, delay=True):
    """The run length is cut off at 6 times `arl`."""
    options = {"arl": arl, "seed": seed, **({"unit": "unit"} if scenario > 1 else {}), **options}
    quiet = stream(seed, scenario, d, BASELINE + 6 * arl, None, twist)
    run = dict(
        zip(
            ("length", "ended", "threshold", "clean"),
            first_alarm(*quiet, BASELINE, min(arl, 40), **options),
            strict=True,
        )
    )
    if delay:
        # The same seed and length give the same baseline, so the threshold carries over.
        options = {k: v for k, v in options.items() if k not in ("arl", "unit")}
        changed = stream(seed, scenario, d, BASELINE + 6 * arl, CHANGE, twist)
        run["delay"], _, _, run["clean"] = first_alarm(
            *changed, CHANGE, 5, threshold=run["threshold"], **options
        )
    return run


def run_length(runs):
    """Periods watched per alarm, which allows for the runs that were cut off."""
    return runs.length.sum() / max(runs.ended.sum(), 1)


@section
def change_table():
    rows = []
    for (scenario, d), paper in PAPER.items():
        for place, arl in enumerate((20, 40)):
            row = {"scenario": scenario, "d": d, "`arl`": arl}
            for name, published in zip(("ipw", "or", "dr"), (*paper, None), strict=True):
                options = {
                    "method": f"{name}_changepoint",
                    **({"bandwidth": 20} if published else {}),
                }
                runs = replicate(
                    one_run, 100 if (scenario, d) == (1, 3) else 30, scenario, d, arl, options
                )
                if published:
                    row[f"paper, {name}"] = published[place]
                row[f"`{name}`"] = f"{runs.delay[runs.clean].mean():.1f} ({run_length(runs):.0f})"
            rows.append(row)
    return pd.DataFrame(rows)


@section
def change_algorithm_one():
    rows = []
    for arl, paper in zip((20, 40), PAPER[1, 3][0], strict=True):
        runs = replicate(one_run, 400, 1, 3, arl, {"method": "ipw_changepoint", "bandwidth": 20})
        delays = {"paper": paper, "all runs": runs.delay.mean(), "median": runs.delay.median()}
        delays["no earlier alarm"] = runs.delay[runs.clean].mean()
        rows.append({"`arl`": arl, **{name: f"{value:.1f}" for name, value in delays.items()}})
    return pd.DataFrame(rows)


@section
def change_run_lengths():
    rows = []
    for scenario in (1, 2, 3, 4):
        for arl, twist in (
            (20, None),
            (40, None),
            (200, None),
            (40, "drift"),
            (40, "periods grow tenfold"),
        ):
            held = arl < 200 and twist is None
            runs = replicate(one_run, 200 if held else 100, scenario, 3, arl, {}, twist, held)
            most = (1.5 if scenario == 1 else 2) if held else np.inf
            row = {"scenario": scenario, "`arl`": arl, "condition": twist}
            row["run length / `arl`"] = judged(run_length(runs) / arl, 0.8, most, 2)
            if held:
                row["delay"] = judged(runs.delay[runs.clean].mean(), 0, 3.5, 1)
                row["delay, restarts included"] = judged(runs.delay.mean(), 0, 3.5, 1)
            rows.append(row)
    return pd.DataFrame(rows)


def one_panel(seed, options):
    """60 units keep their arms, and their errors are autoregressive with coefficient 0.8."""
    shocks = np.random.default_rng(seed).normal(size=(170, 60))
    time, unit = np.divmod(np.arange(150 * 60), 60)
    y = lfilter([1], [1, -0.8], shocks, axis=0)[20:].ravel()
    data = pd.DataFrame({"y": y, "a": unit % 2, "time": time + 1, "unit": unit})
    length, ended, *_ = first_alarm(data, "y ~ a", BASELINE, 20, arl=20, seed=seed, **options)
    return {"length": length, "ended": ended}


@section
def change_panel():
    calls = {'with `unit="unit"`': {"unit": "unit"}, "without": {}}
    ratios = {name: run_length(replicate(one_panel, 400, v)) / 20 for name, v in calls.items()}
    return pd.DataFrame([{name: judged(ratio, 0.8, digits=2) for name, ratio in ratios.items()}])


def one_crossing(seed, options):
    data, formula = stream(seed, 1, 3, 100, None, None)
    data["y"] += data.a * (data.time > CHANGE) * np.sign(data.x1 - 0.5)
    return {"delay": first_alarm(data, formula, CHANGE, 10, arl=40, seed=seed, **options)[0]}


@section
def change_without_average():
    calls = {
        "`dr_changepoint`": {},
        "`ipw_changepoint`, h = 20": {"method": "ipw_changepoint", "bandwidth": 20},
    }
    return pd.DataFrame(
        [{k: f"{replicate(one_crossing, 100, v).delay.mean():.1f}" for k, v in calls.items()}]
    )


def one_rough(seed):
    data, formula, truth = simulate("cate_rough", 4000, seed)
    grid = np.linspace(0.03, 0.97, 100)
    options = {"by": "x1", "grid": grid, "degree": 0, "n_boot": 10}
    one = fit(formula, data, method="ipw_cate", propensity=0.5, normalize=False, **options)
    arms = [
        KernelRegressor(degree=0).fit(rows[["x1"]].to_numpy(), rows.y)
        for _, rows in data.groupby("a")
    ]
    two = arms[1].predict(grid[:, None]) - arms[0].predict(grid[:, None])
    fits = {"one kernel": one.tidy().estimate, "two kernels": two}
    return {name: np.sqrt(np.mean((values - truth(grid)) ** 2)) for name, values in fits.items()}


@section
def one_kernel_or_two():
    return replicate(one_rough, 30).mean().map("{:.3f}".format).to_frame().T
