"""The options of `fit`: their types, their defaults and the checks that need no data."""

import math
import zlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, TypedDict

import numpy as np

from pycausal import _limits
from pycausal._checks import check_choice, is_count, is_number, is_positive, is_sequence
from pycausal._errors import PycausalError


class Keywords(TypedDict, total=False):
    """What editors complete in a call of `fit`."""

    reference: Hashable
    sampling_weights: str
    cluster: str
    level: float
    bootstrap: Literal["auto", "multiplier", "refit"]
    n_boot: int
    seed: int | np.random.Generator | None
    n_jobs: int | None
    progress: bool | None
    missing: Literal["drop", "raise"]
    propensity_model: Any
    outcome_model: Any
    propensity_formula: str
    outcome_formula: str | Mapping[Any, str]
    propensity: float | str | Mapping[Any, float | str]
    outcome_predictions: Mapping[Any, str]
    folds: int | str
    clip: float | None
    normalize: bool
    balance: Literal["exact", "gmm", "cue", "linear", "contrast"]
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
    interval: Literal["contact", "triangle"]
    site: str
    atoms: float | Sequence[float] | Literal["auto"] | None
    by: str | Sequence[str]
    time: str
    baseline: int
    arl: float
    threshold: float
    unit: str
    window: int


@dataclass(frozen=True)
class Options:
    """The options of one fit. None, where it is a default, leaves the choice to the target."""

    reference: Any = None
    sampling_weights: Any = None
    cluster: Any = None
    level: float = 0.95
    bootstrap: str = "auto"
    n_boot: int = 1000
    seed: Any = 0
    n_jobs: int | None = None
    progress: bool | None = None
    missing: str = "drop"
    propensity_model: Any = "glm"
    outcome_model: Any = "glm"
    propensity_formula: str | None = None
    outcome_formula: Any = None
    propensity: Any = None
    outcome_predictions: Any = None
    folds: Any = None
    clip: Any = "auto"
    normalize: bool = True
    balance: str = "exact"
    balance_bandwidth: float | None = None
    bandwidth: Any = None
    kernel: str | None = None
    order: int = 2
    degree: int = 1
    grid: Any = None
    bounds: Any = None
    estimand: str = "ATE"
    focal: Any = None
    scale: str = "difference"
    interval: str = "contact"
    site: Any = None
    atoms: Any = "auto"
    by: Any = None
    time: Any = None
    baseline: int = 0
    arl: float = 200
    threshold: float | None = None
    unit: Any = None
    window: int = 3

    adjustment: str = "dr"
    given: frozenset[str] = field(default_factory=frozenset)
    entropy: int = 0

    def stream(self, purpose: str, *counters: int) -> np.random.SeedSequence:
        """Spawn the stream of one purpose. It does not depend on what else draws numbers."""
        key = (zlib.crc32(purpose.encode()), *counters)
        return np.random.SeedSequence(self.entropy, spawn_key=key)

    def rng(self, purpose: str, *counters: int) -> np.random.Generator:
        return np.random.default_rng(self.stream(purpose, *counters))

    def refuse(self, names: str, reason: str) -> None:
        """Raise if the user gave one of the named options, which would have no effect."""
        for name in names.split():
            if name in self.given:
                raise TypeError(f"{name}= would have no effect: {reason}. Leave it out.")

    @property
    def limits(self) -> tuple[float, float]:
        """`bounds`, with an open end as an infinity."""
        low, high = (None, None) if self.bounds is None else self.bounds
        return -math.inf if low is None else float(low), math.inf if high is None else float(high)


def _is_bounds(value: Any) -> bool:
    if not is_sequence(value) or len(value) != 2:
        return False
    if not all(end is None or isinstance(end, Real) for end in value):
        return False
    low, high = Options(bounds=value).limits
    return low < high


def _is_atoms(value: Any) -> bool:
    if is_sequence(value):
        return all(is_number(item) for item in value)
    return value is None or is_number(value) or value == "auto"


def _is_texts(value: Any) -> bool:
    return isinstance(value, Mapping) and all(isinstance(item, str) for item in value.values())


CHOICES: dict[str, tuple[Any, ...]] = {
    "bootstrap": ("auto", "multiplier", "refit"),
    "missing": ("drop", "raise"),
    "balance": ("exact", "gmm", "cue", "linear", "contrast"),
    "kernel": ("biweight", "epanechnikov", "gaussian"),
    "order": (2, 4, 6),
    "degree": (0, 1, 2),
    "estimand": ("ATE", "ATT", "ATC", "ATO"),
    "scale": ("difference", "ratio", "odds_ratio"),
    "interval": ("contact", "triangle"),
    "normalize": (True, False),
    "progress": (True, False),
}
_COLUMN = (lambda v: isinstance(v, str), "the name of a column of the data")
_POSITIVE = (lambda v: is_number(v) and v > 0, "a positive number")
_RULES: dict[str, tuple[Callable[[Any], Any], str]] = {
    **dict.fromkeys(("sampling_weights", "cluster", "site", "time", "unit"), _COLUMN),
    **dict.fromkeys(("balance_bandwidth", "threshold"), _POSITIVE),
    **dict.fromkeys(("baseline", "window"), (is_count, "a whole number of periods, 1 or more")),
    "level": (lambda v: is_number(v) and 0 < v < 1, "between 0 and 1, such as 0.95"),
    "n_boot": (lambda v: is_count(v, 10), "a whole number, 10 or more"),
    "n_jobs": (lambda v: is_count(v, -1024) and v != 0, "a count of cores, or -1 for all"),
    "seed": (
        lambda v: v is None or is_count(v, 0) or isinstance(v, np.random.Generator),
        "a whole number that is not negative, a numpy Generator, or None",
    ),
    "folds": (lambda v: is_count(v) or isinstance(v, str), "a count, or the name of a column"),
    "clip": (
        lambda v: v is None or (is_number(v) and 0 <= v < 0.5),
        "a number from 0 up to 0.5, or None",
    ),
    "arl": (lambda v: is_number(v) and v >= 2, "a number of periods, 2 or more"),
    "bandwidth": (
        lambda v: isinstance(v, str) or is_positive(v),
        "a positive number, one per dimension or arm, or the name of a rule",
    ),
    "grid": (lambda v: is_count(v, 2) or np.iterable(v), "a count of 2 or more, or the points"),
    "bounds": (_is_bounds, "(low, high) with low < high, and None for an open end"),
    "atoms": (_is_atoms, "a list of outcome values, or None"),
    "by": (
        lambda v: (
            isinstance(v, str)
            or (is_sequence(v) and 1 <= len(set(v)) == len(v) <= 3 and all(map(_COLUMN[0], v)))
        ),
        "one to three different column names",
    ),
    "propensity_formula": (lambda v: isinstance(v, str), 'terms such as "x1 + x2"'),
    "outcome_formula": (
        lambda v: isinstance(v, str) or _is_texts(v),
        'terms such as "x1 + x2", or {arm: terms}',
    ),
    "outcome_predictions": (_is_texts, "{arm: column name}"),
    "propensity": (
        lambda v: isinstance(v, str | Mapping) or is_number(v),
        "a number, a column name, or {arm: number or column name}",
    ),
}
_NONE_IS_A_VALUE = ("seed", "clip", "atoms")
_AUTO_IS_DEFAULT = ("folds", "clip", "progress")


def make_options(adjustment: str, keywords: Mapping[str, Any]) -> Options:
    """Check each value, and fix the entropy that every random stream is spawned from."""
    given = {
        name: value
        for name, value in keywords.items()
        if (value is not None or name in _NONE_IS_A_VALUE)
        and not (name in _AUTO_IS_DEFAULT and isinstance(value, str) and value == "auto")
    }
    for name, value in given.items():
        if name in CHOICES:
            given[name] = check_choice(name, value, CHOICES[name])
        elif name in _RULES and not _RULES[name][0](value):
            shown = f"a {type(value).__name__}" if getattr(value, "ndim", 0) else f"{value!r:.60}"
            raise PycausalError(f"{name} must be {_RULES[name][1]}, not {shown}.")
    _limits.check(given.get("n_boot", 0), _limits.DRAWS, "n_boot", "1,000 draws are usual.")
    _limits.check(given.get("arl", 0), _limits.RUN_LENGTH, "arl", "Set threshold= directly.")
    grid = given.get("grid", 0)
    points = grid if is_count(grid, 0) else len(grid)
    _limits.check(points, _limits.GRID_POINTS, "Grid points", "Give a smaller grid=.")

    seed = given.get("seed", 0)
    entropy = int(seed if is_count(seed, 0) else np.random.default_rng(seed).integers(2**63))
    options = Options(**given, adjustment=adjustment, given=frozenset(given), entropy=entropy)
    if options.propensity is not None:
        options.refuse("propensity_model propensity_formula", "propensity= is known")
    if options.outcome_predictions is not None:
        options.refuse("outcome_model outcome_formula", "outcome_predictions= is known")
    if options.threshold is not None:
        options.refuse("arl", "threshold= is set directly")
    return options
