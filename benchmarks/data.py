"""The data of each job."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pycausal.datasets import simulate

# The methods that stand for their targets.
METHODS = (
    "dr_mean",
    "cb_mean",
    "dr_l1",
    "dr_quantile",
    "dr_cate",
    "cb_dose",
    "dr_dose",
    "dr_changepoint",
)
DESIGNS = {
    "mean": "l1_shift",
    "l1": "l1_shift",
    "quantile": "l1_shift",
    "cate": "cate_sine",
    "dose": "dose_normal",
    "changepoint": "changepoint_scenario1",
}
PERIODS = 50
BASELINE = 20
CLUSTER_ROWS = 100
FEWEST_CLUSTERS = 20


class Study(NamedTuple):
    data: pd.DataFrame
    formula: str
    options: dict[str, Any]  # those that the target cannot do without


def _generator(column):
    """A stream for each added column, apart from the design's, or they would be correlated."""
    return np.random.default_rng(list(column.encode()))


def target_of(method):
    return method.partition("_")[2]


def study(design, n, covariates=0):
    """A design's n rows, padded with noise to a number of covariates."""
    options = {}
    if design.startswith("changepoint"):
        data, formula, _ = simulate(design, n // PERIODS, periods=PERIODS, change=None)
        options = {"time": "time", "baseline": BASELINE}
    else:
        data, formula, _ = simulate(design, n)
    if design.startswith("cate"):
        options = {"by": "x1"}
    columns = dict(data.filter(regex=r"^(y|a|time|x\d)$").items())
    for j in range(data.filter(like="x").shape[1] + 1, covariates + 1):
        columns[f"x{j}"] = _generator(f"x{j}").normal(size=len(data))
        formula += f" + x{j}"
    return Study(data=pd.DataFrame(columns), formula=formula, options=options)


def study_for(method, n, covariates=0):
    return study(DESIGNS[target_of(method)], n, covariates)


def clusters(data):
    """Each row's cluster. Its rows are scattered, except that in a stream they are neighbours."""
    n = len(data)
    if "time" in data:
        return np.arange(n) // min(CLUSTER_ROWS, n // PERIODS // FEWEST_CLUSTERS)
    return _generator("cluster").integers(max(n // CLUSTER_ROWS, FEWEST_CLUSTERS), size=n)


def sampling_weights(data):
    return _generator("weight").uniform(0.5, 2.0, size=len(data))


def with_factor(plain, levels):
    """The study with one more covariate: a factor whose levels are equally likely."""
    codes = _generator("group").integers(levels, size=len(plain.data))
    return Study(
        data=plain.data.assign(group=pd.Categorical(codes)),
        formula=f"{plain.formula} + group",
        options=plain.options,
    )


def regression(n, dim, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, dim))
    return x, np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] ** 2 + 0.5 * rng.normal(size=n)


def held_out_error(predict, dim):
    x, y = regression(1000, dim, seed=1)
    return float(np.mean((predict(x) - y) ** 2))
