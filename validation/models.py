"""Flexible working models: the choice of dimension, and the bias that they remove."""

import numpy as np
import pandas as pd

from pycausal.models import SDRRegressor
from tools.tables import judged
from validation import designs
from validation.common import covers, fit, replicate, section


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
    shares = {f"dimension {d}": replicate(one_reduction, 100, d).right.mean() for d in (0, 1, 2)}
    return pd.DataFrame([{name: judged(share, 0.8, digits=2) for name, share in shares.items()}])


def one_learner(seed, method, model):
    options = {"method": method, "propensity_model": model, "outcome_model": model, "seed": seed}
    result = fit(designs.FORMULA, designs.nonlinear(1000, seed), **options)
    truth = designs.shift_distance(1, result.bandwidth) if method == "dr_l1" else 1.0
    row = result.tidy().iloc[0]
    return {"error": row.estimate - truth, "covers": covers(row, truth)}


@section
def flexible_models():
    rows = []
    for method in ("dr_mean", "dr_l1"):
        for model in ("glm", "forest", "boosting", "kernel"):
            runs = replicate(one_learner, 100, method, model)
            bias, coverage = runs.error.mean(), runs.covers.mean()
            linear = bias if model == "glm" else float(rows[-1]["linear"])
            row = {"method": method, "models": model, "bias": f"{bias:.3f}", "linear": linear}
            if model == "glm":
                rows.append(row | {"coverage": f"{coverage:.2f}"})
            else:
                removed = judged(1 - abs(bias / linear), 0.5, digits=2)
                rows.append(
                    row | {"coverage": judged(coverage, 0.93, digits=2), "removed": removed}
                )
    return pd.DataFrame(rows).drop(columns="linear")
