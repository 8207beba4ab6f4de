"""Lee, Ma and de Luna, section 4.1, and the coverage of mean effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pycausal
from pycausal.datasets import simulate
from validation import designs, rates
from validation.common import covers, fit, replicate, replicate_apart, section
from validation.papers import lee_ma_de_luna

# The paper's recipes as printed. Its X1 is the intercept and its X2 to X5 are our x1 to x4, so the
# changes that involve only X1 and one other term leave the model as it was.
WRONG_PROPENSITY = "x1 + x2 + x3 + I(x4 * sin(x4)^2)"
WRONG_BASIS = "x1 + I(x1 * x2^2) + I((x3 - 3)^3 + 3) + x4"
# The same changes made to the four covariates. No logit on these terms can balance x1 to x4.
FAR_WRONG_PROPENSITY = "exp(x1) + I(x1 * x2) + I(x1^2 * x3) + I(x1 + x4) + I(x4 * sin(x4)^2)"
# Equations 3 and 4. The paper's three contrasts have the same bias and spread to two decimals,
# which needs arms that match each other exactly, as these do.
AS_TABULATED = {"balance": "contrast", "normalize": False}
BALANCING = {
    "contrast": AS_TABULATED,
    "gmm": {"balance": "gmm"},
    "cue": {"balance": "cue"},
    "exact": {},
}
MODELS = {
    "both right": {},
    "propensity wrong": {"propensity_formula": WRONG_PROPENSITY},
    "basis wrong": {"outcome_formula": WRONG_BASIS},
    "both wrong": {"propensity_formula": WRONG_PROPENSITY, "outcome_formula": WRONG_BASIS},
}
REPLICATES = lee_ma_de_luna.REPLICATES
SIZES = (500, 1000, 2000)  # of the paper's Tables 1 to 3


class Case(NamedTuple):
    options: dict[str, Any]
    label: str


CASES = {
    (name, models): Case(options | formulas, label=f'`"{name}"`')
    for name, options in BALANCING.items()
    for models, formulas in MODELS.items()
}
# With both models right: each of the paper's estimators, and the calls to set beside it.
COUNTERPARTS = {
    "balancing": [
        *(CASES[name, "both right"] for name in BALANCING),
        Case({"balance": "linear"}, label='`"linear"`'),
        Case(
            {"balance": "gmm", "propensity_formula": FAR_WRONG_PROPENSITY},
            label='`"gmm"`, propensity far wrong',
        ),
    ],
    "DR": [Case({"method": "dr_mean"}, label="`dr_mean`")],
    "ML-IPW": [Case({"method": "ipw_mean", "normalize": False}, label="`ipw_mean`")],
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


def _our_figures(runs):
    squares, answered = runs.error**2, runs.covers.count()
    return {
        "bias": rates.with_error(runs.error.mean(), runs.error.sem(), 2),
        "MSE": rates.with_error(squares.mean(), squares.sem(), 2),
        "replicates": answered,
        "coverage": rates.coverage(runs.covers.mean(), answered),
        "refused": len(runs) - answered,
    }


def _papers_figures(paper):
    return {
        "bias": f"{paper.bias:.2f}",
        "MSE": f"{paper.mse:.2f}",
        "replicates": REPLICATES,
        "coverage": rates.coverage(paper.coverage, REPLICATES),
        "refused": "",
    }


@section
def balancing_table():
    rows = []
    for n in SIZES:
        for estimator, cases in COUNTERPARTS.items():
            paper = lee_ma_de_luna.FOUR_ARMS[estimator, "both right", n]
            rows.append({"n": n, "estimator": f"paper's {estimator}"} | _papers_figures(paper))
            for case in cases:
                stream = f"{case.label}, both right, {n}"
                runs = replicate_apart(stream, one_four_arms, REPLICATES, n, case.options)
                rows.append({"n": n, "estimator": case.label} | _our_figures(runs))
    return pd.DataFrame(rows)


@section
def balancing_wrong_models():
    rows = []
    for models in ("propensity wrong", "basis wrong", "both wrong"):
        for n in SIZES:
            setting = {"models": models, "n": n}
            paper = lee_ma_de_luna.FOUR_ARMS["balancing", models, n]
            rows.append(setting | {"estimator": "paper's"} | _papers_figures(paper))
            for name in BALANCING:
                case = CASES[name, models]
                stream = f"{name}, {models}, {n}"
                runs = replicate_apart(stream, one_four_arms, REPLICATES, n, case.options)
                rows.append(setting | {"estimator": case.label} | _our_figures(runs))
    return pd.DataFrame(rows)


def one_design(seed, method, condition):
    if condition == "100 clusters of 10":
        data, options = designs.clustered(1000, seed), {"cluster": "group"}
    else:
        data, options = designs.surveyed(1000, seed), {"sampling_weights": "weight"}
    return first_contrast(designs.FORMULA, data, 1.0, method=method, **options)


@section
def mean_coverage(count=1000):
    rows = []
    for method in ("or_mean", "ipw_mean", "cb_mean", "dr_mean"):
        row = {"method": f"`{method}`", "replicates": count}
        for condition in ("100 clusters of 10", "sampling weights"):
            covered = replicate(one_design, count, method, condition).covers
            row[f"coverage, {condition}"] = rates.coverage(covered.mean(), covered.count())
        rows.append(row)
    return pd.DataFrame(rows)
