"""Quantile effects: coverage and width, and the size and power of their tests."""

import numpy as np
import pandas as pd
from scipy import special, stats

from validation import designs, rates
from validation.common import covers, fit, replicate, replicate_apart, section
from validation.rough_designs.design import normal_quadrature

DECILES = np.arange(1, 10) / 10
STEP = 0.125


def _count(x, a):
    return stats.nbinom(2, 2 / (2 + np.exp(1.3 + 0.5 * x + 0.3 * a)))


def _spends(x, a):
    return special.expit(0.7 + 0.5 * x + 0.3 * a)


# Each gives the outcome's distribution, from the confounder and the arm.
LAWS = {
    "normal": lambda x, a: stats.norm(0.6 * x + 0.5 * a, 1 + 0.2 * a),
    "lognormal": lambda x, a: stats.lognorm(0.8, scale=np.exp(0.6 * x + 0.3 * a)),
    "zero-inflated": lambda x, a: stats.lognorm(0.8, scale=np.exp(0.6 * x + 0.3 * a)),
    "counts": _count,
    "rounded": lambda x, a: stats.norm(0.6 * x + 0.53 * a),
}


def draw(seed, name, n, is_trial=False):
    rng = np.random.default_rng([seed, n, *name.encode()])
    x1, x2 = rng.normal(size=(2, n))
    propensity = 0.5 if is_trial else special.expit(0.6 * x1 - 0.3 * x2)
    a = (rng.random(n) < propensity).astype(int)
    y = LAWS[name](x1, a).rvs(random_state=rng).astype(float)
    if name == "rounded":
        y = np.round(y / STEP) * STEP
    if name == "zero-inflated":
        y *= rng.random(n) < _spends(x1, a)
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2})


def true_effects(name):
    x, weight = normal_quadrature(40)
    grid = np.arange(-6000, 30_000) / 1000
    quantiles = []
    for a in (0, 1):
        below = LAWS[name](x[:, None], a).cdf(grid)
        if name == "zero-inflated":
            spends = _spends(x[:, None], a)
            below = (1 - spends) * (grid >= 0) + spends * below
        quantiles.append(grid[np.searchsorted(weight @ below, DECILES)])
    if name == "rounded":
        quantiles = np.round(np.array(quantiles) / STEP) * STEP
    return quantiles[1] - quantiles[0]


def one_fit(seed, name, n, truth, method="dr_quantile", **options):
    is_trial = method == "rct_quantile"
    formula = "y ~ a" if is_trial else designs.FORMULA
    table = fit(formula, draw(seed, name, n, is_trial), method=method, seed=seed, **options).tidy()
    return {
        "pointwise": covers(table, truth).to_numpy(),
        "uniform": covers(table, truth, "band").all(),
        "error": (table.estimate - truth).to_numpy(),
        "width": (table.conf_high - table.conf_low).to_numpy(),
    }


def _coverage(runs):
    pointwise = np.stack(runs.pointwise).mean(axis=0)
    ideal = 2 * np.quantile(np.abs(np.stack(runs.error)), 0.95, axis=0)
    width = np.median(np.stack(runs.width), axis=0)
    return {
        "replicates": len(runs),
        "pointwise coverage": rates.coverage(pointwise.mean(), len(runs)),
        "lowest coverage": rates.coverage(pointwise.min(), len(runs)),
        "band coverage": rates.coverage(runs.uniform.mean(), len(runs)),
        "width / ideal": f"{width.sum() / ideal.sum():.2f}",
    }


@section
def quantile_coverage():
    return pd.DataFrame(
        {"outcome": name, "n": n} | _coverage(replicate(one_fit, 500, name, n, true_effects(name)))
        for name in LAWS
        for n in (500, 2000)
    )


CALLS = {
    "`or_quantile`": {"method": "or_quantile"},
    "`ipw_quantile`": {"method": "ipw_quantile"},
    "`cb_quantile`": {"method": "cb_quantile"},
    "`dr_quantile`, propensity wrong": {"propensity_formula": "x2"},
    "`dr_quantile`, outcome model wrong": {"outcome_formula": "x2"},
}


@section
def quantile_methods():
    truth = true_effects("lognormal")
    rows = []
    for call, options in CALLS.items():
        runs = replicate_apart(call, one_fit, 500, "lognormal", 1000, truth, **options)
        rows.append({"call": call} | _coverage(runs))
    return pd.DataFrame(rows)


@section
def quantile_trials():
    rows = []
    for name in LAWS:
        for n in (100, 500):
            stream = f"trial, {name}, {n}"
            runs = replicate_apart(
                stream, one_fit, 500, name, n, true_effects(name), "rct_quantile"
            )
            rows.append({"outcome": name, "n": n} | _coverage(runs))
    return pd.DataFrame(rows)


# Each gives the treated outcome from the untreated one, and says which tests' nulls are true.
EFFECTS = {
    "none": (lambda y: y, ("flat", "dominance", "joint")),
    "shift up by 1": (lambda y: y + 1, ("flat", "dominance")),
    "shift down by 1": (lambda y: y - 1, ("flat",)),
    "spread times 1.4": (lambda y: 4 + 1.4 * (y - 4), ()),
}
SHAPES = {
    "normal": lambda latent: 4 + 4 * latent,
    "lognormal": lambda latent: 4 * np.exp(0.8 * latent),
    "rounded": lambda latent: 4 + np.round(16 * latent) / 4,
    "counts": lambda latent: np.floor(4.5 * np.exp(0.8 * latent)),
}


def one_test(seed, shape, effect, n=1000):
    rng = np.random.default_rng([seed, *shape.encode(), *effect.encode()])
    x1, x2, noise = rng.normal(size=(3, n))
    a = rng.random(n) < special.expit(0.6 * x1)
    y = SHAPES[shape](0.6 * x1 + 0.8 * noise)
    data = pd.DataFrame({"y": np.where(a, EFFECTS[effect][0](y), y), "a": a, "x1": x1, "x2": x2})
    result = fit(designs.FORMULA, data, method="dr_quantile", seed=seed)
    tests = ("flat", "dominance", "joint")
    return {test: getattr(result, f"test_{test}")().p_value[0] <= 0.05 for test in tests}


@section
def quantile_tests():
    rows = []
    for shape in SHAPES:
        for effect, (_, true_nulls) in EFFECTS.items():
            runs = replicate(one_test, 500, shape, effect)
            row = {"outcome": shape, "effect": effect, "replicates": len(runs)}
            for test, rate in runs.mean().items():
                cell = rates.rejections(rate, len(runs), null_is_true=test in true_nulls)
                row[f"`test_{test}()` rejects"] = cell
            rows.append(row)
    return pd.DataFrame(rows)
