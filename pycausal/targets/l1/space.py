"""The outcome space: which values are point masses, and how the others are smoothed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pycausal import _limits
from pycausal._checks import check_choice
from pycausal._errors import DataError, PycausalError, some, warn
from pycausal._options import ModelOptions, SmoothingOptions
from pycausal._types import Floats, Ints, Label, Mask
from pycausal.smoothing.descriptive import silverman, spread
from pycausal.smoothing.kernels import Kernel
from pycausal.study import roles
from pycausal.study.study import Study
from pycausal.targets.l1.axis import Axis

_ATOM_SHARE = 0.1  # of the rows, above which a value is a point mass
_FEW_VALUES = 5  # besides the point masses: too few to smooth
_MOST_SCALE_POINTS = 20  # an outcome with no more values is a scale or a small count
_SMOOTHING_OPTIONS = ("bandwidth", "kernel", "order", "grid", "bounds")


@dataclass(frozen=True)
class Space:
    """`atoms` are the point masses. A discrete outcome has nothing else, and no `axes`.

    `bandwidth` is arms by dimensions. `rule` is "silverman", "cv" or "given". Densities are
    reflected at finite `bounds`.
    """

    names: tuple[str, ...]
    atoms: Floats
    atom_labels: tuple[Label, ...]
    kernel: Kernel
    bandwidth: Floats
    rule: str = ""
    axes: tuple[Axis, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @property
    def dim(self) -> int:
        """The number of smoothed dimensions."""
        return len(self.axes)

    @property
    def common_bandwidth(self) -> bool:
        return bool((self.bandwidth == self.bandwidth[0]).all())

    def scaled(self, factor: float) -> "Space":
        return replace(self, bandwidth=self.bandwidth * factor)

    def shorten(self, points: Floats) -> Floats:
        """From the outcome's units to the shortened axes."""
        columns = [axis.shorten(points[:, j]) for j, axis in enumerate(self.axes)]
        return np.array(columns).reshape(self.dim, len(points)).T

    def restore(self, points: Floats) -> Floats:
        return np.array([axis.restore(points[:, j]) for j, axis in enumerate(self.axes)]).T

    def categories(self, outcome: Floats) -> Ints:
        """Each row's point mass, or the number of masses for a row that is smoothed."""
        codes = np.full(len(outcome), len(self.atoms), dtype=np.intp)
        for position, atom in enumerate(self.atoms):
            codes[outcome[:, 0] == atom] = position
        return codes


def outcome_space(study: Study, smoothing: SmoothingOptions, models: ModelOptions) -> Space:
    names, dim = study.outcome_names, study.outcome.shape[1]
    if dim > 1:
        _refuse_for_vectors(smoothing, models)
        atoms = np.empty(0)
    else:
        atoms = _atoms(study, smoothing)
    kernel = Kernel(smoothing.kernel or "biweight", smoothing.order)
    discrete = Space(
        names=names,
        atoms=atoms,
        atom_labels=study.outcome_levels or tuple(atoms.tolist()),
        kernel=kernel,
        bandwidth=np.empty((len(study.arms), 0)),
    )
    smooth = discrete.categories(study.outcome) == len(atoms)
    if not smooth.any():
        because = f"{names[0]!r} is discrete, so nothing is smoothed (atoms=None smooths numbers)"
        for name in _SMOOTHING_OPTIONS:
            smoothing.refuse(name, because=because)
        return discrete

    values = study.outcome
    if len(atoms):
        values = values[smooth]
    bandwidth, rule = _bandwidth(study, smoothing, smooth)
    widest = bandwidth.max(axis=0)
    return replace(
        discrete,
        bandwidth=bandwidth,
        rule=rule,
        axes=tuple(Axis.of(values[:, j], widest[j], kernel.reach(dim), dim) for j in range(dim)),
        bounds=_bounds(study, atoms, values),
    )


def _refuse_for_vectors(smoothing: SmoothingOptions, models: ModelOptions) -> None:
    because = "it applies to a single outcome"
    smoothing.refuse("bounds", because=because)
    models.refuse("outcome_predictions", because=because)
    atoms = smoothing.atoms
    names_atoms = atoms is not None and not isinstance(atoms, str) and np.size(atoms) > 0
    if names_atoms or smoothing.order > 2:
        smoothing.refuse("atoms", "order", because=because)


def _bounds(study: Study, atoms: Floats, values: Floats) -> tuple[float, float]:
    """A mass at an end of the range, like zero earnings, is a bound for the other values too."""
    low, high = study.limits
    if not len(atoms):
        return low, high
    below, above = atoms[atoms < values.min()], atoms[atoms > values.max()]
    if len(below) and np.isinf(low):
        low = below.max()
    if len(above) and np.isinf(high):
        high = above.min()
    return low, high


def _atoms(study: Study, smoothing: SmoothingOptions) -> Floats:
    name = study.outcome_name
    if study.outcome_levels:
        smoothing.refuse("atoms", because=f"{name!r} holds labels, and each is a mass already")
        return np.arange(len(study.outcome_levels), dtype=float)
    roles.check_bounds(study.y, smoothing.bounds, name)
    if smoothing.atoms is None:
        return np.empty(0)
    if isinstance(smoothing.atoms, str):
        wants_smoothing = not smoothing.given.isdisjoint(_SMOOTHING_OPTIONS)
        return _find_atoms(study, wants_smoothing)
    atoms = np.unique(np.asarray(smoothing.atoms, dtype=float))
    _limits.check(len(atoms), _limits.OUTCOME_LEVELS, "Atoms", "Name fewer.")
    absent = atoms[~np.isin(atoms, study.y)]
    if len(absent):
        raise DataError(f"atoms= names {some(absent)}, which {name!r} never takes. Remove them.")
    return atoms


def _find_atoms(study: Study, wants_smoothing: bool) -> Floats:
    """Every value if there are few, or else those that hold over a tenth of the rows."""
    ordered = np.sort(study.y)
    # Any value that holds over a tenth of the rows shows at one of these ranks.
    candidates = np.unique(ordered[:: max(1, study.n // 10)])
    counts = np.searchsorted(ordered, candidates, "right") - np.searchsorted(ordered, candidates)
    is_atom = counts > max(_ATOM_SHARE * study.n, 2)
    atoms = candidates[is_atom]

    values = 1 + np.count_nonzero(np.diff(ordered))
    is_scale = values <= min(_MOST_SCALE_POINTS, study.n / 3) and not wants_smoothing
    little_else = len(atoms) > 0 and values <= len(atoms) + _FEW_VALUES
    if study.is_binary or is_scale or little_else:
        return np.unique(ordered)
    if len(atoms):
        warn(
            f"{study.outcome_name} = {some(atoms)} holds {counts[is_atom].sum() / study.n:.0%} "
            "of the rows, so it is treated as a point mass, and the bandwidth comes from the other "
            "rows. Pass atoms=None to smooth it too."
        )
    return atoms


def _bandwidth(study: Study, smoothing: SmoothingOptions, smooth: Mask) -> tuple[Floats, str]:
    """The bandwidths and their rule. Cross-validation starts later, from Silverman's."""
    given, arms, dim = smoothing.bandwidth, len(study.arms), study.outcome.shape[1]
    if given is None or isinstance(given, str):
        check_choice("bandwidth", given or "silverman", ("silverman", "cv"))
        return np.broadcast_to(_silverman(study, smooth), (arms, dim)), "silverman"
    by_arm = dict.fromkeys(range(arms), given)
    if isinstance(given, Mapping):
        by_arm = roles.by_arm(given, study.arms, "bandwidth")
    rows = [np.ravel(np.asarray(by_arm[arm], dtype=float)) for arm in range(arms)]
    if any(len(row) not in (1, dim) for row in rows):
        raise PycausalError(
            f"bandwidth needs one number, or one for each of the {dim} outcomes. "
            "For each arm's own, give {arm: number}."
        )
    return np.array([row * np.ones(dim) for row in rows]), "given"


def _silverman(study: Study, smooth: Mask) -> Floats:
    """Silverman's rule on the smallest arm; with sites, at that arm's size in a median site."""
    dim = study.outcome.shape[1]
    counts = np.bincount(study.treatment[smooth], minlength=len(study.arms))
    has_a_spread = counts >= min(2, counts.max())
    bandwidths = []
    for arm in np.flatnonzero(counts == counts[has_a_spread].min()):  # several may tie
        rows = smooth & (study.treatment == arm)
        size = float(counts[arm])
        if study.site is not None:
            per_site = np.bincount(study.site.codes[rows])
            size = float(np.median(per_site[per_site > 0]))
        bandwidths.append([silverman(_scale(study, axis, rows), size, dim) for axis in range(dim)])
    return np.min(bandwidths, axis=0)


def _scale(study: Study, axis: int, rows: Mask) -> float:
    y = study.outcome[:, axis]
    deviation, from_quartiles = spread(y[rows], study.weight[rows])
    if from_quartiles:
        return min(deviation, from_quartiles)
    warn(
        f"Most values of {study.outcome_names[axis]!r} in the smallest arm are tied, so the "
        "bandwidth rests on a standard deviation and may smooth too much. Consider atoms= or "
        "bandwidth=."
    )
    if deviation:
        return deviation
    return spread(y, study.weight)[0]
