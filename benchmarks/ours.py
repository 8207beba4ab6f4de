"""pycausal's side of each job."""

import os
import subprocess
import sys

import pandas as pd

from benchmarks.data import held_out_error, regression, study, study_for
from benchmarks.measure import MOST_ROUNDS
from pycausal import Monitor, fit, models
from pycausal.datasets import simulate

BANDWIDTH = 0.4
ACTG_COVARIATES = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender symptom cd40 cd80"
# Enough for a stream to have 40 rows in each period.
SMALL_FIT_ROWS = 2_000
UPDATES = 20


def fitting(name, rows, **options):
    """The work of fitting a method to a study, on one thread."""
    return lambda: fit(rows.formula, rows.data, method=name, n_jobs=1, **rows.options, **options)


def method(n, name, covariates=0, **options):
    return fitting(name, study_for(name, n, covariates), **options)


def four_arms(n, **options):
    return fitting("cb_mean", study("mean_four_arms", n), **options)


def detector(periods):
    data, formula, _ = simulate("changepoint_scenario1", 40, periods=periods, change=None)
    return lambda: fit(formula, data, method="dr_changepoint", time="time", baseline=30)


def updates(age):
    """Updates of a monitor that has already seen `age` periods."""
    last = age + UPDATES * MOST_ROUNDS
    data, formula, _ = simulate("changepoint_scenario1", 40, periods=last, change=None)
    monitor = Monitor(formula, data[data.time <= age], time="time", baseline=30, threshold=99)
    periods = iter([rows for _, rows in data[data.time > age].groupby("time")])
    return lambda: [monitor.update(next(periods)) for _ in range(UPDATES)]


def kernel(n, n_jobs=1):
    x, y = regression(n, 4)
    return lambda: models.KernelRegressor(BANDWIDTH, degree=0, n_jobs=n_jobs).fit(x, y).predict(x)


def search(n):
    x, y = regression(n, 4)
    return lambda: held_out_error(models.KernelRegressor().fit(x, y).predict, 4)


def mave(n, path):
    data = pd.read_csv(path).head(n)
    x = data[ACTG_COVARIATES.split()].to_numpy(float)
    return lambda: models.SDRRegressor().fit(x, data.cd420)


def imports(modules):
    cached = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}  # as for an installed package
    command = [sys.executable, "-c", f"import {modules}"]
    return lambda: subprocess.run(command, env=cached, check=True)
