"""Minimise a sum of squared balancing moments."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pycausal._errors import ConvergenceError
from pycausal._types import Floats

Residuals: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]
Hessian: TypeAlias = Callable[[Floats], Floats]

# Gauss-Newton takes 10 to 30 steps where the moments can nearly be solved. Where they cannot, it
# lacks much of the curvature and may crawl for thousands, so after this many Newton takes over.
_STEPS_BEFORE_NEWTON = 100
_MOST_STEPS = 1_000
# Newton's method stops at this gradient. Moments of order 1 are then good to about eight digits.
_FLAT_GRADIENT = 1e-8


def least_squares(residuals: Residuals, start: Floats, hessian: Hessian | None = None) -> Floats:
    """`residuals` returns the terms to be squared, and their Jacobian.

    `hessian`, if there is one, returns the exact Hessian of half their sum of squares.
    """
    from scipy import optimize

    # SciPy asks for the two apart, and one pass over the rows gives both.
    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def both(point: Floats) -> tuple[Floats, Floats]:
        if point.tobytes() not in latest:
            latest.clear()
            latest[point.tobytes()] = residuals(point)
        return latest[point.tobytes()]

    most_steps = _MOST_STEPS
    if hessian is not None:
        most_steps = _STEPS_BEFORE_NEWTON
    found = optimize.least_squares(
        fun=lambda point: both(point)[0],
        x0=start,
        jac=lambda point: both(point)[1],
        ftol=1e-13,
        xtol=1e-11,
        gtol=1e-11,
        max_nfev=most_steps,
    )
    if found.success:
        return np.asarray(found.x)
    if hessian is None:
        raise stalled(found.nfev)
    return _newton(residuals, hessian, found.x)


def _newton(residuals: Residuals, hessian: Hessian, start: Floats) -> Floats:
    """Newton's method in a trust region, which copes with a Hessian that is not positive."""
    from scipy import optimize

    def objective(point: Floats) -> tuple[float, Floats]:
        values, jacobian = residuals(point)
        return float(values @ values / 2), values @ jacobian

    settings = {"gtol": _FLAT_GRADIENT, "maxiter": _MOST_STEPS}
    found = optimize.minimize(
        objective, start, jac=True, hess=hessian, method="trust-exact", options=settings
    )
    if not found.success:
        raise stalled(found.nit)
    return np.asarray(found.x)


def stalled(steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"The balancing objective was not minimised in {steps:,} steps. Use fewer terms, or "
        'balance="exact".'
    )
