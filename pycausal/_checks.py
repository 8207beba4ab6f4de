"""Checks of a single value that a user has given."""

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeGuard, TypeVar

import numpy as np

from pycausal._errors import PycausalError, nearest

Choice = TypeVar("Choice")


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def is_count(value: object, least: int = 1) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least


def is_sequence(value: object) -> TypeGuard[Sequence[object]]:
    return not isinstance(value, str | bytes | Mapping) and np.iterable(value)


def is_positive(value: object) -> bool:
    """Is it a positive number, or a sequence or mapping of them?"""
    if isinstance(value, Mapping):
        value = list(value.values())
    if is_sequence(value):
        return len(value) > 0 and all(is_positive(item) for item in value)
    return is_number(value) and bool(value > 0)


def check_choice(name: str, value: object, choices: Sequence[Choice]) -> Choice:
    """Return the choice that equals the value."""
    if isinstance(value, Hashable):
        for choice in choices:
            if choice == value or _are_one_word(choice, value):
                return choice
    listed = ", ".join(map(repr, choices))
    raise PycausalError(f"{name}={value!r} is not one of {listed}.{nearest(value, choices)}")


def _are_one_word(choice: object, value: object) -> bool:
    return isinstance(choice, str) and isinstance(value, str) and choice.lower() == value.lower()
