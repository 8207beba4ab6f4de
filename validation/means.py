"""Lee, Ma and de Luna, section 4.1, and the coverage of mean effects."""

import numpy as np
import pandas as pd

import pycausal
from pycausal.datasets import simulate
from tools.tables import judged
from validation import designs
from validation.common import covers, fit, replicate, section

# The paper's recipes as printed. Its X1 is the intercept and its X2 to X5 are our x1 to x4, so the
# changes that involve only X1 and one other term leave the model as it was.
WRONG_PROPENSITY = "x1 + x2 + x3 + I(x4 * sin(x4)^2)"
WRONG_BASIS = "x1 + I(x1 * x2^2) + I((x3 - 3)^3 + 3) + x4"
# The same changes made to the four covariates. No logit on these terms can balance x1 to x4.
FAR_WRONG_PROPENSITY = "exp(x1) + I(x1 * x2) + I(x1^2 * x3) + I(x1 + x4) + I(x4 * sin(x4)^2)"
# Equations 3 and 4. The paper's three contrasts have the same bias and spread to two decimals,
# which needs arms that match each other exactly, as these do.
AS_TABULATED = {"balance": "contrast", "normalize": False}
# Estimator and models: options, the paper's MSE at n = 500 and 2,000, and the goal as its multiple.
CASES = {
    ("gmm", "both right"): ({"balance": "gmm"}, (6.96, 1.68), (0.85, 1.15)),
    ("gmm", "propensity wrong"): (
        {"balance": "gmm", "propensity_formula": WRONG_PROPENSITY},
        (16.5, 2.60),
        (0, 1),
    ),
    ("gmm", "propensity far wrong"): (
        {"balance": "gmm", "propensity_formula": FAR_WRONG_PROPENSITY},
        None,
        (0, np.inf),
    ),
    ("contrast, unnormalised", "both right"): (AS_TABULATED, (6.96, 1.68), (0.85, 1.15)),
    ("contrast, unnormalised", "propensity wrong"): (
        {**AS_TABULATED, "propensity_formula": WRONG_PROPENSITY},
        (16.5, 2.60),
        (0.85, 1.15),
    ),
    ("contrast, unnormalised", "basis wrong"): (
        {**AS_TABULATED, "outcome_formula": WRONG_BASIS},
        (57.2, 12.9),
        (0.85, 1.15),
    ),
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
            high_here = high
            if (estimator, models, n) == ("exact", "propensity wrong", 500):
                high_here = 0.5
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
