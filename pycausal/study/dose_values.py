"""Which of a dose's values stand apart: its point masses, and the values of a discrete dose."""

from dataclasses import dataclass

import numpy as np

from pycausal import _limits
from pycausal._errors import DataError, some
from pycausal._options import SmoothingOptions
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.reading.precision import with_decimals
from pycausal.smoothing.descriptive import are_point_masses
from pycausal.smoothing.order import has_ties, order_statistics

_SMOOTHING_OPTIONS = ("bandwidth", "kernel", "order", "degree")
# A dose with no more values is discrete. Years of school, from 0 to 20 or so, are the usual case.
_MOST_LEVELS = 25
# A value needs this many rows for an estimate of its own. Student's t is then within 5% of normal.
_FEWEST_ROWS = 30
_ROWS_PER_TERM = 3  # and this many for each covariate, which leaves two thirds as residuals
_FEWEST_CLUSTERS = 10
# A point mass has this many times the rows of the values beside it, on average.
_STANDS_OUT = 3
_NEIGHBOURS = 2  # on each side
# A model of the other doses needs a few of them.
_FEWEST_OTHER_VALUES = 3


@dataclass(frozen=True)
class DoseValues:
    """The curve may jump at each of the `masses`, whose rows say nothing of the other doses.

    If those others are few, `levels` lists them. The `unsmoothed` ones are estimated from their own
    rows alone, and the rest with the help of their neighbours.
    """

    masses: tuple[float, ...] = ()
    levels: tuple[float, ...] = ()
    unsmoothed: tuple[float, ...] = ()

    @property
    def apart(self) -> Floats:
        """The values that have an estimate of their own, in order."""
        return np.union1d(self.masses, self.unsmoothed)

    def outside_masses(self, dose: Floats) -> Mask:
        return ~np.isin(dose, self.masses)

    def other_rows(self, dose: Floats) -> Rows:
        """Those outside the masses. If that is all of them, indexing by it makes no copy."""
        if not self.masses:
            return slice(None)
        return self.outside_masses(dose)

    def nodes(self, dose: Floats, count: int) -> Floats:
        """Doses between which to interpolate a function that is smooth but for the masses."""
        if self.levels:
            return np.union1d(self.levels, self.masses)
        if not self.masses:
            return dose_nodes(dose, count)
        others = np.sort(dose[self.outside_masses(dose)])
        above = np.searchsorted(others, self.masses)
        beside = others[np.clip(np.r_[above - 1, above], 0, len(others) - 1)]
        return np.unique(np.r_[dose_nodes(others, count), self.masses, beside])


def dose_nodes(dose: Floats, count: int) -> Floats:
    """Quantiles and evenly spaced values, between which smooth functions are interpolated."""
    quantiles = order_statistics(dose, np.linspace(0, len(dose) - 1, count).astype(np.intp))
    return np.union1d(quantiles, np.linspace(quantiles[0], quantiles[-1], count))


def position_among(dose: Floats, values: Floats) -> Ints:
    """Each dose's position among some values in order, or their number if it is none of them."""
    position = np.searchsorted(values, dose)
    return np.where(np.r_[values, np.nan][position] == dose, position, len(values))


def find_dose_values(
    dose: Floats, name: str, cluster: Ints | None, terms: int, options: SmoothingOptions
) -> DoseValues:
    """`terms` counts the covariates' columns."""
    if options.atoms is None:
        return DoseValues()
    if len(dose) >= _FEWEST_OTHER_VALUES and isinstance(options.atoms, str) and not has_ties(dose):
        return DoseValues()
    values, rows = np.unique(dose + 0.0, return_counts=True)  # adding 0 turns -0 into 0
    units = rows
    if cluster is not None and len(values) < len(dose):
        pairs = np.unique(cluster * len(values) + np.searchsorted(values, dose))
        units = np.bincount(pairs % len(values))
    is_filled = (rows >= max(_FEWEST_ROWS, _ROWS_PER_TERM * terms)) & (units >= _FEWEST_CLUSTERS)

    is_few = len(values) <= min(_MOST_LEVELS, len(dose) / 3)
    is_few &= options.given.isdisjoint(_SMOOTHING_OPTIONS)
    if isinstance(options.atoms, str):
        is_mass = _found_masses(values, units, is_filled, is_few)
    else:
        is_mass = _given_masses(values, units, name, options.atoms)
        is_filled |= is_mass
    if np.count_nonzero(~is_mass) < _FEWEST_OTHER_VALUES:
        is_filled, is_mass, is_few = is_filled | is_mass, np.zeros(len(values), bool), True
    masses = tuple(values[is_mass].tolist())
    if not is_few:
        return DoseValues(masses)
    levels, unsmoothed = values[~is_mass], values[is_filled & ~is_mass]
    return DoseValues(masses, tuple(levels.tolist()), tuple(unsmoothed.tolist()))


def _found_masses(values: Floats, units: Ints, is_filled: Mask, is_few: bool) -> Mask:
    """Zero if it holds over a tenth of the rows, and the values that stand out from those beside
    them and either hold as many or lie at an end.

    Several inner values that stand out are only heaps at round numbers. Then, and in a discrete
    dose, zero alone can be a mass.
    """
    is_large = are_point_masses(units) & (units >= _FEWEST_CLUSTERS)
    is_end, is_zero = np.isin(values, values[[0, -1]]), values == 0
    beside = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    mean_beside = np.convolve(units, beside, "same") / np.convolve(units > 0, beside, "same")
    stands_out = (units >= _STANDS_OUT * mean_beside) & (is_large | is_filled)
    is_mass = (is_zero & is_large) | (stands_out & (is_large | is_end))
    if is_few or np.count_nonzero(stands_out & ~is_end & ~is_zero) > 1:
        return is_mass & is_zero
    return is_mass


def _given_masses(values: Floats, units: Ints, name: str, atoms: object) -> Mask:
    given = np.unique(np.asarray(atoms, dtype=float))
    _limits.check(len(given), _limits.OUTCOME_LEVELS, "Atoms", "Name fewer.")
    values = with_decimals(values, given)
    is_mass = np.isin(values, given)
    lacking = np.setdiff1d(given, values[is_mass & (units > 1)])
    if len(lacking):
        raise DataError(
            f"atoms= names {some(lacking)}, which {name!r} takes in fewer than 2 independent rows "
            "or clusters. Remove them."
        )
    return is_mass
