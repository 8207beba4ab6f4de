"""Lee, Ma and de Luna, section 4.2, and the coverage of dose-response curves."""

import numpy as np
import pandas as pd

from pycausal.datasets import simulate
from tools.tables import judged
from validation.common import covers, curve_coverage, curve_replicate, fit, replicate, section
from validation.rough import DOSES, generator
from validation.rough_designs import CURVES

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
                {"gmm_printed": (0.85, 1.15), "gmm": (0, 1.15), "exact": (0, 1.1)}.items()
                if paper
                else ()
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
            row = {"design": name, "method": method, **curve_coverage(runs, 0.93)}
            rows.append(row | {"rejects flat": judged(runs.rejects.mean(), *goal)})
    return pd.DataFrame(rows)


def one_confounded(seed, method, **options):
    """The paper's normal design, with x4 added to the outcome. Unadjusted, each end is 0.4 off."""
    data, formula, truth = simulate("dose_normal", 2000, seed)
    result = fit(formula, data.eval("y = y + x4"), method=method, seed=seed, **options)
    table = result.tidy()
    slope = np.polyfit(table.a, table.estimate - truth(table.a), 1)[0]
    return curve_replicate(result, "a", truth) | {"bias": slope * np.ptp(table.a) / 2}


@section
def dose_weighting_alone():
    calls = {
        "`ipw_dose`": ("ipw_dose", {}),
        '`ipw_dose`, `"beta"`': ("ipw_dose", BETA),
        '`cb_dose`, `"gmm"`': ("cb_dose", {"balance": "gmm", **BETA}),
        '`cb_dose`, `"gmm_printed"`': ("cb_dose", {"balance": "gmm_printed", **BETA}),
        '`cb_dose`, `"linear"`': ("cb_dose", {"balance": "linear"}),
    }
    rows = []
    for name, (method, options) in calls.items():
        runs = replicate(one_confounded, 300, method, **options)
        widths = {"band's width": judged(runs.width.median(), digits=2)}
        bias = {"bias at the ends": judged(runs.bias.mean())}
        rows.append({"call": name, **curve_coverage(runs, 0.92), **widths, **bias})
    return pd.DataFrame(rows)


def one_slope(seed, method):
    design = CURVES[3]  # the skewed dose, whose curve is log(1 + d)
    data = design.draw(generator(seed, design))
    result = fit(design.formula, data, method=method, seed=seed)
    table, average = result.slope(), result._slope
    inside = data.d[data.d.between(average.low, average.high)]
    return {
        "pointwise": covers(table, 1 / (1 + table.d)).mean(),
        "uniform": covers(table, 1 / (1 + table.d), "band").all(),
        "average": covers(average.row.iloc[0], np.mean(1 / (1 + inside))),
        "its width": (average.row.conf_high - average.row.conf_low)[0],
    }


@section
def dose_slopes():
    rates = {method: replicate(one_slope, 300, method).mean() for method in DOSES}
    return pd.DataFrame({"method": f"`{m}`", **rate.map(judged)} for m, rate in rates.items())
