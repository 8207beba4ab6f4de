"""The user's own scikit-learn estimator: a seeded copy, fitted with the sampling weights."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import pandas as pd
from sklearn import config_context
from sklearn.base import clone
from sklearn.ensemble import AdaBoostRegressor, BaggingClassifier, BaggingRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import ParameterGrid
from sklearn.utils.validation import has_fit_parameter

from pycausal._errors import warn
from pycausal._types import Floats, Model, Unchecked

_WEIGHT = "sample_weight"
# These draw their members' rows by the weights, so that the members need take none.
_RESAMPLERS = (AdaBoostRegressor, BaggingClassifier, BaggingRegressor)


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
    if not unweighted:
        if not (_members(estimator) or isinstance(estimator, _RESAMPLERS)):
            return _fit_by_keyword(estimator, x, y, weight)
        # Some wrappers hand weights on by keyword, some by routing, and some in neither way.
        # An error that is not about the weights is raised by the fit without them.
        if _keyword(estimator) is not None:
            with suppress(TypeError, ValueError):
                return _fit_by_keyword(estimator, x, y, weight)
        with suppress(TypeError, ValueError, NotImplementedError):
            return _fit_by_routing(clone(estimator, safe=False), x, y, weight)
        unweighted = [f"{type(estimator).__name__}, with these parts,"]
    fitted = estimator.fit(x, y)
    warn(
        f"{unweighted[0]} takes no sample_weight, so it was fitted unweighted and may "
        "not describe the weighted population. Use a learner that takes weights."
    )
    return fitted


def _fit_by_keyword(estimator: Model, x: Floats | pd.DataFrame, y: Floats, weight: Floats) -> Model:
    with config_context(enable_metadata_routing=False):
        return estimator.fit(x, y, **{_keyword(estimator) or _WEIGHT: weight})


def _fit_by_routing(estimator: Model, x: Floats | pd.DataFrame, y: Floats, weight: Floats) -> Model:
    with config_context(enable_metadata_routing=True):
        _request_weights(estimator)
        return estimator.fit(x, y, sample_weight=weight)


def _members(estimator: Model) -> list[Model]:
    """The estimators that a pipeline, a search, an ensemble or a wrapper hands its fitting to."""
    if hasattr(estimator, "steps"):
        return [estimator.steps[-1][1]]
    is_foreign = not type(estimator).__module__.startswith("sklearn.")
    if isinstance(estimator, _RESAMPLERS) or (is_foreign and has_fit_parameter(estimator, _WEIGHT)):
        return []  # it has its own way with the weights
    if grids := getattr(estimator, "param_grid", getattr(estimator, "param_distributions", None)):
        return list(_candidates(estimator.estimator, grids))
    names = ("estimator", "regressor", "final_estimator", "init")
    members = [getattr(estimator, name, None) for name in names]
    if isinstance(getattr(estimator, "estimators", None), list):
        members += [member for _, member in estimator.estimators]
    return [member for member in members if hasattr(member, "fit")]


def _candidates(estimator: Model, grids: Unchecked) -> Iterator[Model]:
    """A search's estimator, with each choice of the parts that its grids replace."""
    for grid in [grids] if isinstance(grids, Mapping) else grids:
        replaced = {
            name: values
            for name, values in grid.items()
            if any(hasattr(part, "fit") and hasattr(part, "get_params") for part in _parts(values))
        }
        for choice in ParameterGrid(replaced):
            yield clone(estimator).set_params(**clone(choice, safe=False))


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
    keywords = {_keyword(member) for member in _members(estimator)} or {_WEIGHT}
    keyword = keywords.pop()
    if keyword is None or keywords:
        return None
    if hasattr(estimator, "steps"):
        return f"{estimator.steps[-1][0]}__{keyword}"
    if hasattr(estimator, "estimators"):  # an ensemble hands on only the plain keyword
        return keyword if keyword == _WEIGHT else None
    # A wrapper that uses the weights itself may withhold them from a part that does not name them.
    if has_fit_parameter(estimator, _WEIGHT):
        is_named = all(has_fit_parameter(member, _WEIGHT) for member in _members(estimator))
        return keyword if is_named and keyword == _WEIGHT else None
    return keyword


def _request_weights(estimator: Model) -> None:
    """Under routing, every part must say whether it wants them. Transformers do not."""
    for part in _parts(estimator):
        if hasattr(part, "set_fit_request") and has_fit_parameter(part, _WEIGHT):
            part.set_fit_request(sample_weight=hasattr(type(part), "predict"))
        if hasattr(part, "set_score_request"):
            part.set_score_request(sample_weight=True)
        if isinstance(getattr(part, "scoring", None), str):
            part.scoring = get_scorer(part.scoring).set_score_request(sample_weight=True)
