"""The data of each job, and pycausal's side of it."""

import os
import subprocess
import sys
from copy import copy as copy_of
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pycausal import Monitor, fit, models
from pycausal.datasets import simulate

DESIGNS = dict.fromkeys(("l1", "mean", "quantile"), "l1_shift")
DESIGNS |= {"cate": "cate_sine", "dose": "dose_normal"}
BANDWIDTH = 0.4
ACTG_COVARIATES = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender symptom cd40 cd80"


def study(design, n, covariates=None):
    """A design's data and formula, padded with noise to a number of covariates."""
    data, formula, _ = simulate(design, n)
    data = data.filter(regex=r"^(y|a|x\d)$")
    for j in range(data.shape[1] - 1, (covariates or 0) + 1):
        data[f"x{j}"] = np.random.default_rng(j).normal(size=n)
        formula += f" + x{j}"
    return data, formula


def regression(n, dim, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, dim))
    return x, np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] ** 2 + 0.5 * rng.normal(size=n)


def held_out_error(predict, dim):
    x, y = regression(1000, dim, seed=1)
    return float(np.mean((predict(x) - y) ** 2))


def method(n, name, design=None, covariates=None, clustered=False, **options):
    """Any clusters have 100 rows."""
    target = name.split("_")[1]
    data, formula = study(design or DESIGNS[target], n, covariates)
    options |= {"by": "x1"} if target == "cate" else {}
    if clustered:
        options["cluster"] = np.random.default_rng(0).integers(max(n // 100, 20), size=n)
    return lambda: fit(formula, data, method=name, **options)


def on_one_thread(n, job, **settings):
    work = job(n, **settings)

    def limited():
        with threadpool_limits(1):
            return work()

    return limited


def printing(n, **settings):
    """Each run prints a copy that has never been printed."""
    result = method(n, **settings)()
    record = result._record

    def work():
        fresh = replace(record, diagnostics=replace(record.diagnostics))
        copy = copy_of(result)
        vars(copy)["_record"] = fresh
        return str(copy)

    return work


def detector(periods):
    data, formula, _ = simulate("changepoint_scenario1", 40, periods=periods, change=None)
    return lambda: fit(formula, data, method="dr_changepoint", time="time", baseline=30)


def updates(age):
    """Twenty updates of a monitor that has already seen `age` periods."""
    data, formula, _ = simulate("changepoint_scenario1", 40, periods=age + 300, change=None)
    monitor = Monitor(formula, data[data.time <= age], time="time", baseline=30, threshold=99)
    periods = iter([rows for _, rows in data[data.time > age].groupby("time")])
    return lambda: [monitor.update(next(periods)) for _ in range(20)]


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


def imports(_, modules):
    cached = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}  # as for an installed package
    command = [sys.executable, "-c", f"import {modules}"]
    return lambda: subprocess.run(command, env=cached, check=True)
