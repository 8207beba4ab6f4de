"""Kim, Kim and Kennedy: coverage, size and power of the L1 methods."""

import zlib
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from pycausal.datasets import simulate
from validation import designs, rates
from validation.common import SEEDS_IN_A_STREAM, covers, fit, replicate, replicate_apart, section

EFFECTS = {
    "no effect": ("l1_null", {}),
    "small shift": ("l1_shift", {"shift": 0.25}),
    "large shift": ("l1_shift", {"shift": 1.0}),
    "same mean, two modes": ("l1_bimodal", {}),
}


def measured(formula, data, truth, seed, triangle=True, **options):
    options = {"method": "dr_l1", "seed": seed, **options}
    result = fit(formula, data, **options)
    row, true = result.tidy().iloc[0], truth(result.bandwidth)
    found = {"truth": true, "covers": covers(row, true), "rejects": row.p_value <= 0.05}
    found |= {"width": row.conf_high - row.conf_low, "estimate": row.estimate}
    if triangle:
        paper = fit(formula, data, interval="triangle", **options).tidy().iloc[0]
        found["triangle"] = paper.conf_high - paper.conf_low
    return found, result


def summarised(runs):
    is_null = runs.truth.max() < 1e-9
    row = {
        "truth": f"{runs.truth.mean():.3f}",
        "replicates": len(runs),
        "coverage": rates.coverage(runs.covers.mean(), len(runs)),
        "rejects": rates.rejections(runs.rejects.mean(), len(runs), is_null),
        "width": f"{runs.width.mean():.3f}",
    }
    if "triangle" in runs:
        row["width / paper's"] = f"{runs.width.mean() / runs.triangle.mean():.2f}"
    return row


def one_effect(seed, effect, n):
    data, formula, truth = simulate(EFFECTS[effect][0], n, seed, **EFFECTS[effect][1])
    found, result = measured(formula, data, truth, seed, triangle=seed % SEEDS_IN_A_STREAM < 50)
    control = result.densities().query("arm == 0")
    density = designs.smoothed_normal(control.y, 0, result.bandwidth)
    return found | {"band": covers(control, density * (density > 1e-9), "band").all()}


@section
def l1_coverage():
    rows = []
    for n in (500, 2000):
        for effect in EFFECTS:
            if effect == "no effect":
                runs = replicate(one_effect, 1000, effect, n)
            else:  # on the same seeds, the control arm would be the same under every effect
                runs = replicate_apart(f"{effect}, {n}", one_effect, 500, effect, n)
            band = {"density band's coverage": rates.coverage(runs.band.mean(), len(runs))}
            rows.append({"effect": effect, "n": n} | summarised(runs) | band)
    return pd.DataFrame(rows)


def one_condition(seed, condition, shift, n):
    seed += 1000 * zlib.crc32(f"{condition} {shift} {n}".encode())  # each cell has its own data
    data, formula, _ = simulate("l1_shift", n, seed, shift=shift)
    options = {
        "propensity wrong": {"propensity_formula": "x3 + x4"},
        "outcome model wrong": {"outcome_formula": "x3 + x4"},
        "clusters of 10": {"cluster": "group"},
        "sampling weights": {"sampling_weights": "weight"},
    }.get(condition, {"method": condition})
    if "cluster" in options or "sampling_weights" in options:
        make = designs.clustered if "cluster" in options else designs.surveyed
        data, formula = make(n, seed, shift), designs.FORMULA
    truth = partial(designs.shift_distance, shift)
    return measured(formula, data, truth, seed, triangle=False, **options)[0]


@section
def l1_robustness():
    conditions = ("propensity wrong", "outcome model wrong", "clusters of 10", "sampling weights")
    rows = []
    for condition in (*conditions, "ipw_l1", "cb_l1"):
        for n, shift in ((500, 0.0), (500, 1.0), (2000, 0.0), (2000, 1.0)):
            runs = replicate(one_condition, 500 if shift else 1000, condition, shift, n)
            rows.append({"condition": condition, "n": n, **summarised(runs)})
    return pd.DataFrame(rows)


def one_site_study(seed, null):
    if null:
        rng = np.random.default_rng(seed)
        site = np.repeat(np.arange(79), 50)
        y = 0.5 * rng.normal(size=79)[site] + rng.normal(size=len(site))
        data = pd.DataFrame({"y": y, "a": np.arange(len(site)) % 2, "site": site})
        options, truth = {"triangle": False}, lambda _: 0.0
    else:
        (data, _, truth), options = simulate("l1_sites", 500, seed), {"triangle": seed < 40}

    def rounded(bandwidth):
        # The truth is an integral over sites, and is smooth in the bandwidth.
        knots = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
        return float(np.interp(bandwidth, knots, [truth(knot) for knot in knots]))

    return measured(
        "y ~ a", data, rounded, seed, method="rct_l1", site="site", n_boot=200, **options
    )[0]


@section
def l1_sites():
    paper = replicate(one_site_study, 200, False)
    return pd.DataFrame([{"design": "section 5.2: 50 sites of 500", **summarised(paper)}])


def one_vector(seed, dim, effect):
    data, formula = designs.vector(1000, seed, dim, **effect)
    truth = partial(designs.vector_distance, **effect) if effect else lambda _: 0.0
    return measured(formula, data, truth, seed, triangle=seed % SEEDS_IN_A_STREAM < 15)[0]


@section
def l1_vectors():
    effects = {"none": {}, "shift": {"shift": 0.8}, "correlation only": {"correlation": 0.7}}
    rows = []
    for dim, count in ((2, 150), (3, 100)):
        for name, effect in effects.items():
            runs = replicate_apart(f"{dim} outcomes, {name}", one_vector, count, dim, effect)
            rows.append({"outcomes": dim, "effect": name} | summarised(runs))
    return pd.DataFrame(rows)


def one_awkward(seed, shape):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    a = rng.random(1000) < stats.norm.cdf(0.4 * x - 0.3)
    latent = 0.5 * x + np.sqrt(0.75) * rng.normal(size=1000)
    y = {
        "lognormal": np.exp(1.5 * latent),
        "zeros and a long tail": np.where(latent < -0.5, 0, np.exp(latent) - np.exp(-0.5)),
        "five levels": np.digitize(latent, [-1, -0.3, 0.3, 1]),
    }[shape]
    data = pd.DataFrame({"y": y, "a": a, "x": x})
    return measured("y ~ a | x", data, lambda _: 0.0, seed, triangle=False)[0]


@section
def l1_awkward_outcomes():
    return pd.DataFrame(
        {"outcome": shape} | summarised(replicate_apart(shape, one_awkward, 500, shape))
        for shape in ("lognormal", "zeros and a long tail", "five levels")
    )


def one_bimodal(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=1000)
    a = rng.random(1000) < stats.norm.cdf(0.3 * x)
    y = rng.choice([-2, 2], 1000) + 0.15 * x + 0.2 * rng.normal(size=1000)
    grid, errors = np.linspace(-5, 5, 501), {}
    true = (stats.norm.pdf(grid, -2, 0.25) + stats.norm.pdf(grid, 2, 0.25)) / 2
    for rule in ("silverman", "cv"):
        options = {"method": "dr_l1", "bandwidth": rule, "grid": grid, "seed": seed}
        result = fit("y ~ a | x", pd.DataFrame({"y": y, "a": a, "x": x}), **options)
        found = result.densities().density.to_numpy().reshape(2, -1)
        errors[rule] = ((found - true) ** 2).mean() * 10
    return errors


@section
def l1_bandwidth():
    runs = replicate(one_bimodal, 100)
    row = {
        "replicates": len(runs),
        "Silverman": f"{runs.silverman.mean():.4f}",
        "cross-validated": f"{runs.cv.mean():.4f}",
    }
    return pd.DataFrame([row])
