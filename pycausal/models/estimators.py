"""The user's own scikit-learn estimator: a seeded copy, fitted with the sampling weights."""

import inspect
from collections.abc import Iterator, Mapping

import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.metrics import get_scorer
from sklearn.utils.validation import has_fit_parameter

from pycausal._errors import warn
from pycausal._types import Floats, Model, Unchecked

_WEIGHT = "sample_weight"


def _parts(value: Unchecked) -> Iterator[Unchecked]:
    """The value and all that is inside it: steps, members, splitters and the entries of grids."""
    if isinstance(value, Mapping):
        inside = list(value.values())
    elif isinstance(value, list | tuple):
        inside = list(value)
    elif isinstance(value, type):
        return
    else:
        yield value
        inside = []
        if hasattr(value, "get_params"):
            inside = list(value.get_params(deep=False).values())
    for each in inside:
        yield from _parts(each)


def seeded_copy(model: Model, seed: int) -> Model:
    """Every part with no seed of its own gets this one, and so leaves NumPy's global state be."""
    estimator = clone(model, safe=False)
    for part in _parts(estimator):
        if hasattr(part, "get_params"):
            if part.get_params(deep=False).get("random_state", seed) is None:
                part.set_params(random_state=seed)
        elif getattr(part, "random_state", seed) is None:
            part.random_state = seed
    return estimator


def may_use_names(estimator: Model) -> bool:
    """A pipeline may pick its columns by name. Some other estimators refuse names like C(x)[2]."""
    return any(hasattr(part, "steps") for part in _parts(estimator))


def fit_weighted(estimator: Model, x: Floats | pd.DataFrame, y: Floats, weight: Floats) -> Model:
    """The weights reach the estimator that predicts, whatever the user's setting for routing."""
    if weight.min() == weight.max():
        return estimator.fit(x, y)
    weight = weight / weight.mean()
    unweighted = [name for name, takes in _final_estimators(estimator) if not takes]
    if unweighted:
        warn(
            f"{unweighted[0]} takes no sample_weight, so it was fitted unweighted and may "
            "not describe the weighted population. Use a learner that takes weights."
        )
        return estimator.fit(x, y)
    keyword = _keyword(estimator)
    with config_context(enable_metadata_routing=keyword is None):
        if keyword is None:
            _request_weights(estimator)
        return estimator.fit(x, y, **{keyword or _WEIGHT: weight})


def _members(estimator: Model) -> list[Model]:
    """The estimators that a pipeline, a search, an ensemble or a wrapper hands its fitting to."""
    if hasattr(estimator, "steps"):
        return [estimator.steps[-1][1]]
    if isinstance(getattr(estimator, "estimators", None), list):
        return [member for _, member in estimator.estimators if not isinstance(member, str)]
    parameters = inspect.signature(estimator.fit).parameters.values()
    passes_on = any(each.kind is each.VAR_KEYWORD for each in parameters)
    if has_fit_parameter(estimator, _WEIGHT) or not passes_on:
        return []
    wrapped = [getattr(estimator, name, None) for name in ("estimator", "regressor")]
    return [each for each in wrapped if each is not None]


def _final_estimators(estimator: Model) -> Iterator[tuple[str, bool]]:
    """The name of each that does the fitting, and whether it takes weights."""
    members = _members(estimator)
    if not members:
        # With no regressor given, a target's transformer wraps a linear regression.
        takes = has_fit_parameter(estimator, _WEIGHT) or hasattr(estimator, "regressor")
        yield type(estimator).__name__, takes
    for member in members:
        yield from _final_estimators(member)


def _keyword(estimator: Model) -> str | None:
    """The keyword that carries the weights without routing, if there is one."""
    keywords = [_keyword(member) for member in _members(estimator)]
    if None in keywords:
        return None
    if hasattr(estimator, "steps"):
        return f"{estimator.steps[-1][0]}__{keywords[0]}"
    if hasattr(estimator, "estimators") and set(keywords) != {_WEIGHT}:
        return None  # an ensemble hands every member the plain keyword
    return keywords[0] if keywords else _WEIGHT


def _request_weights(estimator: Model) -> None:
    """Under routing, every part must say whether it wants them. Transformers do not."""
    for part in _parts(estimator):
        if hasattr(part, "set_fit_request") and has_fit_parameter(part, _WEIGHT):
            part.set_fit_request(sample_weight=hasattr(type(part), "predict"))
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if isinstance(getattr(part, "scoring", None), str):
            part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)
