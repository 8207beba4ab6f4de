"""Which of an outcome's values are point masses."""

import numpy as np

from pycausal import _limits
from pycausal._errors import DataError, some, warn
from pycausal._options import SmoothingOptions
from pycausal._types import Floats
from pycausal.smoothing.descriptive import are_point_masses
from pycausal.smoothing.order import has_ties, order_statistics
from pycausal.study import roles
from pycausal.study.study import Study

SMOOTHING_OPTIONS = ("bandwidth", "kernel", "order", "grid", "bounds")
_FEW_VALUES = 5  # besides the point masses: too few to smooth
_MOST_SCALE_POINTS = 20  # an outcome with no more values is a scale or a small count


def are_whole(values: Floats) -> bool:
    return bool((values == np.rint(values)).all())


def point_masses(study: Study, smoothing: SmoothingOptions) -> Floats:
    name = study.outcome_name
    if study.outcome_levels:
        smoothing.refuse("atoms", because=f"{name!r} holds labels, and each is a mass already")
        return np.arange(len(study.outcome_levels), dtype=float)
    roles.check_bounds(study.y, smoothing.bounds, name)
    if smoothing.atoms is None:
        return np.empty(0)
    if isinstance(smoothing.atoms, str):
        return _found(study, smoothing)
    atoms = np.unique(np.asarray(smoothing.atoms, dtype=float))
    _limits.check(len(atoms), _limits.OUTCOME_LEVELS, "Atoms", "Name fewer.")
    absent = atoms[~np.isin(atoms, study.y)]
    if len(absent):
        raise DataError(f"atoms= names {some(absent)}, which {name!r} never takes. Remove them.")
    return atoms


def _found(study: Study, smoothing: SmoothingOptions) -> Floats:
    """Every value if there are few, or else those that hold over a tenth of the rows."""
    if study.n > _MOST_SCALE_POINTS and smoothing.transform is None and not _has_heaps(study.y):
        return np.empty(0)
    values, counts = np.unique(study.y, return_counts=True)
    is_atom = are_point_masses(counts)

    wants_smoothing = not smoothing.given.isdisjoint(SMOOTHING_OPTIONS)
    is_scale = len(values) <= min(_MOST_SCALE_POINTS, study.n / 3) and not wants_smoothing
    little_else = is_atom.any() and len(values) <= is_atom.sum() + _FEW_VALUES
    if study.is_binary or is_scale or little_else:
        return values
    is_low = np.zeros(len(values), dtype=bool)
    if smoothing.transform is None and are_whole(values):
        # A count's values up to its commonest ones are all kept apart, so that none is both a
        # point mass and within reach of the kernel.
        common = np.flatnonzero(is_atom & (values < values[0] + _MOST_SCALE_POINTS))
        if len(common) and common[-1] > 0:
            is_low[: common[-1] + 1] = True
    # Many zeros are no surprise, and the summary names them. Another mass may be a code or a cap.
    if (is_atom & ~is_low & (values != 0)).any():
        warn(
            f"{study.outcome_name} = {some(values[is_atom])} holds "
            f"{counts[is_atom].sum() / study.n:.0%} of the rows, so it is treated as a point mass, "
            "and the bandwidth comes from the other rows. Pass atoms=None to smooth it too."
        )
    is_atom |= is_low
    if smoothing.transform == "log":
        is_atom |= values == 0
    return values[is_atom]


def _has_heaps(y: Floats) -> bool:
    """Are two of 41 evenly spaced values equal? They must be if some value holds over a tenth of
    the rows, or if there are no more values than a scale has.
    """
    ranks = np.unique(np.linspace(0, len(y) - 1, 2 * _MOST_SCALE_POINTS + 1).astype(np.intp))
    return has_ties(order_statistics(y, ranks))
