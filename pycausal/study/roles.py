"""Check and code each column for the role that it plays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_number
from pycausal._errors import DataError, OverlapError, PycausalError, some, warn
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.reading.columns import Columns, find_label, is_categorical, levels_of, numbers_of
from pycausal.study.study import Arms

_FEWEST_DOSES = 5


def arms_of(column: pd.Series, options: Options) -> tuple[Ints, Arms]:
    name = str(column.name)
    codes, labels = levels_of(column)
    if len(labels) < 2:
        raise DataError(
            f"The treatment {name!r} is {labels[0]!r} in every usable row. "
            "At least two arms are needed: check the filter, and the missing values."
        )
    if len(labels) > _limits.ARMS:
        adjustment = "dr" if options.adjustment == "rct" else options.adjustment
        raise DataError(
            f"The treatment {name!r} has {len(labels):,} different values, and the limit is "
            f'{_limits.ARMS} arms. For a continuous treatment use method="{adjustment}_dose".'
        )
    if not is_categorical(column) and column.dtype.kind == "f":
        numbers_of(column, "The treatment")
    given = options.reference
    reference = 0 if given is None else find_label(given, labels, "reference")
    return codes, Arms(name, tuple(labels), reference)


def dose_of(column: pd.Series, options: Options) -> Floats:
    count = column.iloc[:1000].nunique()
    if count < _FEWEST_DOSES and (count := column.nunique()) < _FEWEST_DOSES:
        raise DataError(
            f"The dose {column.name!r} has {count} different value{'s' * (count != 1)}, and a "
            f'curve needs {_FEWEST_DOSES}. To compare arms use method="{options.adjustment}_mean".'
        )
    dose = numbers_of(column, "The dose")
    check_bounds(dose, options, str(column.name))
    return dose.copy()  # the result keeps it, and the user's frame may change


def check_bounds(values: Floats, options: Options, name: str) -> None:
    low, high = options.limits
    outside = (values < low) | (values > high)
    if outside.any():
        raise DataError(
            f"{np.count_nonzero(outside):,} values of {name!r} lie outside bounds="
            f"{tuple(options.bounds)}: {some(values[outside])}. Widen the bounds."
        )


def outcome_of(column: pd.Series, discrete: bool) -> tuple[Floats, tuple[Any, ...]]:
    """The outcome's values and, for labels, what its codes stand for."""
    name = column.name
    levels: list[Any] = []
    if is_categorical(column) or column.dtype.kind == "b":
        codes, levels = levels_of(column)
        values = codes.astype(float)
        if len(levels) > 2 and not discrete:
            raise DataError(
                f"The outcome {name!r} has {len(levels):,} labels ({some(levels)}), which have no "
                'mean. Recode it as numbers or as two levels, or use method="dr_l1".'
            )
        _limits.check(len(levels), _limits.OUTCOME_LEVELS, f"Levels of {name!r}", "Merge some.")
    else:
        values = numbers_of(column, "The outcome")
    if values.min() == values.max():
        raise DataError(
            f"The outcome {name!r} is constant ({some(column[:1])} in every usable row), so there "
            "is no effect to estimate. Check the column."
        )
    return values, tuple(levels)


def by_arm(values: Mapping[Any, Any], arms: Arms, option: str, spare: int = 0) -> dict[int, Any]:
    """Key an {arm: value} option by arm code. `spare` arms may be left out."""
    coded = {find_label(key, arms.labels, f"In {option}, the arm"): v for key, v in values.items()}
    absent = [label for arm, label in enumerate(arms.labels) if arm not in coded]
    if len(absent) > spare:
        raise PycausalError(f"{option} needs a value for every arm, and lacks {some(absent)}.")
    return coded


def known_propensity(given: Any, columns: Columns, arms: Arms, n: int) -> Floats:
    """An n-by-arms matrix of probabilities, or a column of densities for a dose."""
    if not arms:
        if not isinstance(given, str):
            raise PycausalError("For a dose, propensity must name a column of densities.")
        density = numbers_of(columns[given], "The propensity")
        if density.min() <= 0:
            raise OverlapError(f"The densities in {given!r} must be positive, not {density.min()}.")
        return density
    if not isinstance(given, Mapping):
        if len(arms) > 2:
            raise PycausalError(
                f"With {len(arms)} arms, give propensity as {{arm: number or column}}."
            )
        given = {arms.labels[1]: given}
    coded = by_arm(given, arms, "propensity", spare=1)
    values = np.zeros((n, len(arms)), order="F")
    for arm, value in coded.items():
        if not (isinstance(value, str) or is_number(value)):
            raise PycausalError(f"A propensity is a number or a column name, not {value!r:.40}.")
        values[:, arm] = numbers_of(columns[value], "The propensity") if value in columns else value
    for arm in set(range(len(arms))) - set(coded):
        values[:, arm] = 1 - values.sum(axis=1)
    if values.min() < 0 or values.max() > 1 or np.abs(values.sum(axis=1) - 1).max() > 0.011:
        raise DataError(
            f"Known propensities must lie between 0 and 1 and add up to 1 over the arms, but they "
            f"range from {values.min():.3g} to {values.max():.3g} and add up to "
            f"{some(np.unique(values.sum(axis=1).round(3)), 2)}. Give probabilities."
        )
    if values.min() == 0:
        raise OverlapError(
            f"The known propensity is 0 or 1 in {(values.min(axis=1) == 0).sum():,} rows, which "
            "could not have been in every arm. Remove those rows."
        )
    return values


def known_predictions(given: Mapping[Any, str], columns: Columns, arms: Arms) -> Floats:
    coded = by_arm(given, arms, "outcome_predictions")
    return np.array([numbers_of(columns[coded[arm]], "The prediction") for arm in sorted(coded)]).T


def clusters_of(column: pd.Series, treatment: Floats, arms: Arms) -> Ints:
    codes, labels = levels_of(column)
    counts = [np.unique(codes[treatment == arm]).size for arm in range(len(arms))] or [len(labels)]
    where = f" in {arms.describe(int(np.argmin(counts)))}" if arms else ""
    if min(counts) < 2:
        raise DataError(
            f"{column.name!r} has one cluster{where}, so no standard error can be estimated. "
            "Cluster at a finer level."
        )
    if len(labels) < 30 or min(counts) < 10:
        warn(
            f"{column.name!r} has only {len(labels)} clusters"
            + (f", {min(counts)} of them{where}" if min(counts) < len(labels) else "")
            + ". With so few, intervals tend to be too narrow: read them with care."
        )
    return codes
