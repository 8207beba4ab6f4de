"""Li, Zhou and Zhu: the spread of the eight estimators, and the coverage of our curves."""

import numpy as np
import pandas as pd

from pycausal.datasets import simulate
from pycausal.models import KernelRegressor, SDRRegressor
from tools.tables import judged
from validation.common import curve_coverage, curve_replicate, fit, replicate, section

N = 500
POINTS = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
# Per model: h1 and its kernel's order, h2 and its order, h4, the dimension, the parametric terms.
SETTINGS = {
    1: (0.03 * N ** (-1 / 9), 4, 0.16 * N ** (-1 / 4), 2, 0.08 * N ** (-1 / 4), 2, "I(x1^2) + x2"),
    2: (
        0.1 * N ** (-1 / 13),
        4,
        0.6 * N ** (-1 / 8),
        4,
        0.1 * N ** (-1 / 3),
        1,
        "x1 + x2 + x3 + x4",
    ),
    3: (0.05 * N ** (-1 / 13), 6, 0.4 * N ** (-1 / 8), 4, 0.1 * N ** (-1 / 3), 1, "x2 + x3"),
}
# Tables 2 to 4, first group, n = 500.
PAPER = {
    "OR-O": ["201 195 204 208 197", "339 351 327 352 357", "320 334 334 346 336"],
    "OR-P": ["201 194 207 210 203", "342 355 331 353 365", "327 336 335 350 338"],
    "OR-S": ["202 195 233 242 244", "340 356 329 353 360", "328 338 338 346 339"],
    "OR-N": ["206 193 211 213 206", "334 348 340 349 399", "316 322 331 341 328"],
    "IPW-O": ["381 515 680 917 1101", "1685 1469 1501 1624 1893", "503 595 838 1175 1538"],
    "IPW-P": ["348 494 653 843 922", "971 1204 1261 1289 1163", "476 545 757 1041 989"],
    "IPW-S": ["336 448 610 782 865", "1503 1385 1406 1550 2003", "432 523 779 1168 1677"],
    "IPW-N": ["348 469 612 792 879", "1474 1267 1272 1406 1866", "437 528 675 895 851"],
}


def paper_call(model, name):
    h1, order, h2, inner_order, h4, dim, terms = SETTINGS[model]
    kernel = KernelRegressor(h2, order=inner_order, degree=0)
    # Section 3.1 gives the reduced fits a kernel of order 2, as they have one or two directions.
    reduced_outcome = SDRRegressor("sir", dim, h4, degree=0)
    reduced_propensity = SDRRegressor("sir", 1, h4, degree=0)
    weighting = {"method": "ipw_cate", "normalize": False}
    # The paper does not cross-fit, which for `or_cate` is the default.
    flexible_weighting = {**weighting, "folds": 1}
    call = {
        "OR-O": {"method": "or_cate", "outcome_predictions": {0: "m0", 1: "m1"}},
        "OR-P": {"method": "or_cate", "outcome_formula": terms},
        "OR-S": {"method": "or_cate", "outcome_model": reduced_outcome},
        "OR-N": {"method": "or_cate", "outcome_model": kernel},
        "IPW-O": {**weighting, "propensity": "p"},
        "IPW-P": weighting,
        "IPW-S": {**flexible_weighting, "propensity_model": reduced_propensity},
        "IPW-N": {**flexible_weighting, "propensity_model": kernel},
    }[name]
    return call | {
        "by": "x1",
        "grid": POINTS,
        "degree": 0,
        "order": order,
        "bandwidth": h1,
        "n_boot": 10,
    }


def one_paper_model(seed, model, name):
    data, formula, truth = simulate(f"cate_model{model}", N, seed)
    options = paper_call(model, name)
    estimate = fit(formula, data, **options).tidy().estimate.to_numpy()
    return dict(enumerate(np.sqrt(N * options["bandwidth"]) * (estimate - truth(POINTS))))


@section
def cate_table():
    rows = []
    for model in SETTINGS:
        for name, published in PAPER.items():
            paper = np.array(published[model - 1].split(), dtype=float) / 1000
            held = name in ("OR-O", "OR-P") or (name, model) == ("IPW-O", 1)
            ours = replicate(one_paper_model, 500 if held else 200, model, name).std().to_numpy()
            gap = np.abs(ours / paper - 1).max()
            rows.append(
                {
                    "model": model,
                    "estimator": name,
                    "paper": " ".join(f"{v:.2f}" for v in paper),
                    "ours": " ".join(f"{v:.2f}" for v in ours),
                    "largest relative gap": judged(gap, 0, 0.1 if held else np.inf, 2),
                }
            )
    return pd.DataFrame(rows)


def one_shape(seed, design, n, settings, options):
    data, formula, truth = simulate(design, n, seed, **settings)
    result = fit(formula, data, **{"method": "dr_cate", "by": "x1", "seed": seed, **options})
    return curve_replicate(result, "x1", truth)


@section
def cate_coverage():
    conditions = {
        "both right": {},
        "propensity wrong": {"propensity_formula": "x1 + x3"},
        "outcome wrong": {"outcome_formula": "x1 + x3"},
    }
    terms = {"flat": "x1", "sine": "x1 + sin(np.pi * x1)", "bump": "x1 + exp(-8 * x1^2)"}
    rows = []
    for shape, right in terms.items():
        for n in (1000, 4000):
            for condition, options in conditions.items():
                if condition == "propensity wrong":
                    options = {**options, "outcome_formula": f"{right} + x2 + x3"}
                runs = replicate(one_shape, 500, f"cate_{shape}", n, {}, options)
                goal = {"flat": (0, 0.08), "sine": (0.8, 1), "bump": (0, 1)}[shape]
                models = "defaults" if condition == "both right" else condition
                row = {"effect": shape, "n": n, "models": models, **curve_coverage(runs, 0.93)}
                rows.append(row | {"rejects flat": judged(runs.rejects.mean(), *goal)})
    return pd.DataFrame(rows)


@section
def cate_plug_in():
    calls = {
        "`or_cate`, right terms": {"method": "or_cate", "outcome_formula": "I(x1**2) + x2"},
        '`or_cate`, `"kernel"`': {"method": "or_cate", "outcome_model": "kernel"},
        '`or_cate`, `"sdr"`': {"method": "or_cate", "outcome_model": "sdr"},
        "`ipw_cate`": {"method": "ipw_cate"},
    }
    rows = []
    for name, options in calls.items():
        count = 200 if "outcome_model" in options else 500
        runs = replicate(one_shape, count, "cate_model1", 1000, {"noise": 1.0}, options)
        rows.append({"call": name, **curve_coverage(runs, 0.92)})
    return pd.DataFrame(rows)
