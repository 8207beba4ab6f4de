"""Flexible working models: the named ones, and any scikit-learn estimator."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import PycausalError, warn
from pycausal._types import Floats, Ints
from pycausal.inference.first_stage import Smoother

PARAMETRIC = ("glm", "probit", "beta", "lognormal")
FLEXIBLE = ("kernel", "sdr", "forest", "boosting")
_DESCRIPTIONS = {
    "kernel": "kernel regression",
    "sdr": "kernel regression on reduced dimensions",
    "forest": "random forest",
    "boosting": "gradient boosting",
}


def check_model(model: Any, option: str, parametric: tuple[str, ...]) -> None:
    if isinstance(model, str):
        check_choice(option, model, parametric + FLEXIBLE)
    elif isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise PycausalError(
            f"{option} must be a name, such as 'forest', or a scikit-learn estimator, such as "
            f"RandomForestRegressor(), not {model!r:.60}."
        )


def is_parametric(model: Any) -> bool:
    return isinstance(model, str) and model in PARAMETRIC


def is_kernel(model: Any) -> bool:
    """Is it one of our kernel regressors, whose error has a formula?"""
    return model in ("kernel", "sdr") if isinstance(model, str) else hasattr(model, "_smoother")


def smooths_densities(model: Any) -> bool:
    """Does it regress the kernel-transformed outcome, rather than give a location model?"""
    if isinstance(model, str):
        return model in ("kernel", "forest")
    return is_kernel(model) and not hasattr(model, "dim")


def describe(model: Any) -> str:
    return _DESCRIPTIONS[model] if isinstance(model, str) else type(model).__name__


def serial_openmp() -> Any:
    """Hold this thread's OpenMP to one thread: folds already run side by side."""
    return _openmp().limit(limits=1)


@cache
def _openmp() -> Any:
    import sklearn.ensemble  # noqa: F401 - loads the OpenMP library that is to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


def _estimator(model: Any, classes: int, seed: int) -> Any:
    from sklearn import base, ensemble

    if not isinstance(model, str):
        estimator = base.clone(model, safe=False)
        settings: dict[str, Any] = getattr(estimator, "get_params", dict)()
        unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
        return estimator.set_params(**dict.fromkeys(unseeded, seed)) if unseeded else estimator
    if model == "forest":
        return ensemble.RandomForestRegressor(
            100, min_samples_leaf=15 if classes else 5, max_features=0.67, random_state=seed
        )
    if model == "boosting":
        settings = {"early_stopping": False, "random_state": seed, "max_depth": 3}
        if classes:
            # Overfitted probabilities become extreme weights, so this model is the tamer.
            return ensemble.HistGradientBoostingClassifier(
                max_iter=50,
                learning_rate=0.06,
                min_samples_leaf=30,
                l2_regularization=5,
                **settings,
            )
        return ensemble.HistGradientBoostingRegressor(max_iter=150, min_samples_leaf=10, **settings)
    from pycausal import models

    return models.KernelRegressor() if model == "kernel" else models.SDRRegressor()


@dataclass(frozen=True)
class Learner:
    """A fitted estimator. It predicts a response's columns, or the chances of `classes` classes."""

    estimator: Any
    classes: int
    names: tuple[str, ...] | None = None
    constant: Floats | None = None

    def predict(self, x: Floats) -> Floats:
        if self.constant is not None:
            return np.tile(self.constant, (len(x), 1))
        given = x if self.names is None else pd.DataFrame(x, columns=self.names)
        if isinstance(self.estimator, list):
            values = np.column_stack([one.predict(given) for one in self.estimator])
        elif self.classes and hasattr(self.estimator, "predict_proba"):
            values = np.zeros((len(x), self.classes))
            values[:, self.estimator.classes_] = self.estimator.predict_proba(given)
        else:
            values = np.reshape(self.estimator.predict(given), (len(x), -1))
        if not np.isfinite(values).all():
            raise PycausalError("A working model predicted NaN or infinity. Use another learner.")
        return as_probabilities(values) if self.classes else np.asarray(values, dtype=float)

    def smoother(self, query: Floats, source: Floats, weight: Floats) -> Smoother:
        """The matrix that turns the responses at `source` into predictions at `query`."""
        if self.constant is not None:
            return _Leaves.of(
                np.zeros((len(query), 1), int), np.zeros((len(source), 1), int), weight
            )
        if hasattr(self.estimator, "_smoother"):
            smoother: Smoother = self.estimator._smoother(query, source, weight)[0]
            return smoother
        return _Leaves.of(self.estimator.apply(query), self.estimator.apply(source), weight)


def as_probabilities(values: Floats) -> Floats:
    """Probabilities from regressions of class indicators; one column stands for two classes."""
    values = np.clip(values, 0, 1)
    if values.shape[1] == 1:
        return np.column_stack([1 - values[:, 0], values[:, 0]])
    values = values + 1e-300
    return np.asarray(values / values.sum(axis=1, keepdims=True))


def indicators(codes: Ints, classes: int) -> Floats:
    return np.asarray(codes[:, None] == np.arange(classes == 2, classes), dtype=float)


def fit_learner(
    model: Any,
    x: Floats,
    names: tuple[str, ...],
    response: Floats,
    weight: Floats,
    classes: int,
    seed: int,
) -> Learner:
    """Fit a copy of the model. `response` holds class codes if `classes`, else columns."""
    from sklearn.pipeline import Pipeline

    columns = indicators(response, classes) if classes else response
    if not x.shape[1] or (columns == columns[0]).all():
        mean = (weight @ columns / weight.sum())[None]
        return Learner(None, classes, constant=(as_probabilities(mean) if classes else mean)[0])
    estimator = _estimator(model, classes, seed)
    named = names if isinstance(estimator, Pipeline) else None
    given = x if named is None else pd.DataFrame(x, columns=named)
    weights = _weight_keyword(estimator, weight)
    is_classifier = hasattr(estimator, "predict_proba") or _is_classifier(estimator)
    if is_classifier and not (classes and hasattr(estimator, "predict_proba")):
        raise PycausalError(
            f"{describe(model)} gives no probabilities. Use a classifier with predict_proba."
            if classes
            else f"{describe(model)} is a classifier, and a regressor is needed for a number."
        )
    try:
        if is_classifier:
            fitted = estimator.fit(given, response, **weights)
        elif columns.shape[1] == 1:
            fitted = estimator.fit(given, columns[:, 0], **weights)
        elif smooths_densities(model):
            fitted = estimator.fit(given, columns, **weights)
        else:
            fitted = [_estimator(model, classes, seed).fit(given, y, **weights) for y in columns.T]
    except ValueError as error:
        raise PycausalError(
            f"{describe(model)} could not be fitted on {len(x):,} rows: {error}"
        ) from error
    return Learner(fitted, classes, named)


def _is_classifier(estimator: Any) -> bool:
    from sklearn.base import BaseEstimator, is_classifier

    return isinstance(estimator, BaseEstimator) and bool(is_classifier(estimator))


def _weight_keyword(estimator: Any, weight: Floats) -> dict[str, Floats]:
    from sklearn.utils.validation import has_fit_parameter

    if weight.min() == weight.max():
        return {}
    prefix = ""
    while hasattr(estimator, "steps"):
        name, estimator = estimator.steps[-1]
        prefix += f"{name}__"
    if has_fit_parameter(estimator, "sample_weight"):
        return {f"{prefix}sample_weight": weight / weight.mean()}
    warn(
        f"{type(estimator).__name__} takes no sample_weight, so it was fitted unweighted and may "
        "not describe the weighted population. Use a learner that takes weights."
    )
    return {}


@dataclass(frozen=True)
class _Leaves:
    """A forest as a smoother: the mean over trees of the weighted mean in the query's leaf."""

    query: Any
    source: Any

    @classmethod
    def of(cls, query: Ints, source: Ints, weight: Floats) -> "_Leaves":
        from scipy import sparse

        trees, size = source.shape[1], int(max(source.max(), query.max())) + 1

        def membership(leaves: Ints, values: Floats) -> Any:
            flat = (leaves + size * np.arange(trees)).ravel()
            layout = (np.repeat(values, trees), flat, np.arange(0, flat.size + 1, trees))
            return sparse.csr_array(layout, shape=(len(leaves), size * trees))

        members = membership(source, weight)
        members.data /= members.sum(axis=0)[members.indices]
        return cls(membership(query, np.full(len(query), 1 / trees)), members)

    def apply(self, values: Floats) -> Floats:
        return _through(self.query, self.source, values)

    def transpose(self, values: Floats) -> Floats:
        return _through(self.source, self.query, values)


def _through(left: Any, right: Any, values: Floats) -> Floats:
    parts = np.array_split(values, -(-values.shape[1] // 16), axis=1)
    return np.hstack([left @ (right.T @ part) for part in parts])
