"""What a paper adds to its estimate: hidden confounding, missing values and several tests."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import pycausal
from validation import rates
from validation.common import covers, fit, replicate, replicate_apart, section

PULL = 0.6  # of the hidden confounder, which is -1 or 1, on the log odds and on the outcome


def confounded(rng, n, effect):
    x, hidden = rng.normal(size=n), rng.choice([-1, 1], n)
    a = (rng.random(n) < expit(0.5 * x + PULL * hidden)).astype(int)
    return pd.DataFrame({"y": effect * a + x + PULL * hidden + rng.normal(size=n), "a": a, "x": x})


@cache
def true_shares(target):
    """By integration over x. For a distribution, they are the largest over arms and thresholds."""
    x = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    chances = expit(0.5 * x + PULL * np.array([[-1], [1]]))
    in_arm = np.array([1 - chances, chances])  # arms by hidden values by x
    short, long = (1 / in_arm.mean(axis=1)).mean(axis=1), (1 / in_arm).mean(axis=(1, 2))
    weight = in_arm.mean(axis=1)
    uncertain = in_arm.prod(axis=1) / in_arm.sum(axis=1) ** 2  # the variance of 1(hidden = 1)
    if target == "mean":
        explained = (weight * uncertain).sum(axis=0).mean() * (2 * PULL) ** 2
        return explained / (explained + 1), 1 - short.sum() / long.sum()
    shares = []
    for threshold in np.linspace(-3, 3, 61):
        below = stats.norm.cdf(threshold - x - PULL * np.array([[-1], [1]]))
        seen = (in_arm * below).sum(axis=1) / in_arm.sum(axis=1)
        explained = (weight * uncertain * (below[0] - below[1]) ** 2).mean(axis=1)
        shares.append(explained / (weight * seen * (1 - seen)).mean(axis=1))
    return float(np.max(shares)), float(np.max(1 - short / long))


def true_distance(effect):
    y = np.linspace(-9, 9, 3601)
    density = [
        np.mean([stats.norm.pdf(y, shift + PULL * u, np.sqrt(2)) for u in (-1, 1)], axis=0)
        for shift in (0, effect)
    ]
    return np.abs(density[1] - density[0]).sum() * (y[1] - y[0])


def one_hidden(seed, method, effect, n=2000):
    target = method.split("_")[1]
    data = confounded(np.random.default_rng([seed, 1, *method.encode()]), n, effect)
    options = {"quantiles": [0.25, 0.5, 0.9]} if target == "quantile" else {}
    result = fit("y ~ a | x", data, method=method, n_boot=300, seed=seed, **options)
    table = result.sensitivity(*true_shares(target)).tidy()
    truth = true_distance(effect) if target == "l1" else effect
    return {
        "fit": covers(result.tidy(), truth).mean(),
        "limits": covers(table, truth).mean(),
        "interval": covers(table, truth, "interval").mean(),
        "slack": (truth - table.bound_low).mean(),
        "width": (table.conf_high - table.conf_low).mean(),
    }


@section
def hidden_confounding(count=300):
    rows = []
    cases = [("dr_mean", 0.5), ("ipw_mean", 0.5), ("cb_mean", 0.5), ("or_mean", 0.5)]
    for method, effect in [*cases, ("dr_l1", 0.0), ("dr_l1", 0.5), ("dr_quantile", 0.5)]:
        if effect:
            runs = replicate(one_hidden, count, method, effect).mean()
        else:
            runs = replicate_apart("no effect", one_hidden, count, method, effect).mean()
        rows.append(
            {
                "method": f"`{method}`",
                "effect": effect,
                "replicates": count,
                "coverage of the fit": rates.coverage(runs["fit"], count),
                "coverage of the bounds": rates.coverage(runs.limits, count),
                "their width": f"{runs.width:.2f}",
                "truth less lower bound": f"{runs.slack:.3f}",
            }
        )
    return pd.DataFrame(rows)


def incomplete(rng, n, is_dose=False):
    """The effect is 1 + x, and a third of the outcomes are missing, mostly where x is high."""
    x, z = rng.normal(size=(2, n))
    a = (rng.random(n) < expit(0.4 * x - 0.3 * z)).astype(int)
    if is_dose:
        a = 0.3 * x + rng.normal(size=n)
    y = a * (1 + x) + x + z + rng.normal(size=n)
    y[rng.random(n) > expit(1.1 - 0.7 * x - 0.4 * a)] = np.nan
    return pd.DataFrame({"y": y, "a": a, "x": x, "z": z})


def truth_of(method, table, bandwidth=None):
    if method.endswith("quantile"):
        return 1 + (np.sqrt(6) - np.sqrt(3)) * stats.norm.ppf(table.probability)
    if method.endswith("l1"):
        y = np.linspace(-15, 15, 3001)
        treated, untreated = np.sqrt(np.array([6, 3]) + bandwidth**2)  # a kernel adds its variance
        return np.abs(stats.norm.pdf(y, 1, treated) - stats.norm.pdf(y, 0, untreated)).sum() / 100
    if method.endswith("cate"):
        return 1 + table.x if "x" in table else 1.0
    return table.a if method.endswith("dose") else 1.0


def one_weighted(seed, method, n=1000):
    data = incomplete(np.random.default_rng([seed, 2, *method.encode()]), n, "dose" in method)
    options = {"n_boot": 200, "seed": seed} | ({"by": "z"} if "cate" in method else {})
    found = {}
    for mode in ("drop", "weight"):
        result = fit("y ~ a | x + z", data, method=method, missing=mode, **options)
        table = result.tidy()
        found[mode] = covers(table, truth_of(method, table, result.bandwidth)).mean()
    return found | {"width": (table.conf_high - table.conf_low).median()}


@section
def missing_outcomes():
    rows = []
    means = [f"{name}_mean" for name in ("or", "ipw", "cb", "dr")]
    for method in [*means, "dr_l1", "dr_quantile", "dr_cate", "dr_dose"]:
        count = 500 if method in means else 200
        runs = replicate(one_weighted, count, method).mean()
        rows.append(
            {
                "method": f"`{method}`",
                "replicates": count,
                'coverage, `"drop"`': rates.coverage(runs["drop"], count),
                'coverage, `"weight"`': rates.coverage(runs.weight, count),
                "its width": f"{runs.width:.2f}",
            }
        )
    return pd.DataFrame(rows)


def imputations(data, count, rng):
    """By scikit-learn, in each arm by itself, so that the effect may vary."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for _ in range(count):
        filled = data.copy()
        for _, rows in data.groupby("a"):
            # Its draws leave out the error that rows share, so it is fitted to a resample.
            seed, columns = int(rng.integers(2**31)), rows[["y", "x", "z"]]
            imputer = IterativeImputer(
                sample_posterior=True, max_iter=3, skip_complete=True, random_state=seed
            )
            imputer.fit(columns.sample(frac=1, replace=True, random_state=seed))
            filled.loc[rows.index, columns.columns] = imputer.transform(columns)
        yield filled


def one_pooled(seed, method, n=600, count=5):
    rng = np.random.default_rng([seed, 3, *method.encode()])
    data = incomplete(rng, n)
    data.loc[rng.random(n) < 0.15, "z"] = np.nan
    options = {"n_boot": 200, "seed": seed} | ({"by": "x"} if "cate" in method else {})
    fits = [
        fit("y ~ a | x + z", each, method=method, **options)
        for each in imputations(data, count, rng)
    ]
    table, single = pycausal.pool(fits).tidy(), fits[0].tidy()
    truth = truth_of(method, table)
    return {
        "single": covers(single, truth).mean(),
        "pooled": covers(table, truth).mean(),
        "band": covers(table, truth, "band").all() if "band_low" in table else np.nan,
        "width": (table.conf_high - table.conf_low).median(),
    }


@section
def pooled_coverage(count=200):
    rows = []
    for method in ("dr_mean", "dr_quantile", "dr_cate"):
        runs = replicate(one_pooled, count, method).astype(float).mean()
        rows.append(
            {
                "method": f"`{method}`",
                "replicates": count,
                "coverage, one imputation": rates.coverage(runs.single, count),
                "coverage, pooled": rates.coverage(runs.pooled, count),
                "its width": f"{runs.width:.2f}",
                "band coverage": "" if np.isnan(runs.band) else rates.coverage(runs.band, count),
            }
        )
    return pd.DataFrame(rows)


FOUR_ARMS = {
    "normal, 400 rows": ([100, 100, 100, 100], [1, 1, 1, 1]),
    "unequal spreads, 80 rows": ([35, 20, 15, 10], [1, 1, 2, 3]),
    "5% risk, 600 rows": ([240, 180, 120, 60], None),
}


def one_four_arms(seed, design, method, effect):
    rng = np.random.default_rng([seed, 4, *design.encode(), *method.encode()])
    sizes, spreads = FOUR_ARMS[design]
    a, x = np.repeat(np.arange(4), sizes), rng.normal(size=sum(sizes))
    shift = effect * (a == 1)
    if spreads is None:
        y = 1.0 * (rng.random(len(a)) < expit(-3 + 0.3 * x + 2 * shift))
    else:
        y = x + shift + np.take(spreads, a) * rng.normal(size=len(a))
    data = pd.DataFrame({"y": y, "a": a, "x": x})
    result = fit("y ~ a | x", data, method=method, n_boot=400, seed=seed)
    adjusted = result.tidy(adjust="max-t")
    return {
        "unadjusted": result.tidy().p_value.min() <= 0.05,
        "joint": result.test_joint().p_value[0] <= 0.05,
        "max-t": adjusted.p_value.min() <= 0.05,
    }


@section
def four_arms():
    rows, first = [], next(iter(FOUR_ARMS))
    cases = [(design, "dr_mean") for design in FOUR_ARMS] + [
        (first, "dr_l1"),
        (first, "dr_quantile"),
    ]
    for design, method in cases:
        count = 1000 if method == "dr_mean" else 300
        null = replicate(one_four_arms, count, design, method, 0.0).mean()
        real = replicate(one_four_arms, count // 5, design, method, 0.6).mean()
        rows.append(
            {
                "design": design,
                "method": f"`{method}`",
                "replicates": count,
                "size, unadjusted": rates.size(null.unadjusted, count),
                "size, `test_joint()`": rates.size(null.joint, count),
                'size, `"max-t"`': rates.size(null["max-t"], count),
                "replicates with an effect": count // 5,
                "power, `test_joint()`": rates.share(real.joint, count // 5, digits=2),
                'power, `"max-t"`': rates.share(real["max-t"], count // 5, digits=2),
            }
        )
    return pd.DataFrame(rows)
