"""Distances on costs and counts: double robustness, noise, bias, power, and small sites."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal, special, stats

import pycausal
from pycausal.datasets import simulate
from validation import designs, rates
from validation.common import covers, fit, replicate, replicate_apart, section
from validation.distances import EFFECTS
from validation.rough_designs.design import normal_quadrature

ROWS = 1500


def _count(mean, size=2):
    return stats.nbinom(size, size / (size + mean))


# Each gives the outcome's distribution, from the confounder and the effect (0 or 1).
LAWS = {
    "lognormal": lambda x, e: stats.lognorm(0.8, scale=np.exp(x + 0.5 * e)),
    "varying spread": lambda x, e: stats.norm(0.5 * e, np.exp(0.5 * x)),
    "counts": lambda x, e: _count(np.exp(1.5 + 0.7 * x + 0.5 * e)),
    "gamma": lambda x, e: stats.gamma(1.2, scale=np.exp(0.7 * x + 0.5 * e)),
    "proportions": lambda x, e: stats.beta(
        8 * special.expit(x - 1 + 0.6 * e), 8 * special.expit(1 - x - 0.6 * e)
    ),
}


def confounded(seed, name, effect, n=ROWS):
    rng = np.random.default_rng([seed, int(effect), *name.encode()])
    x1, x2 = rng.normal(size=(2, n))
    a = (rng.random(n) < special.expit(0.8 * x1)).astype(int)
    y = LAWS[name](x1, a * effect).rvs(random_state=rng)
    return pd.DataFrame({"y": y, "a": a, "x1": x1, "x2": x2})


def _gap_below(name, points):
    """The treated arm's distribution function less the control's."""
    x, weight = normal_quadrature(40)
    by_arm = [weight @ LAWS[name](x[:, None], effect).cdf(points) for effect in (0, 1)]
    return by_arm[1] - by_arm[0]


def _biweight(half_width):
    """On whole steps, with a half-width in steps."""
    steps = np.arange(-int(half_width), int(half_width) + 1)
    kernel = (1 - (steps / half_width) ** 2) ** 2
    return kernel / kernel.sum()


def _reflected(gap, half_width):
    kernel = _biweight(half_width)
    return signal.convolve(np.pad(gap, len(kernel) // 2, mode="symmetric"), kernel, "valid")


def smoothed_truth(name, result):
    """The true distance, smoothed as the fit was. Beyond the grid, the gap keeps one sign."""
    half_width = np.sqrt(7) * result.bandwidth
    if name == "counts":
        table = result.densities().query("arm == 0")
        masses = int(table.get("point_mass", pd.Series([False])).sum())
        edges = np.r_[np.arange(-1, table["y"].max()), np.inf]
        gap = np.diff(_gap_below(name, np.minimum(edges, 1e6)))
        return np.abs(gap[:masses]).sum() + np.abs(_reflected(gap[masses:], half_width)).sum()
    step = half_width / 25
    low = -12 if name == "varying spread" else 0
    edges = low + step * np.arange(int((1.5 if name == "proportions" else 24) / step))
    below = _gap_below(name, edges)
    return np.abs(_reflected(np.diff(below), 25)).sum() + abs(below[0]) + abs(below[-1])


def one_wrong_propensity(seed, name, effect):
    data = confounded(seed, name, effect)
    result = fit(designs.FORMULA, data, method="dr_l1", propensity_formula="x2", seed=seed)
    row, truth = result.tidy().iloc[0], smoothed_truth(name, result) if effect else 0.0
    return {
        "truth": truth,
        "covers": covers(row, truth),
        "rejects": row.p_value <= 0.05,
        "width": row.conf_high - row.conf_low,
    }


@section
def l1_wrong_propensity():
    rows = []
    for name in LAWS:
        null, real = (replicate(one_wrong_propensity, 500, name, effect) for effect in (0, 1))
        rows.append(
            {
                "outcome": name,
                "replicates": len(null),
                "size": rates.size(null.rejects.mean(), len(null)),
                "replicates with an effect": len(real),
                "truth": f"{real.truth.mean():.3f}",
                "coverage": rates.coverage(real.covers.mean(), len(real)),
                "width": f"{real.width.mean():.3f}",
                "power": rates.share(real.rejects.mean(), len(real)),
            }
        )
    return pd.DataFrame(rows)


def one_floor(seed, name):
    if name in LAWS:
        data = confounded(seed, name, effect=0)
    else:
        data = confounded(seed, "lognormal", effect=0)
        noise = np.random.default_rng([seed, 1]).normal(size=len(data))
        data["y"] = np.sqrt(name) * data["x1"] + np.sqrt(1 - name) * noise
    calls = {
        "`dr_l1`": {"method": "dr_l1"},
        "`ipw_l1`": {"method": "ipw_l1"},
        '`"location"`': {"method": "dr_l1", "outcome_model": "location"},
    }
    return {
        label: fit(designs.FORMULA, data, seed=seed, **options).tidy().noise_floor[0]
        for label, options in calls.items()
    }


@section
def l1_noise_floors():
    rows = []
    for name in (*LAWS, 0.25, 0.5, 0.75, 0.9):
        outcome = name if name in LAWS else f"normal, R² = {name}"
        floors = replicate_apart(outcome, one_floor, 40, name)
        means = floors.mean().map("{:.4f}".format)
        rows.append({"outcome": outcome, "replicates": len(floors), **means})
    return pd.DataFrame(rows)


def one_bias(seed, effect, n):
    data, formula, truth = simulate(EFFECTS[effect][0], n, seed, **EFFECTS[effect][1])
    result = fit(formula, data, method="dr_l1", seed=seed, n_boot=200)
    return dict(result.tidy().iloc[0][["estimate", "debiased"]] - truth(result.bandwidth))


@section
def l1_debiased():
    rows = []
    for n in (500, 2000):
        for effect in EFFECTS:
            errors = replicate_apart(f"bias, {effect}, {n}", one_bias, 300, effect, n)
            rmse = np.sqrt(np.square(errors).mean())
            rows.append(
                {
                    "effect": effect,
                    "rows an arm": n // 2,
                    "replicates": len(errors),
                    "bias of `estimate`": f"{errors.estimate.mean():.3f}",
                    "bias of `debiased`": f"{errors.debiased.mean():.3f}",
                    "RMSE of `estimate`": f"{rmse.estimate:.3f}",
                    "RMSE of `debiased`": f"{rmse.debiased:.3f}",
                }
            )
    return pd.DataFrame(rows)


# Each draws the treated arm's outcomes. The controls' are standard normal.
TRIALS = {
    "none": lambda rng, n: rng.normal(size=n),
    "shift of 0.25": lambda rng, n: rng.normal(0.25, size=n),
    "spread times 1.3": lambda rng, n: rng.normal(0, 1.3, size=n),
    "a tenth moved by 3": lambda rng, n: rng.normal(size=n) + 3 * (rng.random(n) < 0.1),
    "two modes, same mean and variance": lambda rng, n: rng.normal(
        rng.choice([-0.85, 0.85], n), np.sqrt(1 - 0.85**2)
    ),
}


def energy_p_value(y, a, rng, draws=499):
    """On the line, the energy distance is twice the integral of the squared gap in the CDFs."""
    order = np.argsort(y)
    signed = np.where(a, 1 / a.sum(), -1 / (~a).sum())[order]
    arrangements = np.vstack([signed, rng.permuted(np.tile(signed, (draws, 1)), axis=1)])
    statistics = np.square(arrangements.cumsum(axis=1)[:, :-1]) @ np.diff(y[order])
    return np.mean(statistics >= statistics[0])


def one_trial(seed, effect, size=250):
    rng = np.random.default_rng([seed, *effect.encode()])
    y, a = np.r_[rng.normal(size=size), TRIALS[effect](rng, size)], np.arange(2 * size) >= size
    ours = fit("y ~ a", pd.DataFrame({"y": y, "a": a}), method="rct_l1", seed=seed)
    return {
        "`rct_l1`": ours.tidy().p_value[0],
        "Kolmogorov-Smirnov": stats.ks_2samp(y[a], y[~a]).pvalue,
        "energy": energy_p_value(y, a, rng),
    }


@section
def l1_trial_power():
    rows = []
    for effect in TRIALS:
        rejects = replicate(one_trial, 500, effect) <= 0.05
        row = {"effect": effect, "replicates": len(rejects)}
        for test, rate in rejects.mean().items():
            row[f"{test} rejects"] = rates.rejections(rate, len(rejects), effect == "none")
        rows.append(row)
    return pd.DataFrame(rows)


def one_study_of_small_sites(seed, method, shift, sites=60, size=60):
    rng = np.random.default_rng([seed, *method.encode()])
    site = np.arange(sites * size) // size
    x, noise = rng.normal(size=(2, len(site)))
    is_trial = method == "rct_l1"
    a = rng.random(len(site)) < special.expit(x * (not is_trial) - 0.7)
    data = pd.DataFrame({"y": x + noise + shift * a, "a": a, "x": x, "site": site})
    run = partial(fit, "y ~ a" if is_trial else "y ~ a | x", method=method, site="site")
    try:
        row = run(data, n_boot=200, seed=seed).tidy().iloc[0]
    except pycausal.PycausalError:
        return {}
    return {"rejects": row.p_value <= 0.05, "estimate": row.estimate, "floor": row.noise_floor}


@section
def l1_small_sites():
    rows = []
    for method in ("rct_l1", "ipw_l1", "cb_l1", "dr_l1"):
        null = replicate(one_study_of_small_sites, 300, method, 0.0)
        real = replicate(one_study_of_small_sites, 50, method, 0.3)
        size, power = null.rejects.dropna(), real.rejects.dropna()
        rows.append(
            {
                "method": f"`{method}`",
                "mean distance": f"{null.estimate.mean():.3f}",
                "noise floor": f"{null.floor.mean():.3f}",
                "refused": len(null) - len(size),
                "replicates": len(size),
                "size": rates.size(size.mean(), len(size)),
                "replicates with an effect": len(power),
                "power": rates.share(power.mean(), len(power), digits=2),
            }
        )
    return pd.DataFrame(rows)
