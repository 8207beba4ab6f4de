"""Flexible working models: the choice of dimension, and the bias that they remove."""

import numpy as np
import pandas as pd

from pycausal.models import SDRRegressor
from validation import designs, rates
from validation.common import covers, fit, replicate, replicate_apart, section
from validation.plasmodes import PLASMODES
from validation.rough import fit_design, generator
from validation.rough_designs import FLEXIBLE


def index_design(n, seed, dim):
    """Six normal covariates, and a mean that depends on `dim` directions."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 6))
    directions = np.array([[1, 1, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0]]).T[:, :dim] / np.sqrt(2)
    index = x @ directions
    terms = [np.zeros(n), *(f(u) for f, u in zip((np.sin, np.abs), index.T, strict=False))]
    return x, sum(terms) + 0.5 * rng.normal(size=n), directions


def one_reduction(seed, dim):
    x, y, _ = index_design(1000, seed, dim)
    return {"right": SDRRegressor().fit(x, y).dim_ == dim}


@section
def mave_dimension():
    rows = []
    for dim in (0, 1, 2):
        right = replicate_apart(f"dimension {dim}", one_reduction, 100, dim).right
        found = rates.share(right.mean(), len(right), digits=2)
        rows.append({"dimension": dim, "replicates": len(right), "share found": found})
    return pd.DataFrame(rows)


def one_learner(seed, method, model):
    options = {"method": method, "propensity_model": model, "outcome_model": model, "seed": seed}
    if method == "dr_cate":
        options["by"] = "x2"
    result = fit(designs.FORMULA, designs.nonlinear(1000, seed), **options)
    truth = designs.shift_distance(1, result.bandwidth) if method == "dr_l1" else 1.0
    table = result.tidy()
    return {"error": table.estimate.mean() - truth, "covers": covers(table, truth).mean()}


@section
def flexible_models():
    rows = []
    for method in ("dr_mean", "dr_l1", "dr_cate"):
        for model in ("glm", "forest", "boosting", "kernel"):
            runs = replicate(one_learner, 200, method, model)
            bias = runs.error.mean()
            if model == "glm":
                linear_bias, removed = bias, ""
            else:
                removed = f"{1 - abs(bias / linear_bias):.2f}"
            rows.append(
                {
                    "method": f"`{method}`",
                    "models": f'`"{model}"`',
                    "replicates": len(runs),
                    "bias": f"{bias:.3f}",
                    "coverage": rates.coverage(runs.covers.mean(), len(runs), digits=2),
                    "removed": removed,
                }
            )
    return pd.DataFrame(rows)


LEARNER_DESIGNS = {"many": FLEXIBLE[0], "rhc": PLASMODES[1], "bent": FLEXIBLE[1]}
LEARNER_REPLICATES = 200


def one_named_learner(seed, design, model):
    data = design.draw(generator(seed, design))
    options = {"propensity_model": model, "outcome_model": model, "seed": seed}
    row = fit_design(design, data, "dr_mean", **options).tidy().iloc[0]
    truth = np.diff(design.truth.everyone)[0]
    return {"error": row.estimate - truth, "covers": covers(row, truth)}


def learner_table(design):
    """All the learners see the same data sets."""
    rows = []
    for model in ("glm", "lasso", "boosting", "forest", "stack"):
        runs = replicate(one_named_learner, LEARNER_REPLICATES, design, model)
        rows.append(
            {
                "models": f'`"{model}"`',
                "replicates": len(runs),
                "bias": f"{runs.error.mean():.4f}",
                "RMSE": f"{np.sqrt((runs.error**2).mean()):.4f}",
                "coverage": rates.coverage(runs.covers.mean(), len(runs)),
            }
        )
    return with_repeats_joined(pd.DataFrame(rows))


def with_repeats_joined(table):
    """Learners that fell back to one fit have the same figures, which are evidence only once."""
    figures = list(table.columns.drop("models"))
    joined = table.groupby(figures, sort=False, as_index=False).agg({"models": ", ".join})
    return joined[table.columns]


@section
def learners_many():
    return learner_table(LEARNER_DESIGNS["many"])


@section
def learners_rhc():
    return learner_table(LEARNER_DESIGNS["rhc"])


@section
def learners_bent():
    return learner_table(LEARNER_DESIGNS["bent"])
