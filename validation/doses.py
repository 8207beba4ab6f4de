"""Lee, Ma and de Luna, section 4.2, and the coverage of dose-response curves."""

import numpy as np
import pandas as pd

from pycausal.datasets import simulate
from tools.tables import judged
from validation.common import curve_coverage, curve_replicate, fit, replicate, section

BETA = {"propensity_model": "beta", "bounds": (0, 20)}
WRONG = {"propensity_formula": "z1 + z2 + z3 + z4"}
# Tables 4 and 5, local linear with one-sided cross-validation: (bias, RMSE) at the three sizes.
PAPER = {
    ("binary", "both right"): ((0.69, 3.91), (0.68, 2.72), (0.66, 1.91)),
    ("normal", "both right"): ((0.25, 3.23), (0.15, 2.21), (0.14, 1.61)),
    ("binary", "propensity wrong"): (None, (1.85, 3.20), None),
}
# Midpoints of equal slices of the central 90% of the dose.
GRID = (
    simulate("dose_normal", 400_000)
    .data.a.quantile(0.05 + 0.9 * (np.arange(30) + 0.5) / 30)
    .to_numpy()
)


def one_error(seed, outcome, n, options):
    data, formula, truth = simulate(f"dose_{outcome}", n, seed)
    table = fit(formula, data, method="cb_dose", grid=GRID, n_boot=10, **BETA, **options).tidy()
    return dict(enumerate(table.estimate - truth(GRID)))


@section
def dose_table():
    rows = []
    for (outcome, models), published in PAPER.items():
        wrong = WRONG if models == "propensity wrong" else {}
        for n, paper in zip((500, 1000, 2000), published, strict=True):
            row = {"outcome": outcome, "models": models, "n": n}
            for balance, (low, high) in (
                {"gmm": (0.85, 1.15), "exact": (0, 1.1)}.items() if paper else ()
            ):
                errors = replicate(one_error, 500, outcome, n, {"balance": balance, **wrong})
                bias, rmse = (
                    90 * errors.mean().abs().mean(),
                    90 * np.sqrt((errors**2).mean()).mean(),
                )
                bias_text = judged(bias, 0, 1.2 if wrong and balance == "exact" else np.inf, 2)
                limits = (0, np.inf) if wrong else (low * paper[1], high * paper[1])
                row["paper"] = "{:.2f} ({:.2f})".format(*paper)
                row[balance] = f"{bias_text} ({judged(rmse, *limits, 2)})"
            rows += [row] if paper else []
    return pd.DataFrame(rows)


def one_curve(seed, design, settings, method, **options):
    data, formula, truth = simulate(design, 2000, seed, **settings)
    return curve_replicate(fit(formula, data, method=method, seed=seed, **options), "a", truth)


@section
def dose_coverage():
    designs = {
        "paper, binary": ("dose_binary", {}, (0.8, 1)),
        "paper, normal": ("dose_normal", {}, (0, 1)),
        "dose model wrong": ("dose_heteroscedastic", {}, (0, 1)),
        "the same, no effect": ("dose_heteroscedastic", {"slope": 0.0}, (0, 0.08)),
    }
    rows = []
    for name, (design, settings, goal) in designs.items():
        for method in ("cb_dose", "dr_dose"):
            runs = replicate(one_curve, 500, design, settings, method)
            row = {"design": name, "method": method, **curve_coverage(runs, 0.92)}
            rows.append(row | {"rejects flat": judged(runs.rejects.mean(), *goal)})
    return pd.DataFrame(rows)


@section
def dose_weighting_alone():
    calls = {
        "`ipw_dose`": ("ipw_dose", BETA),
        '`cb_dose`, `"gmm"`': ("cb_dose", {"balance": "gmm", **BETA}),
        '`cb_dose`, `"linear"`': ("cb_dose", {"balance": "linear"}),
    }
    rows = []
    for name, (method, options) in calls.items():
        runs = replicate(one_curve, 150, "dose_normal", {}, method, **options)
        rows.append({"call": name, **curve_coverage(runs, 0.92)})
    return pd.DataFrame(rows)
