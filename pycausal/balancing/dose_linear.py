"""The per-dose linear propensity of Lee, Ma and de Luna (after their Theorem 3).

It is fitted in each of some triangular windows, which add up to 1 at every dose. A row's weight
then comes only from the windows that hold it, so it is positive. A point mass is a window too.

The heaviest rows nearly decide their window's fit, which hides their residuals. So each row's
residual is divided by 1 - its leverage there.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.balancing.calibration import Calibration, linear_propensity, unreachable
from pycausal.balancing.facts import LinearDoses
from pycausal.inference.first_stage import Parametric
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import as_array, gram, take_rows
from pycausal.models.dose_density import DoseWeights
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.descriptive import quantiles
from pycausal.smoothing.local_polynomial import MOST_LEVERAGE
from pycausal.study.design import Whitener
from pycausal.study.study import Study

_MOST_WINDOWS = 30
_ROWS_PER_TERM = 12  # in each window, at the least


@dataclass(frozen=True)
class _Window:
    """What one window adds to each row's weight, with that part's slope in the window's index.

    `size` is the window's share of the rows, and `inverse` inverts its equations' derivative.
    """

    part: Floats
    slope: Floats
    size: float
    inverse: Floats


def linear_dose_weights(study: Study, half_width: float) -> DoseWeights:
    """The windows start at `half_width`, and are widened until every one can be balanced."""
    dose_basis = study.dose_basis
    assert dose_basis is not None
    factors = as_array(dose_basis.factors)[:, 1:]
    whitener = Whitener.fit(study.n, factors.__getitem__)
    basis = whitener(factors)

    is_other = study.dose_values.outside_masses(study.treatment)
    span = np.ptp(quantiles(study.treatment[is_other], study.weight[is_other], [0.05, 0.95]))
    affordable = is_other.sum() / (_ROWS_PER_TERM * basis.shape[1])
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
    share, leverage = study.share, np.zeros(study.n)
    for window in found:
        reach = np.einsum("ij,ij->i", basis @ window.inverse, basis)
        leverage += window.part / weights * share * window.slope * reach
    inflation = 1 / (1 - np.minimum(leverage, MOST_LEVERAGE))
    dependences = []
    for window in found:
        score = Product(share * (window.part * inflation - window.size), basis)
        slope = Product(window.slope / weights, basis)
        dependences.append(Parametric((Dense(score, -window.inverse),), slope))
    return DoseWeights(
        values=weights,
        density=None,
        dependences=tuple(dependences),
        facts=(LinearDoses(windows=len(found)),),
        inflation=inflation,
    )


def _memberships(study: Study, count: int) -> Iterator[Floats]:
    """Each row's part in the windows about `count` quantiles of the dose, and in each mass."""
    dose, values = study.treatment, study.dose_values
    is_other = values.outside_masses(dose)
    levels = (np.arange(count) + 0.5) / count
    knots = np.unique(quantiles(dose[is_other], study.weight[is_other], levels))
    if values.levels:  # so that no window is empty
        knots = np.unique(np.array(values.levels)[np.searchsorted(values.levels[:-1], knots)])
    for peak in np.eye(len(knots)):
        yield np.interp(dose, knots, peak) * is_other
    for mass in values.masses:
        yield (dose == mass).astype(float)


def _balance_windows(study: Study, basis: Floats, count: int) -> list[_Window] | Calibration:
    """The windows, or else the first calibration to fail."""
    share = study.share
    population_means = share @ basis
    windows = []
    for membership in _memberships(study, count):
        rows, size = np.flatnonzero(membership), float(share @ membership)
        mass = (share * membership)[rows]
        found = linear_propensity(take_rows(basis, rows), mass, size * population_means)
        if not found.is_exact:
            return found
        part, slope = np.zeros(study.n), np.zeros(study.n)
        part[rows] = membership[rows] * found.factor
        slope[rows] = membership[rows] * found.factor**2
        windows.append(_Window(part, slope, size, pseudo_inverse(gram(basis, share * slope))))
    return windows
