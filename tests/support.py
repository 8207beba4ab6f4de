"""One small study that every method can fit, and ways to compare results."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import pycausal

TABLE = pycausal.methods().set_index("method")
METHODS = list(TABLE.index)
NHEFS_TERMS = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2) + smokeyrs"
    " + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
NHEFS = f"wt82_71 ~ qsmk | {NHEFS_TERMS}"


def over(*, taking=None, kind=None, adjusted=False):
    """Parametrise a test over the method table."""
    chosen = [
        name
        for name, row in TABLE.iterrows()
        if (taking is None or taking in row.options)
        and (kind is None or kind in row.treatment)
        and not (adjusted and name.startswith("rct"))
    ]
    assert chosen
    return pytest.mark.parametrize("method", chosen)


def frame(n=240, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.4 * x)).astype(int)
    dose = 0.3 * x + rng.normal(size=n)
    y = 1 + x + 0.5 * z + 0.8 * a + 0.3 * dose + rng.normal(size=n)
    group = rng.choice(["north", "south", "west"], n)
    columns = {"y": y, "a": a, "dose": dose, "x": x, "z": z, "group": group}
    return pd.DataFrame(columns | {"t": np.arange(n) * 12 // n, "unit": np.arange(n) % 40})


def treatment(method):
    return "dose" if method.endswith("dose") else "a"


def run(method, data, terms="x + z", y="y", a=None, **options):
    """Fit with the options that the method requires, and few draws."""
    defaults = {"n_boot": 100}
    if method.endswith("cate"):
        defaults["by"] = "x"
    elif method.endswith("changepoint"):
        defaults = {"time": "t", "baseline": 8} | ({} if "threshold" in options else {"arl": 10})
    bar = f" | {terms}" if terms and not method.startswith("rct") else ""
    formula = f"{y} ~ {a or treatment(method)}{bar}"
    return pycausal.fit(formula, data, method=method, **{**defaults, **options})


def numbers(result):
    table = result.tidy()
    first = "statistic" if "statistic" in table else "estimate"
    return table.loc[:, first:].drop(columns=["alarm"], errors="ignore").astype(float)


def assert_same(first, second, tolerance=1e-6):
    np.testing.assert_allclose(numbers(first), numbers(second), rtol=tolerance, atol=tolerance)


def noted(result, *words):
    return any(all(word in note for word in words) for note in result.notes)


def least_coverage(count, level=0.95):
    """Three Monte Carlo errors below the nominal level."""
    return level - 3 * np.sqrt(level * (1 - level) / count)


def assert_curves_cover(runs):
    """A replicate's share of points covered varies less than a coin, so it has its own error."""
    assert runs.pointwise.mean() >= max(0.95 - 3 * runs.pointwise.sem(), least_coverage(len(runs)))
    assert runs.uniform.mean() >= least_coverage(len(runs))


def numerical_error(estimate, n, step=1e-5):
    """The sandwich error by brute force: differentiate the estimate in each row's weight."""
    base = estimate(np.ones(n))
    slopes = [(estimate(1 + step * (np.arange(n) == i)) - base) / step for i in range(n)]
    return np.sqrt(np.sum(np.square(slopes), axis=0))


def need(program):
    """Skip without a program that CI installs."""
    if shutil.which(program) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
