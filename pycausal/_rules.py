"""What the options' values must be, as far as that can be checked without the data."""

import datetime
import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from pycausal._checks import is_count, is_number, is_positive, is_sequence
from pycausal._declaration import Rule
from pycausal._types import Unchecked


def limits_of(bounds: Sequence[float | None] | None) -> tuple[float, float]:
    """The two ends of `bounds=`, with an open end as an infinity."""
    low, high = -math.inf, math.inf
    if bounds is not None:
        given_low, given_high = bounds
        if given_low is not None:
            low = float(given_low)
        if given_high is not None:
            high = float(given_high)
    return low, high


def grid_size(grid: Unchecked) -> int:
    if is_count(grid):
        return grid
    return len(grid)


def _is_text(value: object) -> bool:
    return isinstance(value, str)


def _is_text_by_arm(value: object) -> bool:
    return isinstance(value, Mapping) and all(map(_is_text, value.values()))


def _is_seed(value: object) -> bool:
    return value is None or is_count(value, 0) or isinstance(value, np.random.Generator)


def _is_bounds(value: Unchecked) -> bool:
    if not is_sequence(value) or len(value) != 2:
        return False
    ends: Unchecked = value
    if not all(end is None or isinstance(end, Real) for end in ends):
        return False
    low, high = limits_of(ends)
    return low < high


def _is_atoms(value: object) -> bool:
    if is_sequence(value):
        return all(map(is_number, value))
    return value is None or is_number(value) or value == "auto"


def _is_probabilities(value: Unchecked) -> bool:
    values = list(value) if is_sequence(value) else [value]
    return len(values) > 0 and all(is_number(each) and 0 < each < 1 for each in values)


def _is_nested(value: object) -> bool:
    return is_sequence(value) and len({np.size(np.array(each, dtype=object)) for each in value}) > 1


def _is_subset(value: object) -> bool:
    return isinstance(value, str | list | tuple) or getattr(value, "ndim", 0) == 1


def _is_few_columns(value: object) -> bool:
    if not is_sequence(value):
        return _is_text(value)
    return all(map(_is_text, value)) and 1 <= len(value) <= 3 and len(set(value)) == len(value)


COLUMN = Rule(_is_text, "the name of a column of the data")
FEW_COLUMNS = Rule(_is_few_columns, "one to three different column names")
SUBSET = Rule(
    _is_subset,
    'a condition such as "age > 50", or a column, Series or array of true and false',
)
POSITIVE = Rule(lambda value: is_number(value) and value > 0, "a positive number")
COUNT = Rule(is_count, "a whole number, 1 or more")
TRIM = Rule(lambda value: is_number(value) and 0 < value < 0.5, "between 0 and 0.5, such as 0.1")
PERIODS = Rule(is_count, "a whole number of periods, 1 or more")
BASELINE = Rule(
    lambda value: is_count(value) or isinstance(value, str | datetime.date | np.datetime64),
    "a whole number of periods, 1 or more, or the last date",
)
RUN_LENGTH = Rule(lambda value: is_number(value) and value >= 2, "a number of periods, 2 or more")
LEVEL = Rule(lambda value: is_number(value) and 0 < value < 1, "between 0 and 1, such as 0.95")
PROBABILITIES = Rule(_is_probabilities, "probabilities between 0 and 1, such as [0.25, 0.5, 0.75]")
DRAWS = Rule(lambda value: is_count(value, 10), "a whole number, 10 or more")
CORES = Rule(lambda value: is_count(value, -1024) and value != 0, "a count of cores, or -1 for all")
SEED = Rule(_is_seed, "a whole number that is not negative, a numpy Generator, or None")
FOLDS = Rule(lambda value: is_count(value) or _is_text(value), "a count, or the name of a column")
CLIP = Rule(
    lambda value: value is None or (is_number(value) and 0 <= value < 0.5),
    "a number from 0 up to 0.5, or None",
)
BANDWIDTH = Rule(
    lambda value: _is_text(value) or (is_positive(value) and not _is_nested(value)),
    "a positive number, one per dimension or arm, or the name of a rule",
)
GRID = Rule(
    lambda value: is_count(value, 2) or np.iterable(value), "a count of 2 or more, or the points"
)
BOUNDS = Rule(_is_bounds, "(low, high) with low < high, and None for an open end")
ATOMS = Rule(_is_atoms, "a list of values, or None")
TERMS = Rule(_is_text, 'terms such as "x1 + x2"')
TERMS_BY_ARM = Rule(
    lambda value: _is_text(value) or _is_text_by_arm(value),
    'terms such as "x1 + x2", or {arm: terms}',
)
COLUMN_BY_ARM = Rule(_is_text_by_arm, "{arm: column name}")
KNOWN_PROPENSITY = Rule(
    lambda value: isinstance(value, str | Mapping) or is_number(value),
    "a number, a column name, or {arm: number or column name}",
)
