"""The default terms of a dose's outcome model, beyond the cubic: jumps, and a spline."""

import numpy as np
from scipy import special

from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.inference.design_effect import independent_rows
from pycausal.inference.matrices import gram
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.descriptive import quantiles
from pycausal.study.dose_basis import DoseBasis, DoseShape
from pycausal.study.study import Study

_MOST_KNOTS = 30
_ROWS_PER_KNOT = 20
# A curve is too stiff if one with more terms fits better, by a test at this level.
_LEVEL = 0.05


def outcome_terms(study: Study, bends: bool) -> tuple[DoseBasis, DoseBasis | None]:
    """The user's terms as they are, or the default ones with a jump at each point mass.

    If the model `bends`, its curve is the stiffest of the cubic and some splines that the data do
    not reject. A curve that only just passes has a bias as large as its error, so the terms of the
    next one are returned too.
    """
    basis, masses = study.dose_basis, study.dose_values.masses
    assert basis is not None
    if basis.powers is None:
        return basis, None
    cubic = basis.with_shape(DoseShape(masses)) if masses else basis
    if not bends:
        return cubic, None

    is_other = study.dose_values.outside_masses(study.treatment)
    dose, weight = study.treatment[is_other], study.weight[is_other]
    rows = independent_rows(study.treatment, study.weight * is_other, study.cluster)
    if study.is_binary:  # the rarer value carries the information
        risk = np.average(study.y[is_other], weights=weight)
        rows *= 2 * min(risk, 1 - risk)
    levels = [_knot_levels(count) for count in _knot_counts(rows)]
    knots = quantiles(dose, weight, np.concatenate(levels))
    by_spline = np.split(knots, np.cumsum([len(each) for each in levels])[:-1])
    splines = [basis.with_shape(_spline(study, each)) for each in by_spline]
    if study.dose_values.unsmoothed:
        return splines[0], None
    candidates = [cubic, *(each for each in splines if 2 * len(each.names) < study.n)]
    place = _stiffest_that_fits(study, candidates, rows)
    return candidates[place], next(iter(candidates[place + 1 :]), None)


def _knot_counts(rows: float) -> list[int]:
    """The fewest grow as rows^(1/5), the rate at which a kernel's windows do."""
    counts = [max(4, round(rows**0.2) + 2)]
    while (count := round(1.5 * counts[-1])) <= min(rows / _ROWS_PER_KNOT, _MOST_KNOTS):
        counts.append(count)
    return counts


def _knot_levels(count: int) -> Floats:
    """A knot at each end, and one in the middle of each of some equal shares of the rows."""
    levels = np.linspace(0, 1, count)
    levels[1:-1] = np.linspace(0, 1, 2 * count - 3)[1::2]
    return levels


def _spline(study: Study, knots: Floats) -> DoseShape:
    values = study.dose_values
    if values.levels:  # a broken line, with a corner at each value that has enough rows
        nearest = np.abs(np.subtract.outer(knots, values.levels)).argmin(axis=1)
        knots = np.r_[np.array(values.levels)[nearest], values.unsmoothed]
    return DoseShape(values.masses, tuple(np.unique(knots).tolist()), bool(values.levels))


def _stiffest_that_fits(study: Study, candidates: list[DoseBasis], rows: float) -> int:
    """The position of the first that no later one beats, by a likelihood-ratio test."""
    fits = [_residual_variance(study, each) for each in candidates]
    for place, (variance, terms) in enumerate(fits):
        later = [(less, more) for less, more in fits[place + 1 :] if more > terms]
        p_values = [
            special.chdtrc(more - terms, rows * np.log(max(variance / less, 1)))
            for less, more in later
        ]
        if min(p_values, default=1) * max(len(later), 1) >= _LEVEL:
            break
    return place


def _residual_variance(study: Study, basis: DoseBasis) -> tuple[float, int]:
    """Of the least-squares fit, with its number of terms."""
    y, share = study.y - study.share @ study.y, study.share
    products = np.zeros(())
    for rows in row_blocks(study.n, len(basis.names) + 2):
        terms = basis.terms(study.treatment[rows], rows)
        columns = np.vstack([np.ones(len(terms)), terms.T, y[rows]]).T
        products = products + gram(columns, share[rows])
    unit = np.sqrt(np.diag(products)[:-1]) + 1e-300
    totals, squares = products[-1, :-1] / unit, products[-1, -1]
    explained = totals @ pseudo_inverse(products[:-1, :-1] / unit / unit[:, None]) @ totals
    return max(squares - explained, 1e-12 * squares, 1e-300), len(basis.names)
