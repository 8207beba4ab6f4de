"""The per-dose linear propensity of Lee, Ma and de Luna (after their Theorem 3).

It is fitted in each of some triangular windows, which add up to 1 at every dose. A row's weight
then comes only from the windows that hold it, so it is positive.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.balancing.calibration import Calibration, linear_propensity, unreachable
from pycausal.balancing.facts import LinearDoses
from pycausal.inference.first_stage import Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.models.dose_density import DoseWeights
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.smoothing.descriptive import quantiles
from pycausal.study.design import Whitener, take_rows
from pycausal.study.study import Study

_MOST_WINDOWS = 30
_ROWS_PER_TERM = 12  # in each window, at the least


@dataclass(frozen=True)
class _Window:
    """What one window adds to each row's weight, and how that depends on its coefficients."""

    part: Floats
    dependence: Parametric


def linear_dose_weights(study: Study, half_width: float) -> DoseWeights:
    """The windows start at `half_width`, and are widened until every one can be balanced."""
    dose_basis = study.dose_basis
    assert dose_basis is not None
    factors = dose_basis.factors[:, 1:]
    whitener = Whitener.fit(study.n, factors.__getitem__)
    basis = whitener(factors)

    span = np.ptp(quantiles(study.treatment, study.weight, [0.05, 0.95]))
    affordable = study.n / (_ROWS_PER_TERM * basis.shape[1])
    count = int(np.clip(min(span / half_width, affordable), 2, _MOST_WINDOWS))
    found = _balance_windows(study, basis, count)
    while isinstance(found, Calibration):
        if count == 2:
            pull = np.r_[0, whitener.transform @ found.coefficients[1:] * factors.std(axis=0)]
            who = "the low and the high doses"
            raise unreachable(who, dose_basis.names, pull[dose_basis.which])
        count = max(2, count * 2 // 3)
        found = _balance_windows(study, basis, count)

    weights = np.sum([window.part for window in found], axis=0)
    return DoseWeights(
        values=weights,
        density=None,
        dependences=tuple(window.dependence.scaled(1 / weights) for window in found),
        facts=(LinearDoses(windows=len(found)),),
    )


def _balance_windows(study: Study, basis: Floats, count: int) -> list[_Window] | Calibration:
    """The windows about `count` quantiles of the dose, or else the first calibration to fail."""
    dose, share = study.treatment, study.share
    knots = np.unique(quantiles(dose, study.weight, (np.arange(count) + 0.5) / count))
    population_means = share @ basis
    windows = []
    for peak in np.eye(len(knots)):
        membership = np.interp(dose, knots, peak)
        rows, size = np.flatnonzero(membership), share @ membership
        mass = (share * membership)[rows]
        found = linear_propensity(take_rows(basis, rows), mass, size * population_means)
        if not found.is_exact:
            return found
        part, slope = np.zeros(study.n), np.zeros(study.n)
        part[rows] = membership[rows] * found.factor
        slope[rows] = membership[rows] * found.factor**2
        inverse = pseudo_inverse(gram(basis, share * slope))
        stage = (Dense(Product(share * (part - size), basis), -inverse),)
        windows.append(_Window(part, Parametric(stage, Product(slope, basis))))
    return windows
