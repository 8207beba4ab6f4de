"""Flexible working models: the named ones, and any scikit-learn estimator."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pycausal._checks import check_choice
from pycausal._errors import PycausalError, warn
from pycausal._types import Floats, Ints, Model
from pycausal.inference.first_stage import Smoother
from pycausal.models.leaves import Leaves

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

PARAMETRIC = ("glm", "probit", "beta", "lognormal", "poisson", "gamma")
# The named learners, and what errors and reports call them.
FLEXIBLE = {
    "kernel": "kernel regression",
    "sdr": "kernel regression on reduced dimensions",
    "forest": "random forest",
    "boosting": "gradient boosting",
}


def check_model(model: Model, option: str, parametric: tuple[str, ...]) -> None:
    if isinstance(model, str):
        check_choice(option, model, (*parametric, *FLEXIBLE))
    elif isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "predict")):
        raise PycausalError(
            f"{option} must be a name, such as 'forest', or a scikit-learn estimator, such as "
            f"RandomForestRegressor(), not {model!r:.60}."
        )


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


def serial_openmp() -> AbstractContextManager[object]:
    """Hold this thread's OpenMP to one thread: folds already run side by side."""
    return _openmp().limit(limits=1)


@cache
def _openmp() -> "ThreadpoolController":
    import sklearn.ensemble  # noqa: F401 - loads the OpenMP library that is to be found
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


@dataclass(frozen=True)
class Training:
    """Rows to learn from. `response` holds codes if there are `classes`, and else columns."""

    x: Floats
    names: tuple[str, ...]
    response: Floats
    weight: Floats
    classes: int = 0

    def take(self, rows: Ints) -> "Training":
        return replace(self, x=self.x[rows], response=self.response[rows], weight=self.weight[rows])

    def columns(self) -> Floats:
        """The response as numbers to regress: for classes, their indicators."""
        if self.classes:
            return indicators(self.response, self.classes)
        return self.response


def indicators(codes: Ints, classes: int) -> Floats:
    """A 0/1 column for each class. Two classes need only the second's."""
    wanted = np.arange(classes)
    if classes == 2:
        wanted = wanted[1:]
    return np.asarray(codes[:, None] == wanted, dtype=float)


def as_probabilities(values: Floats) -> Floats:
    """A column of probabilities for each class, from regressions of their `indicators`."""
    values = np.clip(values, 0, 1)
    if values.shape[1] == 1:
        return np.column_stack([1 - values[:, 0], values[:, 0]])
    values = values + 1e-300  # a row of zeros becomes equal chances
    return np.asarray(values / values.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Learner:
    """A fitted estimator, or a list with one for each column, or else a `constant`.

    It predicts a response's columns, or the chances of `classes` classes. With `names`, the
    estimator takes a data frame.
    """

    estimator: Model
    classes: int
    names: tuple[str, ...] | None = None
    constant: Floats | None = None

    def predict(self, x: Floats) -> Floats:
        if self.constant is not None:
            return np.tile(self.constant, (len(x), 1))
        given = _as_input(x, self.names)
        if isinstance(self.estimator, list):
            values = np.column_stack([one.predict(given) for one in self.estimator])
        elif self.classes and hasattr(self.estimator, "predict_proba"):
            values = np.zeros((len(x), self.classes))
            values[:, self.estimator.classes_] = self.estimator.predict_proba(given)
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


def fit_learner(model: Model, training: Training, seed: int) -> Learner:
    """Fit a copy of the model."""
    from sklearn.pipeline import Pipeline

    columns, classes = training.columns(), training.classes
    if not training.x.shape[1] or (columns == columns[0]).all():
        return _constant_learner(training)
    estimator = _new_estimator(model, classes, seed)
    # A pipeline may pick its columns by name.
    names = training.names if isinstance(estimator, Pipeline) else None
    x = _as_input(training.x, names)
    weights = _weight_keyword(estimator, training.weight)
    is_classifier = _check_classifier(estimator, model, classes)
    try:
        if is_classifier:
            fitted = estimator.fit(x, training.response, **weights)
        elif columns.shape[1] == 1:
            fitted = estimator.fit(x, columns[:, 0], **weights)
        elif smooths_densities(model):
            fitted = estimator.fit(x, columns, **weights)
        else:
            fitted = [_new_estimator(model, classes, seed).fit(x, y, **weights) for y in columns.T]
    except ValueError as error:
        raise PycausalError(
            f"{describe(model)} could not be fitted on {len(x):,} rows: {error}"
        ) from error
    return Learner(fitted, classes, names)


def _constant_learner(training: Training) -> Learner:
    """The weighted mean, where there are no covariates or nothing for them to explain."""
    mean = training.weight @ training.columns() / training.weight.sum()
    if training.classes:
        mean = as_probabilities(mean[None])[0]
    return Learner(estimator=None, classes=training.classes, constant=mean)


def _new_estimator(model: Model, classes: int, seed: int) -> Model:
    if not isinstance(model, str):
        return _seeded_copy(model, seed)
    if model == "forest":
        return _forest(classes, seed)
    if model == "boosting":
        return _boosting(classes, seed)
    if model == "kernel":
        from pycausal.models.kernel import KernelRegressor

        return KernelRegressor()
    from pycausal.models.sdr import SDRRegressor

    return SDRRegressor()


def _seeded_copy(model: Model, seed: int) -> Model:
    from sklearn.base import clone

    estimator = clone(model, safe=False)
    if hasattr(estimator, "get_params"):
        for name, value in estimator.get_params().items():
            if name.endswith("random_state") and value is None:
                estimator.set_params(**{name: seed})
    return estimator


def _forest(classes: int, seed: int) -> Model:
    from sklearn.ensemble import RandomForestRegressor

    # Overfitted probabilities become extreme weights, so they get larger leaves.
    leaf = 15 if classes else 5
    return RandomForestRegressor(100, min_samples_leaf=leaf, max_features=0.67, random_state=seed)


def _boosting(classes: int, seed: int) -> Model:
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    common = {"early_stopping": False, "random_state": seed, "max_depth": 3}
    if classes:
        # Overfitted probabilities become extreme weights, so this model is the tamer.
        return HistGradientBoostingClassifier(
            max_iter=50, learning_rate=0.06, min_samples_leaf=30, l2_regularization=5, **common
        )
    return HistGradientBoostingRegressor(max_iter=150, min_samples_leaf=10, **common)


def _check_classifier(estimator: Model, model: Model, classes: int) -> bool:
    """Is it a classifier? One must give probabilities, and have classes to predict."""
    from sklearn.base import BaseEstimator, is_classifier

    gives_probabilities = hasattr(estimator, "predict_proba")
    is_tagged = isinstance(estimator, BaseEstimator) and is_classifier(estimator)
    if not (gives_probabilities or is_tagged):
        return False
    if not classes:
        raise PycausalError(
            f"{describe(model)} is a classifier, and a regressor is needed for a number."
        )
    if not gives_probabilities:
        raise PycausalError(
            f"{describe(model)} gives no probabilities. Use a classifier with predict_proba."
        )
    return True


def _weight_keyword(estimator: Model, weight: Floats) -> dict[str, Floats]:
    """How to pass sampling weights to the estimator, or to a pipeline's last step."""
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
