"""Lee, Ma and de Luna, section 4.1, and the coverage of mean effects."""

import numpy as np
import pandas as pd

import pycausal
from pycausal.datasets import simulate
from tools.tables import judged
from validation import designs
from validation.common import covers, fit, replicate, section

# The paper's recipe counts the intercept as X1, which would leave three of its five changes idle.
# It is applied here to the four covariates, with its X5 change made to the last.
WRONG_PROPENSITY = "exp(x1) + I(x1 * x2) + I(x1^2 * x3) + I(x1 + x4) + I(x4 * sin(x4)^2)"
WRONG_BASIS = "I(x1^2) + I(x1 * x2) + I(x2 * x3^2) + I((x4 - 3)^3 + 3)"
# Estimator and models: options, the paper's MSE at n = 500 and 2,000, and the goal as its multiple.
CASES = {
    ("gmm", "both right"): ({"balance": "gmm"}, (6.96, 1.68), (0.85, 1.15)),
    ("exact", "both right"): ({}, (6.96, 1.68), (0, 1)),
    ("exact", "propensity wrong"): ({"propensity_formula": WRONG_PROPENSITY}, (16.5, 2.60), (0, 1)),
    ("exact", "basis wrong"): ({"outcome_formula": WRONG_BASIS}, (57.2, 12.9), (0, np.inf)),
    ("linear", "both right"): ({"balance": "linear"}, None, (0, np.inf)),
    ("cue", "both right"): ({"balance": "cue"}, (6.96, 1.68), (0.85, 1.15)),
    ("dr_mean", "both right"): ({"method": "dr_mean"}, (5.53, 1.46), (0, np.inf)),
    ("ipw_mean", "both right"): (
        {"method": "ipw_mean", "normalize": False},
        (274, 51.6),
        (0, np.inf),
    ),
}


def first_contrast(formula, data, truth, **options):
    try:
        row = fit(formula, data, **options).tidy().iloc[0]
    except (pycausal.OverlapError, pycausal.ConvergenceError):
        return {"error": np.nan, "covers": np.nan}
    return {"error": row.estimate - truth, "covers": float(covers(row, truth))}


def one_four_arms(seed, n, options):
    data, formula, truth = simulate("mean_four_arms", n, seed)
    return first_contrast(formula, data, truth.iloc[0], **{"method": "cb_mean", **options})


@section
def balancing_table():
    rows = []
    for (estimator, models), (options, paper, (low, high)) in CASES.items():
        for place, n in enumerate((500, 2000)):
            runs = replicate(one_four_arms, 1000, n, options)
            mse = paper[place] if paper else np.inf
            high_here = 0.5 if (models, n) == ("propensity wrong", 500) else high
            rows.append(
                {
                    "estimator": estimator,
                    "models": models,
                    "n": n,
                    "paper's MSE": f"{mse:g}" if paper else "",
                    "MSE": judged((runs.error**2).mean(), low and low * mse, high_here * mse, 2),
                    "coverage": judged(runs.covers.mean(), 0.93),
                    "refused": int(runs.error.isna().sum()),
                }
            )
    return pd.DataFrame(rows)


def one_design(seed, method, condition):
    if condition == "100 clusters of 10":
        data, options = designs.clustered(1000, seed), {"cluster": "group"}
    else:
        data, options = designs.surveyed(1000, seed), {"sampling_weights": "weight"}
    return first_contrast(designs.FORMULA, data, 1.0, method=method, **options)


@section
def mean_coverage():
    return pd.DataFrame(
        {"method": method}
        | {
            condition: judged(replicate(one_design, 1000, method, condition).covers.mean(), 0.93)
            for condition in ("100 clusters of 10", "sampling weights")
        }
        for method in ("or_mean", "ipw_mean", "cb_mean", "dr_mean")
    )
