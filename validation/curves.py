"""Li, Zhou and Zhu: their eight estimators beside their tables, and the coverage of our curves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal.datasets import simulate
from pycausal.models import KernelRegressor, SDRRegressor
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
from validation.papers import li_zhou_zhu

N = 500
PAPER = li_zhou_zhu.SPREAD[N]
POINTS = np.array([-0.4, -0.2, 0.0, 0.2, 0.4])
REPLICATES = 300  # which give a standard deviation to 4%


class Settings(NamedTuple):
    """The bandwidths and kernel orders of the paper's section 3.2, and the right working model."""

    h1: float
    order: int
    h2: float
    inner_order: int
    h4: float
    dim: int
    terms: str


def paper_settings(model, n):
    return {
        1: Settings(
            h1=0.03 * n ** (-1 / 9),
            order=4,
            h2=0.16 * n ** (-1 / 4),
            inner_order=2,
            h4=0.08 * n ** (-1 / 4),
            dim=2,
            terms="I(x1^2) + x2",
        ),
        2: Settings(
            h1=0.1 * n ** (-1 / 13),
            order=4,
            h2=0.6 * n ** (-1 / 8),
            inner_order=4,
            h4=0.1 * n ** (-1 / 3),
            dim=1,
            terms="x1 + x2 + x3 + x4",
        ),
        3: Settings(
            h1=0.05 * n ** (-1 / 13),
            order=6,
            h2=0.4 * n ** (-1 / 8),
            inner_order=4,
            h4=0.1 * n ** (-1 / 3),
            dim=1,
            terms="x2 + x3",
        ),
    }[model]


def paper_call(model, name, n=N):
    h1, order, h2, inner_order, h4, dim, terms = paper_settings(model, n)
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


def one_paper_fit(seed, model, name, n):
    """At each point, the paper's √(n h1) (estimate - truth), and whether the interval covers."""
    data, formula, truth = simulate(f"cate_model{model}", n, seed)
    options = paper_call(model, name, n)
    table = fit(formula, data, **options).tidy()
    error = table.estimate.to_numpy() - truth(POINTS)
    return {
        "error": np.sqrt(n * options["bandwidth"]) * error,
        "covers": covers(table, truth(POINTS)).to_numpy(),
    }


def one_paper_model(seed, model, name):
    return dict(enumerate(one_paper_fit(seed, model, name, N)["error"]))


def _at_the_points(bias, spread, coverage, count):
    return {
        "replicates": count,
        "bias": " ".join(f"{value:z.2f}" for value in bias),
        "SD": " ".join(f"{value:.2f}" for value in spread),
        "mean coverage": rates.coverage(coverage.mean(), count),
        "lowest coverage": rates.coverage(coverage.min(), count),
    }


def _papers_figures(model, name, n):
    bias, spread, coverage = (
        np.array(figures[n][name][model - 1].split(), dtype=float) / 1000
        for figures in (li_zhou_zhu.BIAS, li_zhou_zhu.SPREAD, li_zhou_zhu.COVERAGE)
    )
    return _at_the_points(bias, spread, coverage, li_zhou_zhu.REPLICATES)


def _our_figures(model, name, n):
    """The eight estimators see the same data sets, since the paper's point is how they rank."""
    runs = replicate_apart(f"model {model}, {n}", one_paper_fit, REPLICATES, model, name, n)
    errors, covered = np.stack(runs.error), np.stack(runs.covers)
    return _at_the_points(
        errors.mean(axis=0), errors.std(axis=0, ddof=1), covered.mean(axis=0), len(runs)
    )


def paper_table(model):
    return pd.DataFrame(
        {"estimator": name, "n": n, "source": source, **figures(model, name, n)}
        for name in PAPER
        for n in (500, 1000)
        for source, figures in (("paper", _papers_figures), ("ours", _our_figures))
    )


@section
def cate_model_one():
    return paper_table(1)


@section
def cate_model_two():
    return paper_table(2)


@section
def cate_model_three():
    return paper_table(3)


def one_shape(seed, design, n, settings, options):
    data, formula, truth = simulate(design, n, seed, **settings)
    result = fit(formula, data, **{"method": "dr_cate", "by": "x1", "seed": seed, **options})
    return curve_replicate(result, "x1", truth)


@section
def cate_coverage():
    terms = {"flat": "x1", "sine": "x1 + sin(np.pi * x1)", "bump": "x1 + exp(-8 * x1^2)"}
    rows = []
    for shape, right in terms.items():
        conditions = {
            "defaults": {},
            "propensity wrong": {
                "propensity_formula": "x1 + x3",
                "outcome_formula": f"{right} + x2 + x3",
            },
            "outcome wrong": {"outcome_formula": "x1 + x3"},
        }
        for n in (1000, 4000):
            for models, options in conditions.items():
                stream = f"{shape}, {n}, {models}"
                runs = replicate_apart(stream, one_shape, 500, f"cate_{shape}", n, {}, options)
                rows.append(
                    {"effect": shape, "n": n, "models": models}
                    | curve_coverage(runs)
                    | allowance_for_bias(runs)
                    | flatness_test(runs, is_flat=shape == "flat")
                )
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
        rows.append({"call": name, **curve_coverage(runs), **allowance_for_bias(runs)})
    return pd.DataFrame(rows)
