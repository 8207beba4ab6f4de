"""A call's keywords, checked and sorted into the groups of `_options`."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, TypedDict, get_type_hints

import numpy as np

from pycausal._checks import is_count
from pycausal._declaration import Group, Option
from pycausal._options import (
    DataOptions,
    DetectorOptions,
    EstimandOptions,
    InferenceOptions,
    ModelOptions,
    RunOptions,
    SmoothingOptions,
    WeightOptions,
)
from pycausal._types import Unchecked
from pycausal.inference.uncertainty import check_draws


class Keywords(TypedDict, total=False):
    """What editors complete in a call of `fit`. A test holds it to the declarations."""

    reference: Hashable
    sampling_weights: Any
    cluster: Any
    strata: Any
    fpc: str
    subset: Any
    level: float
    small_sample: bool
    bootstrap: Literal["auto", "multiplier", "refit"]
    n_boot: int
    seed: int | np.random.Generator | None
    n_jobs: int | None
    progress: bool | None
    missing: Literal["drop", "raise", "indicator", "weight"]
    propensity_model: Any
    outcome_model: Any
    propensity_formula: str
    outcome_formula: str | Mapping[Any, str]
    propensity: float | str | Mapping[Any, float | str]
    outcome_predictions: Mapping[Any, str]
    folds: int | str
    repeats: int
    trim: float
    clip: float | None
    normalize: bool
    balance: Literal["exact", "gmm", "cue", "linear", "contrast", "gmm_printed"]
    balance_bandwidth: float
    bandwidth: float | str | Sequence[float] | Mapping[Any, float]
    kernel: Literal["biweight", "epanechnikov", "gaussian"]
    order: Literal[2, 4, 6]
    degree: Literal[0, 1, 2]
    grid: Any
    bounds: tuple[float | None, float | None]
    estimand: Literal["ATE", "ATT", "ATC", "ATO"]
    focal: Hashable
    scale: Literal["difference", "ratio", "odds_ratio"]
    quantiles: float | Sequence[float]
    interval: Literal["contact", "triangle"]
    site: str
    atoms: float | Sequence[float] | Literal["auto"] | None
    transform: Literal["log", "rank"] | None
    by: str | Sequence[str]
    time: str
    baseline: int | str | datetime.date
    arl: float
    threshold: float
    unit: str
    window: int


@dataclass(frozen=True)
class Settings:
    """All the options of one fit. Only the entry points hold them all."""

    data: DataOptions
    estimand: EstimandOptions
    models: ModelOptions
    weights: WeightOptions
    smoothing: SmoothingOptions
    inference: InferenceOptions
    detector: DetectorOptions
    run: RunOptions

    def given(self) -> dict[str, Unchecked]:
        """The options that the user set, with their values."""
        groups = [getattr(self, each.name) for each in fields(self)]
        return {name: getattr(group, name) for group in groups for name in group.given}


GROUPS: Mapping[str, type[Group]] = get_type_hints(Settings)
_DECLARED = {name: each for group in GROUPS.values() for name, each in group.declared().items()}
# In the order in which `methods()` lists them.
OPTIONS: Mapping[str, Option] = {name: _DECLARED[name] for name in Keywords.__annotations__}


_MODELS = ("propensity_model", "outcome_model")
_LOGIT = ("logit", "logistic")


def read_settings(keywords: Mapping[str, object]) -> Settings:
    """Check each value, and fix the entropy that every random stream is spawned from."""
    logits = frozenset(name for name in _MODELS if _word(keywords.get(name)) in _LOGIT)
    keywords = {**keywords, **dict.fromkeys(logits, "glm")}
    given = {
        name: OPTIONS[name].checked(name, value)
        for name, value in keywords.items()
        if not OPTIONS[name].asks_for_default(value)
    }
    entropy = _entropy(given.get("seed", OPTIONS["seed"].default))
    groups: dict[str, Unchecked] = {}
    for title, group in GROUPS.items():
        own = {name: given[name] for name in group.declared() if name in given}
        groups[title] = group(given=frozenset(own), entropy=entropy, **own)
    groups["models"] = replace(groups["models"], logits=logits)
    settings = Settings(**groups)
    _refuse_contradictions(settings)
    if is_count(settings.smoothing.grid):
        check_draws(settings.inference.n_boot, settings.smoothing.grid)
    return settings


def _word(value: object) -> str:
    return value.casefold() if isinstance(value, str) else ""


def _entropy(seed: Unchecked) -> int:
    if is_count(seed, 0):
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**63))


def _refuse_contradictions(settings: Settings) -> None:
    models = settings.models
    if models.propensity is not None:
        models.refuse("propensity_model", "propensity_formula", because="propensity= is known")
    if models.outcome_predictions is not None:
        models.refuse("outcome_model", "outcome_formula", because="outcome_predictions= is known")
    if settings.detector.threshold is not None:
        settings.detector.refuse("arl", because="threshold= is set directly")
