"""Newton's method for the concave problems behind the working models and the weights.

SciPy's solvers do not take singular Hessians, which a level that is absent from one arm makes.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pycausal._types import Floats
from pycausal.inference.matrices import eigen

_MOST_STEPS = 100
_MOST_HALVINGS = 60
# A relative fall in the objective that is this small is put down to rounding, and accepted.
_ROUNDING = 1e-13


class Evaluation(NamedTuple):
    """An objective at one point."""

    value: float
    gradient: Floats
    curvature: Floats  # minus the Hessian


# An objective returns an `Evaluation`, or a plain tuple in the same order.
Objective = Callable[[Floats], tuple[float, Floats, Floats]]


@dataclass(frozen=True)
class Solution:
    point: Floats
    inverse: Floats  # of minus the Hessian
    converged: bool
    steps: int


def pseudo_inverse(symmetric: Floats, floor: float = 1e-13) -> Floats:
    """Invert on the directions whose eigenvalue is more than `floor` times the largest.

    Eigenvalues count by their absolute size, so a Newton step goes uphill even where the objective
    is not concave.
    """
    values, vectors = eigen(symmetric)
    size = np.abs(values)
    kept = size > floor * size.max(initial=0)
    return np.asarray((vectors / np.where(kept, size, np.inf)) @ vectors.T)


def maximise(objective: Objective, start: Floats, tolerance: float = 1e-11) -> Solution:
    """Take Newton steps until the decrement g' (-H)⁻¹ g is below `tolerance`."""
    # A trial step may overflow. Its value then fails the comparison, and the step is halved.
    with np.errstate(all="ignore"):
        point = start
        current = Evaluation._make(objective(start))
        inverse = np.zeros_like(current.curvature)
        for steps in range(1, _MOST_STEPS + 1):
            if not np.isfinite(current.curvature).all():
                break
            inverse = pseudo_inverse(current.curvature)
            step = inverse @ current.gradient
            if current.gradient @ step < tolerance:
                return Solution(point=point + step, inverse=inverse, converged=True, steps=steps)
            accepted = _halve_until_no_worse(objective, point, step, current.value)
            if accepted is None:
                break
            point, current = accepted
    return Solution(point=point, inverse=inverse, converged=False, steps=steps)


def _halve_until_no_worse(
    objective: Objective, point: Floats, step: Floats, value: float
) -> tuple[Floats, Evaluation] | None:
    """The first of point + step, point + step/2, ... whose objective is not below `value`."""
    least_accepted = value - _ROUNDING * (1 + abs(value))
    for _ in range(_MOST_HALVINGS):
        moved = point + step
        trial = Evaluation._make(objective(moved))
        if trial.value >= least_accepted:
            return moved, trial
        step = step / 2
    return None
