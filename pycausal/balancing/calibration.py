"""Weights that balance a basis exactly: exponential tilting, and the linear propensity.

Both find factors f for which the sum of mass * f * basis is `wanted`, by maximising a concave
function whose gradient is the imbalance. The first column of the basis is 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pycausal._errors import OverlapError, some
from pycausal._ext import elementary
from pycausal._types import Floats, Mask
from pycausal.inference.matrices import Matrix, blocks, gram
from pycausal.models.newton import maximise

EXACT = 1e-9  # the largest imbalance, in standard deviations, that counts as none
_TOLERANCE = 1e-16  # of Newton's method, whose gain is about the squared imbalance


@dataclass(frozen=True)
class Calibration:
    factor: Floats
    coefficients: Floats
    is_exact: bool


def tilt(basis: Matrix, mass: Floats, wanted: Floats) -> Calibration:
    """f = exp(basis @ λ), where λ maximises wanted @ λ - the sum of mass * f."""
    start = np.zeros(len(wanted))
    start[0] = np.log(wanted[0] / mass.sum())
    mass, wanted = mass / wanted[0], wanted / wanted[0]
    objective = partial(_tilting_objective, basis, mass, wanted)
    coefficients = maximise(objective, start, tolerance=_TOLERANCE).point
    with np.errstate(all="ignore"):
        factor = elementary.exp(basis @ coefficients)
        return Calibration(factor, coefficients, _balances(basis, mass, factor, wanted))


def linear_propensity(basis: Matrix, mass: Floats, wanted: Floats) -> Calibration:
    """f = 1 / (basis @ λ), where λ maximises the sum of mass * log(basis @ λ) - wanted @ λ.

    This is equation 7 of Lee, Ma and de Luna.
    """
    start = np.zeros(len(wanted))
    start[0] = 1 / (wanted[0] / mass.sum())
    mass, wanted = mass / wanted[0], wanted / wanted[0]
    objective = partial(_linear_objective, basis, mass, wanted)
    coefficients = maximise(objective, start, tolerance=_TOLERANCE).point
    with np.errstate(all="ignore"):
        factor = 1 / (basis @ coefficients)
        return Calibration(factor, coefficients, _balances(basis, mass, factor, wanted))


def _tilting_objective(
    basis: Matrix, mass: Floats, wanted: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats]:
    total_weight, reached = 0.0, np.zeros(len(wanted))
    curvature = np.zeros((len(wanted), len(wanted)))
    for rows, x in blocks(basis):
        weight = mass[rows] * elementary.exp(x @ coefficients)
        total_weight += weight.sum()
        reached += weight @ x
        curvature += gram(x, weight)
    return wanted @ coefficients - total_weight, wanted - reached, curvature


def _linear_objective(
    basis: Matrix, mass: Floats, wanted: Floats, coefficients: Floats
) -> tuple[float, Floats, Floats]:
    log_sum, reached = 0.0, np.zeros(len(wanted))
    curvature = np.zeros((len(wanted), len(wanted)))
    for rows, x in blocks(basis):
        propensity = x @ coefficients
        weight = mass[rows] / propensity
        log_sum += mass[rows] @ np.log(propensity)
        reached += weight @ x
        curvature += gram(x, weight / propensity)
    return log_sum - wanted @ coefficients, reached - wanted, curvature


def _balances(basis: Matrix, mass: Floats, factor: Floats, wanted: Floats) -> bool:
    imbalance = np.abs((mass * factor) @ basis - wanted).max()
    return bool(imbalance < EXACT and factor.min() >= 0)


def unreachable(
    who: str,
    names: Sequence[str],
    pull: Floats,
    outside: Mask | None = None,
    estimand: str | None = None,
) -> OverlapError:
    """Name the terms whose target is `outside` the rows' range, or else those that pull hardest."""
    if outside is not None and outside.any():
        blamed = np.flatnonzero(outside)
    else:
        blamed = np.argsort(-np.abs(pull))[:3]
    terms = some(names[j] for j in blamed.tolist())
    remedy = "Coarsen these terms, or keep the rows that overlap with subset=."
    if estimand is not None:
        remedy = f"Coarsen these terms, keep the rows that overlap with subset=, or use {estimand}."
    return OverlapError(
        f"Overlap is too poor for exact balance: no positive weights give {who} the target's "
        f"means of {terms}. {remedy}"
    )
