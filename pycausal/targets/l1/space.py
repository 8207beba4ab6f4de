"""The outcome space: which values are point masses, and how the others are smoothed."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import DataError
from pycausal._options import ModelOptions, SmoothingOptions
from pycausal._types import Floats, Ints, Label
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.order import plain_quantiles
from pycausal.study.study import Study
from pycausal.targets.l1.atoms import SMOOTHING_OPTIONS, are_whole, point_masses
from pycausal.targets.l1.axis import WIDEST_FACTOR, Axis
from pycausal.targets.l1.silverman import first_bandwidth
from pycausal.targets.l1.transform import Log, Ranks, Transform

# A tail is long if its last percentile is this many interquartile ranges from the median. A normal
# outcome's is 1.7, an exponential's 3.6, and a standard lognormal's 6.4. It changes no result.
_LONG_TAIL = 5
# Over a longer range, such as grams or dollars, whole numbers are smoothed as any others are.
_MOST_WHOLE_NUMBERS = 2_000


@dataclass(frozen=True)
class Space:
    """`atoms` are the point masses. A discrete outcome has nothing else, and no `axes`.

    `bandwidth` is arms by dimensions. `rule` is "silverman", "cv" or "given". Densities are
    reflected at finite `bounds`, which are in the outcome's units. With a `transform`, the
    bandwidth and the axes are on its scale. An outcome that is `whole` is smoothed from whole
    numbers to whole numbers.
    """

    names: tuple[str, ...]
    atoms: Floats
    atom_labels: tuple[Label, ...]
    kernel: Kernel
    bandwidth: Floats
    rule: str = ""
    axes: tuple[Axis, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)
    transform: Transform | None = None
    whole: bool = False
    has_long_tail: bool = False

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
        if self.transform is not None:
            points = self.transform.apply(points)
        columns = [axis.shorten(points[:, j]) for j, axis in enumerate(self.axes)]
        if self.dim == 1:  # most often the points themselves, which then need no copy
            return columns[0][:, None]
        return np.array(columns).reshape(self.dim, len(points)).T

    def restore(self, points: Floats) -> Floats:
        points = np.array([axis.restore(points[:, j]) for j, axis in enumerate(self.axes)]).T
        if self.transform is None:
            return points
        return self.transform.undo(points)

    def categories(self, outcome: Floats) -> Ints:
        """Each row's point mass, or the number of masses for a row that is smoothed."""
        if not len(self.atoms):
            return np.zeros(len(outcome), dtype=np.intp)  # these take no memory until written to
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
        atoms = point_masses(study, smoothing)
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
        for name in (*SMOOTHING_OPTIONS, "transform"):
            smoothing.refuse(name, because=because)
        return discrete

    values = study.outcome
    if len(atoms):
        values = values[smooth]
    if smoothing.transform == "rank":
        smoothing.refuse("bounds", because="ranks are bounded already")
    transform = _transform(smoothing.transform, values[:, 0], study.weight[smooth], names[0])
    scaled = study.outcome if transform is None else transform.apply(study.outcome)
    bandwidth, rule = first_bandwidth(study, smoothing, scaled, smooth)
    reach = WIDEST_FACTOR * kernel.reach(dim) * bandwidth.max(axis=0)
    if len(atoms):
        scaled = scaled[smooth]
    axes = tuple(Axis.of(scaled[:, j], bandwidth[:, j].max(), reach[j], dim) for j in range(dim))
    space = replace(discrete, bandwidth=bandwidth, rule=rule, axes=axes, transform=transform)
    if dim > 1:
        return space

    y = values[:, 0]
    if transform is not None:
        return replace(space, bounds=_bounds(study, atoms, y, transform))
    low, high = _bounds(study, atoms, y, transform)
    ends = _whole_range(y, (low, high), atoms)
    if are_whole(y) and np.ptp(axes[0].shorten(ends)) < _MOST_WHOLE_NUMBERS:
        return replace(
            space,
            whole=True,
            axes=(axes[0].on_whole_numbers(),),
            bounds=tuple(ends),
            has_long_tail=_has_long_tail(y) and _has_long_tail(study.y),
        )
    is_low_given = smoothing.bounds is not None and smoothing.bounds[0] is not None
    if not is_low_given and 0 <= y.min() < reach[0]:
        low = max(low, 0.0)
    return replace(space, bounds=(low, high), has_long_tail=_has_long_tail(y))


def _whole_range(y: Floats, bounds: tuple[float, float], atoms: Floats) -> Floats:
    """The observed range, but for an end that `bounds=` sets."""
    ends = np.array([np.ceil(bounds[0]), np.floor(bounds[1])])
    is_given = np.isfinite(ends) & ~np.isin(bounds, atoms)
    return np.where(is_given, ends, [y.min(), y.max()])


def _transform(name: str | None, y: Floats, weight: Floats, outcome: str) -> Transform | None:
    if name is None:
        return None
    if not np.ptp(y):
        raise DataError(f"{outcome!r} has one value besides its point masses. Remove transform=.")
    if name == "log":
        return Log.of(y, outcome)
    return Ranks.of(y, weight)


def _has_long_tail(y: Floats) -> bool:
    least, lower, median, upper, most = plain_quantiles(y, [0.01, 0.25, 0.5, 0.75, 0.99])
    return bool(max(most - median, median - least) > _LONG_TAIL * (upper - lower))


def _refuse_for_vectors(smoothing: SmoothingOptions, models: ModelOptions) -> None:
    because = "it applies to a single outcome"
    smoothing.refuse("bounds", "transform", because=because)
    models.refuse("outcome_predictions", because=because)
    atoms = smoothing.atoms
    names_atoms = atoms is not None and not isinstance(atoms, str) and np.size(atoms) > 0
    if names_atoms or smoothing.order > 2:
        smoothing.refuse("atoms", "order", because=because)


def _bounds(
    study: Study, atoms: Floats, y: Floats, transform: Transform | None
) -> tuple[float, float]:
    """A mass at an end of the range, like zero earnings, is a bound for the other values too."""
    if isinstance(transform, Ranks):
        return y.min(), y.max()
    low, high = study.limits
    below, above = atoms[atoms < y.min()], atoms[atoms > y.max()]
    if len(below) and np.isinf(low):
        low = below.max()
    if len(above) and np.isinf(high):
        high = above.min()
    if transform is not None and low <= 0:
        low = -np.inf  # the log of 0 is out of any kernel's reach
    return low, high
