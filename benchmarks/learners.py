"""Flexible learners beside DoubleML's and EconML's: their time, and their errors."""

import warnings

import numpy as np
import pandas as pd
from formulaic import model_matrix
from joblib import Parallel, delayed

from pycausal import fit
from validation import rates
from validation.models import LEARNER_DESIGNS
from validation.rough import generator
from validation.rough_designs.flexible import FLEXIBLE

PEER_REPLICATES = 25


def double_ml(y, a, x, seed):
    """The augmented estimator in five folds, with scikit-learn's histogram boosting."""
    import doubleml
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    np.random.seed(seed)  # noqa: NPY002 - its folds come from the global state
    model = doubleml.DoubleMLIRM(
        doubleml.DoubleMLData.from_arrays(x, y, a),
        HistGradientBoostingRegressor(random_state=seed),
        HistGradientBoostingClassifier(random_state=seed),
    ).fit()
    return model.coef[0], *model.confint().iloc[0]


def causal_forest(y, a, x, seed):
    """The forest's doubly robust mean effect, with all its defaults."""
    from econml.dml import CausalForestDML

    model = CausalForestDML(discrete_treatment=True, random_state=seed).fit(y, a, X=x)
    estimate, error = np.ravel(model.ate_)[0], np.ravel(model.ate_stderr_)[0]
    return estimate, estimate - 1.96 * error, estimate + 1.96 * error


PEERS = {"DoubleML, histogram boosting": double_ml, "EconML's causal forest": causal_forest}


def _arrays(data, formula):
    x = model_matrix(formula.partition("|")[2], data).to_numpy(float)[:, 1:]
    return data["y"].to_numpy(float), data["a"].to_numpy(int), x


def _bent(n):
    """Samples of the design where the linear models are wrong, end to end."""
    design, rng, parts = FLEXIBLE[1], np.random.default_rng(0), []
    while sum(map(len, parts)) < n:
        parts.append(design.draw(rng))
    return pd.concat(parts, ignore_index=True).head(n), design.formula


def ours(n, model):
    data, formula = _bent(n)
    return lambda: fit(formula, data, method="dr_mean", propensity_model=model, outcome_model=model)


def theirs(n, peer):
    arrays = _arrays(*_bent(n))
    return lambda: PEERS[peer](*arrays, seed=0)


def _one(seed, design, peer):
    data = design.draw(generator(seed, design))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimate, low, high = PEERS[peer](*_arrays(data, design.formula), seed)
    truth = np.diff(design.truth.everyone)[0]
    return estimate - truth, low <= truth <= high


def peer_coverage():
    """The peers on the first data sets of the learners' own studies."""
    for design in LEARNER_DESIGNS.values():
        for peer in PEERS:
            jobs = (delayed(_one)(seed, design, peer) for seed in range(PEER_REPLICATES))
            error, covers = np.array(Parallel()(jobs)).T
            yield {
                "design": design.name,
                "peer": peer,
                "replicates": PEER_REPLICATES,
                "bias": f"{error.mean():.4f}",
                "RMSE": f"{np.sqrt(np.mean(error**2)):.4f}",
                "coverage": rates.coverage(covers.mean(), PEER_REPLICATES, digits=2),
            }
