"""Lee, Ma and de Luna, section 4.2, and the coverage of dose-response curves."""

from functools import partial

import numpy as np
import pandas as pd

from pycausal.datasets import simulate
from validation import rates
from validation.common import (
    allowance_for_bias,
    covers,
    curve_coverage,
    curve_replicate,
    fit,
    flatness_test,
    replicate,
    replicate_apart,
    section,
)
from validation.papers import lee_ma_de_luna
from validation.rough import DOSES, generator
from validation.rough_designs import CURVES

BETA = {"propensity_model": "beta", "bounds": (0, 20)}
WRONG = {"propensity_formula": "z1 + z2 + z3 + z4"}
RIGHT_BASIS = {"outcome_formula": "a * (x1 + x2 + x3 + x4) + I(a**3)"}
WRONG_BASIS = {"outcome_formula": "a * (z1 + z2 + z3 + z4)"}
ESTIMATORS = {
    "IPW": {"method": "ipw_dose"},
    "DR": {"method": "dr_dose"},
    "ML-IPW": {"method": "ipw_dose"},
    "CB-IPW": {"method": "cb_dose", "balance": "gmm_printed"},
}
SMOOTHERS = {
    "constant, CV": {"degree": 0, "bandwidth": "cv"},
    "constant, OSCV": {"degree": 0, "bandwidth": "oscv"},
    "linear, OSCV": {"degree": 1, "bandwidth": "oscv"},
}
SIZES = (500, 1000, 2000)
REPLICATES = 250
# The paper integrates over 90% of the dose's mass without renormalising, and multiplies by 100.
SCALE = 90
# Midpoints of equal slices of the central 90% of the dose.
GRID = (
    simulate("dose_normal", 400_000)
    .data.a.quantile(0.05 + 0.9 * (np.arange(30) + 0.5) / 30)
    .to_numpy()
)


def one_error(seed, outcome, n, options):
    data, formula, truth = simulate(f"dose_{outcome}", n, seed)
    options = {"method": "cb_dose", **BETA, **options}
    table = fit(formula, data, grid=GRID, n_boot=10, seed=seed, **options).tidy()
    return dict(enumerate(table.estimate - truth(GRID)))


def one_error_of_kennedys_weighting(seed, outcome, n, options):
    """It smooths the outcome times its weight, where ours weights the rows of the smoother."""
    data, formula, truth = simulate(f"dose_{outcome}", n, seed)
    few = {"grid": GRID, "n_boot": 10, "seed": seed}
    weights = fit(formula, data, **BETA, **options, **few).weights
    smoother = {name: options[name] for name in ("method", "degree", "bandwidth")}
    table = fit("y ~ a", data.assign(y=data.y * weights), **smoother, **few).tidy()
    return dict(enumerate(table.estimate - truth(GRID)))


def integrated_errors(errors):
    """The paper's integrated absolute bias and RMSE, from a row of errors for each replicate."""
    return SCALE * errors.mean().abs().mean(), SCALE * np.sqrt((errors**2).mean()).mean()


def _error_of_rmse(errors):
    """By the delta method: a replicate adds e² / (2 RMSE) to the RMSE at each dose."""
    squares = errors**2
    return SCALE * (squares / (2 * np.sqrt(squares.mean()))).mean(axis=1).sem()


def _working_models(estimator, scenario):
    options = {}
    if scenario in ("propensity wrong", "both wrong"):
        options |= WRONG
    if estimator in ("IPW", "ML-IPW"):
        return options
    if scenario in ("basis wrong", "both wrong"):
        return options | WRONG_BASIS
    return options | RIGHT_BASIS


def _our_cell(outcome, n, estimator, smoother, scenario):
    options = ESTIMATORS[estimator] | SMOOTHERS[smoother] | _working_models(estimator, scenario)
    one = one_error_of_kennedys_weighting if estimator == "IPW" else one_error
    stream = f"{outcome}, {n}, {estimator}, {smoother}, {scenario}"
    errors = replicate_apart(stream, one, REPLICATES, outcome, n, options)
    bias, rmse = integrated_errors(errors)
    return f"{bias:.2f} ({rates.with_error(rmse, _error_of_rmse(errors), 2)})"


def paper_table(outcome):
    """A row of the paper's, and then ours, with a column for each scenario."""
    rows = []
    for n in SIZES:
        for (estimator, smoother), line in lee_ma_de_luna.DOSES[outcome, n].items():
            setting = {"n": n, "estimator": estimator, "smoother": smoother}
            paper = setting | {"source": "paper", "replicates": lee_ma_de_luna.REPLICATES}
            ours = setting | {"source": "ours", "replicates": REPLICATES}
            for scenario, figures in zip(lee_ma_de_luna.SCENARIOS, line, strict=True):
                paper[scenario] = ours[scenario] = ""
                if figures is not None:
                    paper[scenario] = "{:.2f} ({:.2f})".format(*figures)
                    ours[scenario] = _our_cell(outcome, n, estimator, smoother, scenario)
            rows += [paper, ours]
    return pd.DataFrame(rows)


@section
def dose_table_four():
    return paper_table("binary")


@section
def dose_table_five():
    return paper_table("normal")


def _three_balances(outcome, scenario, n, count=500):
    """The three see the same data sets."""
    line = lee_ma_de_luna.DOSES[outcome, n]["CB-IPW", "linear, OSCV"]
    figures = {"paper": line[lee_ma_de_luna.SCENARIOS.index(scenario)]}
    for balance in ("gmm_printed", "gmm", "exact"):
        options = {"balance": balance}
        if scenario == "propensity wrong":
            options |= WRONG
        errors = replicate_apart(
            f"{outcome}, {scenario}, {n}", one_error, count, outcome, n, options
        )
        figures[f'`"{balance}"`'] = integrated_errors(errors)
    row = {"outcome": outcome, "models": scenario, "n": n, "replicates": count}
    return row | {name: f"{bias:.2f} ({rmse:.2f})" for name, (bias, rmse) in figures.items()}


@section
def dose_table():
    rows = [
        _three_balances(outcome, "both right", n)
        for outcome in ("binary", "normal")
        for n in (500, 1000, 2000)
    ]
    return pd.DataFrame([*rows, _three_balances("binary", "propensity wrong", 1000)])


def one_curve(seed, design, settings, method, **options):
    data, formula, truth = simulate(design, 2000, seed, **settings)
    return curve_replicate(fit(formula, data, method=method, seed=seed, **options), "a", truth)


@section
def dose_coverage():
    # The last two differ by a line, which leaves a local linear fit's error as it was.
    designs = {
        "paper, binary": (replicate, "dose_binary", {}),
        "paper, normal": (replicate, "dose_normal", {}),
        "dose model wrong": (partial(replicate_apart, "a slope"), "dose_heteroscedastic", {}),
        "the same, no effect": (replicate, "dose_heteroscedastic", {"slope": 0.0}),
    }
    rows = []
    for name, (run, design, settings) in designs.items():
        for method in ("cb_dose", "dr_dose"):
            runs = run(one_curve, 500, design, settings, method)
            rows.append(
                {"design": name, "method": f"`{method}`"}
                | curve_coverage(runs)
                | allowance_for_bias(runs)
                | flatness_test(runs, is_flat=settings.get("slope") == 0)
            )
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
        row = {"call": name} | curve_coverage(runs) | allowance_for_bias(runs)
        row["band's width"] = f"{runs.width.median():.2f}"
        row["bias at the ends"] = f"{runs.bias.mean():.3f}"
        rows.append(row)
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
    rows = []
    for method in DOSES:
        runs = replicate(one_slope, 300, method)
        row = {"method": f"`{method}`"} | curve_coverage(runs)
        row["coverage of the average"] = rates.coverage(runs["average"].mean(), len(runs))
        row["its width"] = f"{runs['its width'].mean():.3f}"
        rows.append(row)
    return pd.DataFrame(rows)
