"""Madrid Padilla and Yu: delays, and the sizes of changes."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from pycausal.datasets import simulate
from pycausal.models import KernelRegressor
from validation import rates
from validation.common import covers, fit, replicate, section
from validation.rough_designs.streams import BASELINE
from validation.run_lengths import COUNTS, LONGEST, first_alarm, over_arl, quiet_monitor

CHANGE = 50
# By window and scenario, a line for each of (d, h) = (3, 20), (3, 4), (6, 20) and (6, 4). It has
# the delays of Algorithm 1 and of DK at a run length of 20, and then at 40.
PAPER = {
    3: [
        ["8.4 11.7 17.7 38.9", "21.3 22.3 33.7 33.7", "12.4 10.7 16.6 26.2", "11.3 16.3 21.4 29.9"],
        [
            "19.8 33.3 28.5 34.3",
            "14.2 17.0 26.9 27.5",
            "13.8 14.5 26.3 29.8",
            "16.8 17.2 30.1 27.3",
        ],
        ["15.2 15.5 25.3 25.4", "11.0 22.1 23.6 38.9", "18.9 22.1 25.5 28.8", "8.7 15.4 25.5 25.5"],
        [
            "15.3 18.8 22.9 25.5",
            "22.0 23.4 25.4 25.4",
            "18.7 22.1 28.8 32.2",
            "15.3 15.4 27.2 28.8",
        ],
    ],
    7: [
        ["13.4 15.0 28.5 27.2", "14.6 21.3 32.5 33.0", "16.0 8.4 29.3 21.7", "15.7 11.5 31.4 20.9"],
        ["4.1 5.9 14.7 15.8", "16.6 12.5 27.1 35.1", "24.4 17.1 36.1 32.7", "16.9 20.1 30.2 26.9"],
        ["9.4 16.0 22.7 26.2", "5.8 22.8 16.1 39.3", "12.6 16.0 25.9 22.7", "12.6 30.0 32.0 32.9"],
        ["6.2 22.8 22.7 29.4", "12.9 12.9 22.8 39.3", "12.8 16.2 26.0 26.1", "9.3 9.5 19.5 29.4"],
    ],
}


def scenario(number, seed, *keys, **settings):
    """The data and formula, and the options that a panel needs. `keys` keep cells' seeds apart."""
    seed = int(np.random.default_rng([seed, number, *keys]).integers(2**31))
    data, formula, _ = simulate(f"changepoint_scenario{number}", 40, seed, **settings)
    return data, formula, {"seed": seed} | ({"unit": "unit"} if number > 1 else {})


def periods_of(data, after, count):
    return data[data.time.between(after + 1, after + count)]


def next_alarm(data, formula, after, step=5, **options):
    """From period `after`, with whether any alarm came before."""
    monitor = quiet_monitor(formula, data[data.time <= after], **options)
    clean = monitor.result().alarm is None
    longest = data.time.max() - after
    return first_alarm(monitor, partial(periods_of, data), after, longest, step) | {"clean": clean}


def one_paper_delay(seed, number, d, bandwidth, window, method, arl):
    data, formula, options = scenario(number, seed, d, bandwidth, window, arl, d=d)
    options |= {"method": method, "bandwidth": bandwidth, "window": window, "arl": arl}
    return next_alarm(data, formula, CHANGE, **options)


def paper_table(window):
    rows = []
    for number, lines in enumerate(PAPER[window], start=1):
        for (d, bandwidth), line in zip([(3, 20), (3, 4), (6, 20), (6, 4)], lines, strict=True):
            row, published = {"scenario": number, "d": d, "h": bandwidth}, iter(line.split())
            for arl in (20, 40):
                for name in ("ipw", "or"):
                    settings = (number, d, bandwidth, window, f"{name}_changepoint", arl)
                    delay = replicate(one_paper_delay, 50, *settings).length.mean()
                    row[f"`{name}`, {arl}"] = f"{delay:.1f} ({next(published)})"
            rows.append(row)
    return pd.DataFrame(rows)


@section
def change_table():
    return paper_table(window=3)


@section
def change_table_of_seven():
    return paper_table(window=7)


def one_quiet_run(seed, number, arl, **options):
    periods = BASELINE + LONGEST * arl
    data, formula, own = scenario(number, seed, arl, periods=periods, change=None)
    return next_alarm(data, formula, BASELINE, step=20, arl=arl, **own, **options)


def one_delay(seed, number, arl):
    data, formula, options = scenario(number, seed, arl, 1, periods=CHANGE + 2 * arl)
    return next_alarm(data, formula, CHANGE, baseline=BASELINE, arl=arl, **options)


@section
def change_run_lengths():
    rows = []
    for number in (1, 2, 3, 4):
        for arl, count in COUNTS.items():
            quiet = replicate(one_quiet_run, count, number, arl)
            delays = replicate(one_delay, 400 if number == 1 else 60, number, arl)
            rows.append(
                {
                    "scenario": number,
                    "`arl`": arl,
                    "replicates": len(quiet),
                    "run length / `arl`": over_arl(quiet, arl),
                    "replicates with a change": len(delays),
                    "delay": f"{delays.length.mean():.1f}",
                    "with no earlier alarm": f"{delays.length[delays.clean].mean():.1f}",
                }
            )
    return pd.DataFrame(rows)


def one_after_a_false_alarm(seed, gap, arl=40):
    """Scenario 1's change comes when `gap` periods have passed since the first false alarm."""
    data, formula, options = scenario(1, seed, gap, 2, periods=400, change=None)
    monitor = quiet_monitor(formula, data[data.time <= BASELINE], arl=arl, **options)
    found = first_alarm(monitor, partial(periods_of, data), BASELINE, 280, step=20)
    change = BASELINE + found["length"] + gap
    data = data.eval(f"y = y + a * x1 * (time > {change})")
    data = data[data.time <= change + 2 * arl]
    return next_alarm(data, formula, change, baseline=BASELINE, arl=arl, **options)


@section
def change_after_a_false_alarm():
    delays = {gap: replicate(one_after_a_false_alarm, 150, gap).length for gap in (0, 1, 2, 4, 8)}
    return pd.DataFrame(
        {
            "periods between": gap,
            "replicates": len(each),
            "mean delay": f"{each.mean():.1f}",
            "median": each.median(),
        }
        for gap, each in delays.items()
    )


def one_size(seed, shift, method="dr_changepoint"):
    data, formula, options = scenario(1, seed, int(10 * shift), 3, periods=80, change=None)
    data["y"] += shift * data.a * (data.time > CHANGE)
    result = fit(formula, data, method=method, time="time", baseline=CHANGE, **options)
    effects = result.effects()
    found = {"periods": covers(effects, shift * (effects.time > CHANGE)).mean()}
    for _, alarm in result.alarms.head(1).dropna().iterrows():
        found |= {"change": alarm.change / shift, "covers": covers(alarm, shift, "change")}
        found |= {
            "later": alarm.later_change / shift,
            "later covers": covers(alarm, shift, "later"),
        }
        found["alarms"] = len(result.alarms)
    return found


@section
def change_sizes():
    rows = []
    for shift in (0.3, 0.5, 1.0, 2.0):
        runs = replicate(one_size, 200, shift).astype(float)
        sized = runs.dropna()
        rows.append(
            {
                "change": shift,
                "replicates": len(runs),
                "coverage of `effects()`": rates.coverage(runs.periods.mean(), len(runs)),
                "replicates with an alarm": len(sized),
                "alarms": f"{sized.alarms.mean():.2f}",
                "`change` / truth": f"{sized.change.mean():.2f}",
                "coverage of `change`": rates.coverage(sized.covers.mean(), len(sized)),
                "`later_change` / truth": f"{sized.later.mean():.2f}",
                "coverage of `later_change`": rates.coverage(
                    sized["later covers"].mean(), len(sized)
                ),
            }
        )
    return pd.DataFrame(rows)


def one_panel(seed, options):
    """60 units keep their arms, and their errors are autoregressive with coefficient 0.8."""
    shocks = np.random.default_rng(seed).normal(size=(170, 60))
    time, unit = np.divmod(np.arange(150 * 60), 60)
    y = lfilter([1], [1, -0.8], shocks, axis=0)[20:].ravel()
    data = pd.DataFrame({"y": y, "a": unit % 2, "time": time + 1, "unit": unit})
    return next_alarm(data, "y ~ a", BASELINE, step=20, arl=20, seed=seed, **options)


def one_clustered(seed, options):
    """Each period has 16 new clusters of 10 rows, which share an arm and half their variance."""
    rng = np.random.default_rng([seed, 1])
    cluster = np.arange(150 * 160) // 10
    y = rng.normal(size=150 * 16)[cluster] + rng.normal(size=len(cluster))
    data = pd.DataFrame({"y": y, "a": cluster % 2, "time": cluster // 16 + 1, "group": cluster})
    return next_alarm(data, "y ~ a", BASELINE, step=20, arl=20, seed=seed, **options)


@section
def change_panel(count=100):
    calls = {
        "units with `unit=`": (one_panel, {"unit": "unit"}),
        "units without": (one_panel, {}),
        "clusters with `cluster=`": (one_clustered, {"cluster": "group"}),
    }
    return pd.DataFrame(
        {"method": f"`{method}`", "replicates": count}
        | {
            f"run length / 20, {name}": over_arl(
                replicate(one, count, {"method": method} | own), 20
            )
            for name, (one, own) in calls.items()
        }
        for method in ("dr_changepoint", "ipw_changepoint", "or_changepoint")
    )


def one_crossing(seed, options):
    data, formula, own = scenario(1, seed, 4, change=None)
    data["y"] += data.a * (data.time > CHANGE) * np.sign(data.x1 - 0.5)
    return next_alarm(data, formula, CHANGE, baseline=BASELINE, arl=40, **own, **options)


@section
def change_without_average(count=100):
    calls = {
        "`dr_changepoint`": {},
        "`ipw_changepoint`, h = 20": {"method": "ipw_changepoint", "bandwidth": 20},
    }
    row = {"replicates": count}
    for name, options in calls.items():
        row[name] = f"{replicate(one_crossing, count, options).length.mean():.1f}"
    return pd.DataFrame([row])


def one_rough(seed, rule):
    data, formula, truth = simulate("cate_rough", 4000, seed)
    grid = np.linspace(0.03, 0.97, 100)
    options = {"by": "x1", "grid": grid, "degree": 0, "n_boot": 10, "bandwidth": rule}
    chance = data.a.mean()
    one = fit(formula, data, method="ipw_cate", propensity=chance, normalize=False, **options)
    arms = [
        KernelRegressor(rule, degree=0).fit(rows[["x1"]].to_numpy(), rows.y)
        for _, rows in data.groupby("a")
    ]
    two = arms[1].predict(grid[:, None]) - arms[0].predict(grid[:, None])
    fits = {"one kernel": one.tidy().estimate, "two kernels": two}
    return {name: np.sqrt(np.mean((values - truth(grid)) ** 2)) for name, values in fits.items()}


@section
def one_kernel_or_two(count=30):
    rows = []
    for rule in ("rsw", "cv"):
        errors = replicate(one_rough, count, rule).mean().map("{:.3f}".format)
        rows.append({"bandwidth": f'`"{rule}"`', "replicates": count, **errors})
    return pd.DataFrame(rows)
