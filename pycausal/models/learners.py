"""Flexible working models: the named ones, and any scikit-learn estimator."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import PycausalError
from pycausal._runtime import OneThread, kept_warning_filters
from pycausal._types import Floats, Ints, Model
from pycausal.inference.first_stage import Smoother
from pycausal.models.leaves import Leaves
from pycausal.models.samples import Training, as_probabilities

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

PARAMETRIC = ("glm", "probit", "normal", "beta", "lognormal", "poisson", "gamma", "location")
# The named learners, and what errors and reports call them.
FLEXIBLE = {
    "kernel": "kernel regression",
    "sdr": "kernel regression on reduced dimensions",
    "forest": "random forest",
    "boosting": "gradient boosting",
    "lasso": "lasso",
    "stack": "stacked learners",
}
_REFINED = ("lasso", "boosting", "forest", "stack")


def check_model(model: Model, option: str, parametric: tuple[str, ...]) -> None:
    if isinstance(model, str):
        check_choice(option, model, (*parametric, *FLEXIBLE))
    elif isinstance(model, type) or not (_has(model, "fit") and _has(model, "predict")):
        raise PycausalError(
            f"{option} must be a name, such as 'forest', or a scikit-learn estimator, such as "
            f"RandomForestRegressor(), not {model!r:.60}."
        )


def _has(model: Model, method: str) -> bool:
    """A stack of estimators shows its `predict` only once it is fitted, but its class has it."""
    return hasattr(model, method) or hasattr(type(model), method)


def is_parametric(model: Model) -> bool:
    return isinstance(model, str) and model in PARAMETRIC


def is_kernel(model: Model) -> bool:
    """Is it one of our kernel regressors, whose error has a formula?"""
    if isinstance(model, str):
        return model in ("kernel", "sdr")
    return hasattr(model, "_smoother")


def smooths_densities(model: Model) -> bool:
    """Does it regress the kernel-transformed outcome, rather than give a location model?"""
    if isinstance(model, str):
        return model in ("kernel", "forest")
    reduces_dimensions = hasattr(model, "dim")
    return is_kernel(model) and not reduces_dimensions


def name_of(model: Model) -> str:
    if isinstance(model, str):
        return model
    return type(model).__name__


def describe(model: Model) -> str:
    name = name_of(model)
    return FLEXIBLE.get(name, name)


def _find_openmp() -> "ThreadpoolController":
    import sklearn.ensemble  # noqa: F401 - loads the OpenMP library that is to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


_serial_openmp = OneThread(_find_openmp)


@contextmanager
def side_by_side() -> Iterator[None]:
    """For learners that share the process, as folds do: one OpenMP thread each, and no trace."""
    with _serial_openmp.held(), kept_warning_filters:
        yield


@dataclass(frozen=True)
class Learner:
    """A fitted estimator, or a list with one for each column, or else a `constant`.

    It predicts a response's columns, or the chances of `classes` classes. With `names`, the
    estimator takes a data frame. A classifier was fitted to the positions of the classes `seen`.
    """

    estimator: Model
    classes: int
    names: tuple[str, ...] | None = None
    constant: Floats | None = None
    seen: Ints | None = None

    def predict(self, x: Floats) -> Floats:
        if self.constant is not None:
            return np.tile(self.constant, (len(x), 1))
        given = _as_input(x, self.names)
        if isinstance(self.estimator, list):
            values = np.column_stack([one.predict(given) for one in self.estimator])
        elif self.seen is not None:
            values = np.zeros((len(x), self.classes))
            values[:, self.seen] = self.estimator.predict_proba(given)
        else:
            values = np.reshape(self.estimator.predict(given), (len(x), -1))
        if not np.isfinite(values).all():
            raise PycausalError("A working model predicted NaN or infinity. Use another learner.")
        if self.classes:
            return as_probabilities(values)
        return np.asarray(values, dtype=float)

    def smoother(self, query: Floats, source: Floats, weight: Floats) -> Smoother:
        """The matrix that turns the responses at `source` into predictions at `query`."""
        if self.constant is not None:
            return Leaves.single(len(query), weight)
        if is_kernel(self.estimator):
            return self.estimator._smoother(query, source, weight)[0]
        return Leaves.of(self.estimator.apply(query), self.estimator.apply(source), weight)


def _as_input(x: Floats, names: tuple[str, ...] | None) -> Floats | pd.DataFrame:
    if names is None:
        return x
    return pd.DataFrame(x, columns=names)


def fit_learner(model: Model, training: Training, seed: int, as_smoother: bool = False) -> Learner:
    """Fit a copy of the model. `as_smoother` asks for one that is a weighted mean of responses."""
    from pycausal.models import estimators

    columns, classes = training.columns(), training.classes
    if not training.x.shape[1] or (columns == columns[0]).all():
        return _constant_learner(training)
    if isinstance(model, str) and model in _REFINED and not as_smoother:
        return _refined_learner(model, training, seed)
    estimator = _new_estimator(model, seed)
    names = training.names if estimators.may_use_names(estimator) else None
    x, seen = _as_input(training.x, names), None

    def fit(response: Floats) -> Model:
        return estimators.fit_weighted(_new_estimator(model, seed), x, response, training.weight)

    is_classifier = _check_classifier(estimator, model, classes)
    try:
        if is_classifier:
            seen, positions = np.unique(training.response, return_inverse=True)
            fitted = fit(positions)
        elif columns.shape[1] == 1:
            fitted = fit(columns[:, 0])
        elif smooths_densities(model):
            fitted = fit(columns)
        else:
            fitted = [fit(column) for column in columns.T]
    except ValueError as error:
        raise PycausalError(
            f"{describe(model)} could not be fitted on {len(x):,} rows: {error}"
        ) from error
    if is_classifier and not hasattr(fitted, "predict_proba"):
        raise PycausalError(
            f"{describe(model)} gives no probabilities. Use a classifier with predict_proba."
        )
    return Learner(fitted, classes, names, seen=seen)


def _refined_learner(name: str, training: Training, seed: int) -> Learner:
    from pycausal.models.refined.named import fit_refined

    if training.classes:
        return Learner(fit_refined(name, training, seed), training.classes)
    by_column = [replace(training, response=column[:, None]) for column in training.response.T]
    return Learner([fit_refined(name, each, seed) for each in by_column], classes=0)


def _constant_learner(training: Training) -> Learner:
    """The weighted mean, where there are no covariates or nothing for them to explain."""
    mean = training.weight @ training.columns() / training.weight.sum()
    if training.classes:
        mean = as_probabilities(mean[None])[0]
    return Learner(estimator=None, classes=training.classes, constant=mean)


def _new_estimator(model: Model, seed: int) -> Model:
    from sklearn.ensemble import RandomForestRegressor

    from pycausal.models.estimators import seeded_copy
    from pycausal.models.kernel import KernelRegressor
    from pycausal.models.sdr import SDRRegressor

    if not isinstance(model, str):
        return seeded_copy(model, seed)
    if model == "forest":  # as a smoother, which has no regression to start from
        return RandomForestRegressor(100, min_samples_leaf=5, max_features=0.67, random_state=seed)
    if model == "kernel":
        return KernelRegressor()
    return SDRRegressor()


def _check_classifier(estimator: Model, model: Model, classes: int) -> bool:
    """Is it a classifier? One must have classes to predict."""
    from sklearn.base import BaseEstimator, is_classifier

    is_tagged = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
    if not (is_tagged or hasattr(estimator, "predict_proba")):
        return False
    if not classes:
        raise PycausalError(
            f"{describe(model)} is a classifier, and a regressor is needed for a number."
        )
    return True
