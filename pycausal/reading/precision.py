"""Decimals that were stored in single precision, as Stata's are: 5.7 is then 5.69999981.

The rule is that a decimal equals its stored form. It goes by the values and not by the dtype, since
many readers widen such a column to double precision. No other value is changed.
"""

from collections.abc import Iterable

import numpy as np

from pycausal._types import Floats


def as_typed(value: float) -> float:
    """The decimal whose single-precision form this is, or else the value itself."""
    if is_fraction(value) and float(np.float32(value)) == value:
        return float(str(np.float32(value)))
    return value


def is_fraction(value: object) -> bool:
    """Whole numbers are left out of the rule: large ones that differ may share a stored form."""
    return isinstance(value, float) and bool(np.isfinite(value)) and not value.is_integer()


def with_decimals(values: Floats, written: Iterable[object]) -> Floats:
    """The values, with each `written` decimal in place of its single-precision form."""
    fractions = np.unique(np.array([each for each in written if is_fraction(each)], dtype=float))
    # A decimal too long for single precision, such as 1.0000000001, has no such form.
    decimals = np.array([each for each in fractions if as_typed(float(np.float32(each))) == each])
    stored = decimals.astype(np.float32).astype(float)
    is_stored = np.isin(values, stored[stored != decimals])
    if not is_stored.any():
        return values
    values = values.copy()
    values[is_stored] = decimals[np.searchsorted(stored, values[is_stored])]
    return values
