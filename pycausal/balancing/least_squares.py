"""Minimise a sum of squared balancing moments."""

from collections.abc import Callable

import numpy as np

from pycausal._errors import ConvergenceError
from pycausal._types import Floats


def least_squares(residuals: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
    """`residuals` returns the terms to be squared, and their Jacobian."""
    from scipy import optimize

    # SciPy asks for the two apart, and one pass over the rows gives both.
    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def both(point: Floats) -> tuple[Floats, Floats]:
        if point.tobytes() not in latest:
            latest.clear()
            latest[point.tobytes()] = residuals(point)
        return latest[point.tobytes()]

    found = optimize.least_squares(
        fun=lambda point: both(point)[0],
        x0=start,
        jac=lambda point: both(point)[1],
        ftol=1e-13,
        xtol=1e-11,
        gtol=1e-11,
        max_nfev=1000,
    )
    if not found.success:
        raise stalled(found.nfev)
    return np.asarray(found.x)


def stalled(steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"The balancing objective was not minimised in {steps:,} steps. Use fewer terms, or "
        'balance="exact".'
    )
