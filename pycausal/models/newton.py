"""Newton's method for the concave problems behind the working models and the weights.

SciPy's solvers do not take singular Hessians, which a level that is absent from one arm makes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats

# The value, the gradient, and minus the Hessian.
Objective = Callable[[Floats], tuple[float, Floats, Floats]]


@dataclass(frozen=True)
class Solution:
    point: Floats
    inverse: Floats  # of minus the Hessian
    converged: bool
    steps: int


def pseudo_inverse(symmetric: Floats, floor: float = 1e-13) -> Floats:
    """Invert on the directions whose curvature is more than rounding error."""
    values, vectors = np.linalg.eigh(symmetric)
    size = np.abs(values)
    kept = size > floor * size.max(initial=0)
    return np.asarray((vectors[:, kept] / size[kept]) @ vectors[:, kept].T)


def gram(design: Floats, weight: Floats) -> Floats:
    """design' diag(weight) design."""
    blocks = row_blocks(*design.shape)
    return np.asarray(sum((design[rows].T * weight[rows]) @ design[rows] for rows in blocks))


def maximise(objective: Objective, start: Floats, tolerance: float = 1e-11) -> Solution:
    """Take halved Newton steps until the gain that they promise is below `tolerance`."""
    with np.errstate(all="ignore"):
        point, (value, gradient, curvature) = start, objective(start)
        inverse = np.zeros_like(curvature)
        for steps in range(1, 101):
            if not np.isfinite(curvature).all():
                break
            inverse = pseudo_inverse(curvature)
            step = inverse @ gradient
            if gradient @ step < tolerance:
                return Solution(point + step, inverse, True, steps)
            for _ in range(60):
                trial = objective(point + step)
                if trial[0] >= value - 1e-13 * (1 + abs(value)):
                    break
                step = step / 2
            else:
                break
            point, (value, gradient, curvature) = point + step, trial
    return Solution(point, inverse, False, steps)
