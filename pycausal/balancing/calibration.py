"""Weights that balance a basis exactly: exponential tilting, and the linear propensity."""

from collections.abc import Sequence

import numpy as np

from pycausal._errors import OverlapError, some
from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.models.newton import maximise

_EXACT = 1e-9


def calibrate(
    basis: Floats, mass: Floats, wanted: Floats, linear: bool
) -> tuple[Floats, Floats, bool]:
    """Find factors f for which the sum of mass * f * basis is `wanted`.

    f is exp(basis @ λ) or, if `linear`, 1 / (basis @ λ) as in equation 7 of Lee, Ma and de Luna.
    The first column of the basis is 1. Returns f, λ, and whether the balance is exact.
    """
    mass, wanted, ratio = mass / wanted[0], wanted / wanted[0], wanted[0] / mass.sum()

    def objective(coefficients: Floats) -> tuple[float, Floats, Floats]:
        value, total = 0.0, np.zeros(len(wanted))
        curvature = np.zeros((len(wanted), len(wanted)))
        for rows in row_blocks(*basis.shape):
            index = basis[rows] @ coefficients
            weight = mass[rows] / index if linear else mass[rows] * np.exp(index)
            value += mass[rows] @ np.log(index) if linear else weight.sum()
            total += weight @ basis[rows]
            curvature += (basis[rows].T * (weight / index if linear else weight)) @ basis[rows]
        sign = 1 if linear else -1
        return sign * (value - wanted @ coefficients), sign * (total - wanted), curvature

    start = np.zeros(len(wanted))
    start[0] = 1 / ratio if linear else np.log(ratio)
    coefficients = maximise(objective, start, tolerance=1e-16).point
    with np.errstate(all="ignore"):
        index = basis @ coefficients
        factor = 1 / index if linear else np.exp(index)
        exact = np.abs((mass * factor) @ basis - wanted).max() < _EXACT and factor.min() >= 0
    return factor, coefficients, bool(exact)


def unreachable(who: str, names: Sequence[str], outside: Floats, pull: Floats) -> OverlapError:
    """Name the terms whose target is outside the rows' range, or else those that pull hardest."""
    ranked = np.flatnonzero(outside) if outside.any() else np.argsort(-np.abs(pull))[:3]
    return OverlapError(
        f"Overlap is too poor for exact balance: no positive weights give {who} the target's "
        f"means of {some(names[j] for j in ranked)}. Remove or coarsen these terms, restrict the "
        'data to where there is overlap, or for a mean effect try estimand="ATT" or "ATO".'
    )
