"""Check and code each column for the role that it plays."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from pycausal import _limits
from pycausal._checks import is_number
from pycausal._errors import DataError, OverlapError, PycausalError, some
from pycausal._rules import limits_of
from pycausal._types import Floats, Ints, Label
from pycausal.reading.columns import Columns, find_label, is_categorical, levels_of, numbers_of
from pycausal.study.study import Arms

Value = TypeVar("Value")

_FEWEST_DOSES = 5
# Probabilities that were typed to two decimals, such as 0.33 three times, add up to within this.
_ROUNDING = 0.011


def arms_of(column: pd.Series, reference: Label, method_for_dose: str) -> tuple[Ints, Arms]:
    name = str(column.name)
    codes, labels = levels_of(column)
    if len(labels) < 2:
        raise DataError(
            f"The treatment {name!r} is {labels[0]!r} in every usable row. "
            "At least two arms are needed: check the filter, and the missing values."
        )
    if len(labels) > _limits.ARMS:
        raise DataError(
            f"The treatment {name!r} has {len(labels):,} different values, and the limit is "
            f'{_limits.ARMS} arms. For a continuous treatment use method="{method_for_dose}".'
        )
    if not is_categorical(column) and column.dtype.kind == "f":
        numbers_of(column, "The treatment")  # refuses an infinity
    position = 0
    if reference is not None:
        position = find_label(reference, labels, "reference")
    return codes, Arms(name, tuple(labels), position)


def dose_of(
    column: pd.Series, bounds: Sequence[float | None] | None, method_for_arms: str
) -> Floats:
    # The first rows nearly always settle it, without a pass over them all.
    if column.iloc[:1000].nunique() < _FEWEST_DOSES and column.nunique() < _FEWEST_DOSES:
        values = f"{column.nunique()} different values"
        if column.nunique() == 1:
            values = "1 different value"
        raise DataError(
            f"The dose {column.name!r} has {values}, and a curve needs {_FEWEST_DOSES}. "
            f'To compare arms use method="{method_for_arms}".'
        )
    dose = numbers_of(column, "The dose")
    check_bounds(dose, bounds, str(column.name))
    return dose.copy()  # the result keeps it, and the user's frame may change


def check_bounds(values: Floats, bounds: Sequence[float | None] | None, name: str) -> None:
    if bounds is None:
        return
    low, high = limits_of(bounds)
    outside = (values < low) | (values > high)
    if outside.any():
        raise DataError(
            f"{np.count_nonzero(outside):,} values of {name!r} lie outside bounds="
            f"{tuple(bounds)}: {some(values[outside])}. Widen the bounds."
        )


def outcome_of(column: pd.Series, many_labels: bool) -> tuple[Floats, tuple[Label, ...]]:
    """The outcome's values and, for labels, what its codes stand for."""
    name = column.name
    levels: list[Label] = []
    if is_categorical(column) or column.dtype.kind == "b":
        codes, levels = levels_of(column)
        values = codes.astype(float)
        if len(levels) > 2 and not many_labels:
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


def by_arm(
    values: Mapping[Label, Value], arms: Arms, option: str, may_omit: int = 0
) -> dict[int, Value]:
    """Key an {arm: value} option by arm code. Up to `may_omit` arms may be left out."""
    what = f"In {option}, the arm"
    coded = {find_label(label, arms.labels, what): value for label, value in values.items()}
    absent = [label for arm, label in enumerate(arms.labels) if arm not in coded]
    if len(absent) > may_omit:
        raise PycausalError(f"{option} needs a value for every arm, and lacks {some(absent)}.")
    return coded


def known_propensity(
    given: float | str | Mapping[Label, float | str], columns: Columns, arms: Arms, n: int
) -> Floats:
    """An n-by-arms matrix of probabilities, or a column of densities for a dose."""
    if not arms:
        return _known_density(given, columns)
    if not isinstance(given, Mapping):
        if len(arms) > 2:
            raise PycausalError(
                f"With {len(arms)} arms, give propensity as {{arm: number or column}}."
            )
        given = {arms.labels[1]: given}
    coded = by_arm(given, arms, "propensity", may_omit=1)
    values = np.zeros((n, len(arms)), order="F")
    for arm, value in coded.items():
        if isinstance(value, str):
            values[:, arm] = numbers_of(columns[value], "The propensity")
        elif is_number(value):
            values[:, arm] = value
        else:
            raise PycausalError(f"A propensity is a number or a column name, not {value!r:.40}.")
    for omitted in set(range(len(arms))) - set(coded):
        values[:, omitted] = 1 - values.sum(axis=1)
    _check_probabilities(values)
    return values


def _known_density(given: object, columns: Columns) -> Floats:
    if not isinstance(given, str):
        raise PycausalError("For a dose, propensity must name a column of densities.")
    density = numbers_of(columns[given], "The propensity")
    if density.min() <= 0:
        raise OverlapError(f"The densities in {given!r} must be positive, not {density.min()}.")
    return density


def _check_probabilities(values: Floats) -> None:
    totals = values.sum(axis=1)
    if values.min() < 0 or values.max() > 1 or np.abs(totals - 1).max() > _ROUNDING:
        raise DataError(
            f"Known propensities must lie between 0 and 1 and add up to 1 over the arms, but they "
            f"range from {values.min():.3g} to {values.max():.3g} and add up to "
            f"{some(np.unique(totals.round(3)), 2)}. Give probabilities."
        )
    if values.min() == 0:
        raise OverlapError(
            f"The known propensity is 0 or 1 in {(values.min(axis=1) == 0).sum():,} rows, which "
            "could not have been in every arm. Remove those rows."
        )


def known_predictions(given: Mapping[Label, str], columns: Columns, arms: Arms) -> Floats:
    names = by_arm(given, arms, "outcome_predictions")
    return np.array([numbers_of(columns[names[arm]], "The prediction") for arm in sorted(names)]).T
