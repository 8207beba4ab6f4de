"""The outcome space: which values are point masses, and how the others are smoothed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pycausal import _limits
from pycausal._checks import check_choice
from pycausal._errors import DataError, PycausalError, some, warn
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.smoothing.descriptive import silverman, spread
from pycausal.smoothing.kernels import Kernel
from pycausal.study import roles
from pycausal.study.study import Study

_ATOM_SHARE = 0.1
_FEW_VALUES = 5
_MOST_SCALE_POINTS = 20
_LONG_RANGE = {1: 500, 2: 100, 3: 50}  # bandwidths
WIDEST_FACTOR = 3.0  # the most that the bandwidth is ever multiplied by


@dataclass(frozen=True)
class Axis:
    """A coordinate with its long empty stretches shortened.

    Sliding well-separated groups together changes no distance, and keeps the lattice small and
    the location model sane when there are far outliers.
    """

    cuts: Floats  # the middle of each shortened stretch, after shortening
    shifts: Floats  # what is taken off each piece

    def shorten(self, values: Floats) -> Floats:
        if not len(self.cuts):
            return values
        middles = self.cuts + (self.shifts[:-1] + self.shifts[1:]) / 2
        piece = np.searchsorted(middles, values)
        ends = np.r_[-np.inf, self.cuts, np.inf]
        return np.asarray(np.clip(values - self.shifts[piece], ends[piece], ends[piece + 1]))

    def restore(self, values: Floats) -> Floats:
        return np.asarray(values + self.shifts[np.searchsorted(self.cuts, values)])


def _axis(values: Floats, bandwidth: float, reach: float, dim: int) -> Axis:
    if np.ptp(values) < _LONG_RANGE[dim] * bandwidth:
        return Axis(np.empty(0), np.zeros(1))
    ordered, longest = np.sort(values), 2 * reach * WIDEST_FACTOR * bandwidth
    gaps = np.flatnonzero(np.diff(ordered) > longest)
    shifts = np.r_[0, np.cumsum(np.diff(ordered)[gaps] - longest)]
    return Axis(ordered[gaps] - shifts[:-1] + longest / 2, shifts)


@dataclass(frozen=True)
class Space:
    """`bandwidth` is arms by dimensions, and has no columns for a discrete outcome."""

    names: tuple[str, ...]
    atoms: Floats
    atom_labels: tuple[Any, ...]
    kernel: Kernel
    bandwidth: Floats
    rule: str = ""
    axes: tuple[Axis, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def common_bandwidth(self) -> bool:
        return bool((self.bandwidth == self.bandwidth[0]).all())

    def scaled(self, factor: float) -> "Space":
        return replace(self, bandwidth=self.bandwidth * factor)

    def shorten(self, points: Floats) -> Floats:
        columns = [axis.shorten(column) for axis, column in zip(self.axes, points.T, strict=False)]
        return np.array(columns).reshape(self.dim, len(points)).T

    def restore(self, points: Floats) -> Floats:
        return np.array([a.restore(x) for a, x in zip(self.axes, points.T, strict=True)]).T

    def categories(self, outcome: Floats) -> Ints:
        """Each row's point mass, or the number of masses for a row that is smoothed."""
        codes = np.full(len(outcome), len(self.atoms), dtype=np.intp)
        for position, atom in enumerate(self.atoms):
            codes[outcome[:, 0] == atom] = position
        return codes


def outcome_space(study: Study, options: Options) -> Space:
    names, dim = study.outcome_names, study.outcome.shape[1]
    kernel = Kernel(options.kernel or "biweight", options.order)
    if dim > 1:
        options.refuse("bounds outcome_predictions", "it applies to a single outcome")
        if kernel.order > 2 or (np.size(options.atoms) and options.atoms not in ("auto", None)):
            options.refuse("atoms order", "it applies to a single outcome")
    elif not study.outcome_levels:
        roles.check_bounds(study.y, options, names[0])
    atoms = _atoms(study, options) if dim == 1 else np.empty(0)
    labels = study.outcome_levels or tuple(atoms.tolist())
    space = Space(names, atoms, labels, kernel, np.empty((len(study.arms), 0)))
    smooth = space.categories(study.outcome) == len(atoms)
    if not smooth.any():
        reason = f"{names[0]!r} is discrete, so nothing is smoothed (atoms=None smooths numbers)"
        options.refuse("bandwidth kernel order grid bounds", reason)
        return space
    values = study.outcome[smooth] if len(atoms) else study.outcome
    bandwidth, rule = _bandwidth(study, options, smooth)
    widest, reach = bandwidth.max(axis=0), kernel.reach(dim)
    axes = tuple(_axis(values[:, j], widest[j], reach, dim) for j in range(dim))
    low, high = options.limits
    # A mass at an end of the range, like zero earnings, is a bound for the other values too.
    if len(atoms) and atoms[0] < values.min() and np.isinf(low):
        low = atoms[atoms < values.min()].max()
    if len(atoms) and atoms[-1] > values.max() and np.isinf(high):
        high = atoms[atoms > values.max()].min()
    return replace(space, bandwidth=bandwidth, rule=rule, axes=axes, bounds=(low, high))


def _atoms(study: Study, options: Options) -> Floats:
    y, given, name = study.y, options.atoms, study.outcome_names[0]
    if study.outcome_levels:
        options.refuse("atoms", f"{name!r} holds labels, and each is a mass already")
        return np.arange(len(study.outcome_levels), dtype=float)
    if not isinstance(given, str):
        atoms = np.unique(np.asarray([] if given is None else given, dtype=float))
        _limits.check(len(atoms), _limits.OUTCOME_LEVELS, "Atoms", "Name fewer.")
        absent = atoms[~np.isin(atoms, y)] if len(atoms) else atoms
        if len(absent):
            raise DataError(
                f"atoms= names {some(absent)}, which {name!r} never takes. Remove them."
            )
        return atoms
    # Any value that holds over a tenth of the rows shows at one of these ranks.
    ordered = np.sort(y)
    candidates = np.unique(ordered[:: max(1, len(y) // 10)])
    counts = np.searchsorted(ordered, candidates, "right") - np.searchsorted(ordered, candidates)
    atoms = candidates[counts > max(_ATOM_SHARE * len(y), 2)]
    count = 1 + np.count_nonzero(np.diff(ordered))
    smoothing = options.given & {"bandwidth", "kernel", "order", "grid", "bounds"}
    is_scale = count <= min(_MOST_SCALE_POINTS, len(y) / 3) and not smoothing
    if study.is_binary or is_scale or (len(atoms) and count <= len(atoms) + _FEW_VALUES):
        return np.unique(ordered)
    if len(atoms):
        warn(
            f"{name} = {some(atoms)} holds {counts[np.isin(candidates, atoms)].sum() / len(y):.0%} "
            "of the rows, so it is treated as a point mass, and the bandwidth comes from the other "
            "rows. Pass atoms=None to smooth it too."
        )
    return np.asarray(atoms)


def _bandwidth(study: Study, options: Options, smooth: Ints) -> tuple[Floats, str]:
    given, shape = options.bandwidth, (len(study.arms), study.outcome.shape[1])
    if given is None or isinstance(given, str):
        check_choice("bandwidth", given or "silverman", ("silverman", "cv"))
        return np.broadcast_to(_silverman(study, smooth), shape), "Silverman"
    per_arm = roles.by_arm(given, study.arms, "bandwidth") if isinstance(given, Mapping) else {}
    rows = [np.ravel(np.asarray(per_arm.get(arm, given), dtype=float)) for arm in range(shape[0])]
    if any(len(row) not in (1, shape[1]) for row in rows):
        raise PycausalError(
            f"bandwidth needs one number, or one for each of the {shape[1]} outcomes. "
            "For each arm's own, give {arm: number}."
        )
    return np.array([row * np.ones(shape[1]) for row in rows]), "given"


def _silverman(study: Study, smooth: Ints) -> Floats:
    """Silverman's rule on the smallest arm; with sites, at that arm's size in a median site."""
    counts = np.bincount(study.treatment[smooth], minlength=len(study.arms))
    usable = counts >= min(2, counts.max())
    dim, found = study.outcome.shape[1], []
    for arm in np.flatnonzero(counts == counts[usable].min()):
        rows = smooth & (study.treatment == arm)
        size = float(counts[arm])
        if study.site is not None:
            per_site = np.bincount(study.site.codes[rows])
            size = float(np.median(per_site[per_site > 0]))
        scales = [_scale(study, axis, rows) for axis in range(dim)]
        found.append([silverman(scale, size, dim) for scale in scales])
    return np.asarray(np.min(found, axis=0))


def _scale(study: Study, axis: int, rows: Ints) -> float:
    y = study.outcome[:, axis]
    deviation, quartiles = spread(y[rows], study.weight[rows])
    if quartiles:
        return min(deviation, quartiles)
    warn(
        f"Most values of {study.outcome_names[axis]!r} in the smallest arm are tied, so the "
        "bandwidth rests on a standard deviation and may smooth too much. Consider atoms= or "
        "bandwidth=."
    )
    return deviation or spread(y, study.weight)[0]
