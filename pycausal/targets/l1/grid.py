"""The lattice that densities live on, and the choice of nodes for their errors.

A distance is integrated on the whole lattice. Its error needs a covariance matrix, so that is
worked out at a few hundred nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycausal import _limits
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.inference.tabulation import LARGEST_TABLE, TABULATE_FROM_ROWS
from pycausal.smoothing.lattice import Lattice
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.l1.nodes import Nodes, Placed
from pycausal.targets.l1.space import Space


@dataclass(frozen=True)
class Resolution:
    steps: float  # of the lattice, in a bandwidth
    fewest_steps: float  # to which that may fall, where the range is long
    stride: int  # steps between nodes
    most_nodes: int


RESOLUTION = {
    1: Resolution(steps=16, fewest_steps=4, stride=4, most_nodes=384),
    2: Resolution(steps=6, fewest_steps=1.5, stride=3, most_nodes=640),
    3: Resolution(steps=3, fewest_steps=1.5, stride=2, most_nodes=768),
}
_MOST_FINE_BINS = 400
_NO_DENSITY = 1e-9  # of the peak: rounding in the FFT


@dataclass(frozen=True)
class Grid:
    """A lattice, and the indices (if any) at which it is folded back on a bound.

    A lattice of `whole` numbers is folded half a step beyond them, so that its ends count in full.
    """

    lattice: Lattice
    masses: int
    low: int | None = None
    high: int | None = None
    whole: bool = False

    @property
    def stride(self) -> int:
        """The steps between nodes."""
        return 1 if self.whole else RESOLUTION[self.dim].stride

    @property
    def dim(self) -> int:
        return len(self.lattice.shape)

    def place(self, position: Floats) -> Placed:
        """Round positions, in lattice units, for an influence function."""
        if self.dim == 1 and len(position) >= TABULATE_FROM_ROWS:
            ends = np.array([position.min(), position.max()])
            # A quarter of a bandwidth, or half of one where that saves large tables.
            width = self.stride
            if np.ptp(ends) >= _MOST_FINE_BINS * width and not self.whole:
                width *= 2
            first, last = np.rint(ends / width).astype(np.intp)
            if last - first < min(len(position), LARGEST_TABLE):
                bins = np.empty(len(position), np.intp)
                for rows in row_blocks(len(bins), 4):
                    bins[rows] = np.rint(position[rows, 0] / width) - first
                return Placed(shift=np.arange(first, last + 1)[:, None] * width, bins=bins)
        return Placed(shift=np.rint(position).astype(np.intp, order="C"))

    def inside(self) -> Floats:
        """Each lattice point's volume: half a cell on a bound, and none beyond it."""
        volume = np.full(self.lattice.shape, self.lattice.cell)
        on_a_bound = 1 if self.whole else 0.5
        if self.low is not None:
            volume[: self.low] = 0
            volume[self.low] *= on_a_bound
        if self.high is not None:
            volume[self.high + 1 :] = 0
            volume[self.high] *= on_a_bound
        return volume

    def fold(self, values: Floats) -> Floats:
        """Reflect what lies past a bound back inside."""
        if self.low is None and self.high is None:
            return values
        index = np.arange(len(values))[:, None]
        folded = sum(weight * values[image[:, 0]] for image, weight in self._images(index))
        return np.asarray(folded * (self.inside() > 0))

    def _images(self, index: Ints) -> list[tuple[Ints, Floats]]:
        """The indices and their mirror images, each with weight 1 where it is on the lattice."""
        images, beyond = [index], int(self.whole)
        if self.low is not None:
            images.append(2 * self.low - beyond - index)
        if self.high is not None:
            images.append(2 * self.high + beyond - index)
        if self.low is not None and self.high is not None:
            # Between two mirrors, the first two images repeat without end.
            period = 2 * (self.high - self.low + beyond)
            laps = self.lattice.shape[0] // period + 1
            images = [
                image + lap * period for image in images[:2] for lap in range(-laps, laps + 1)
            ]
        found = []
        for image in images:
            on_lattice = np.asarray(((image >= 0) & (image < self.lattice.sizes)).all(axis=1))
            if on_lattice.any() or image is index:
                found.append((image * on_lattice[:, None], on_lattice.astype(float)))
        return found

    def nodes_at(self, position: Floats, volume: Floats | None = None) -> Nodes:
        """Nodes anywhere, in lattice units. They interpolate between the corners of their cells."""
        nearest = np.rint(position)
        position = np.where(np.abs(position - nearest) < 1e-9, nearest, position)
        clipped = np.clip(position, -2, self.lattice.sizes + 1)
        below = np.floor(clipped).astype(np.intp)
        fraction = clipped - below
        in_bounds = (position[:, 0] >= (self.low or 0)) & (position[:, 0] <= (self.high or np.inf))

        parts: list[tuple[Ints, Floats]] = []
        for corner in np.ndindex((2,) * self.dim):
            share = np.where(corner, fraction, 1 - fraction).prod(axis=1) * in_bounds
            if parts and not share.any():
                continue
            for index, weight in self._images(below + corner):
                # The point masses come first, and read nothing from the lattice.
                padded = np.vstack([np.zeros((self.masses, self.dim), np.intp), index])
                parts.append((padded, np.r_[np.zeros(self.masses), share * weight]))
        if volume is None:
            volume = np.zeros(len(position))
        return Nodes(
            masses=self.masses,
            points=self.lattice.origin + position * self.lattice.step,
            parts=parts,
            volume=np.r_[np.ones(self.masses), volume],
        )

    def choose_nodes(self, presence: Floats) -> Nodes:
        """A regular grid where the arms have density, thinned if it is too large.

        Thinning keeps a node with a chance in proportion to the root density, as the error is,
        and gives it the volume of those that it stands for.
        """
        resolution = RESOLUTION[self.dim]
        every = (slice(None, None, self.stride),) * self.dim
        level = presence[every]
        volume = self.inside()[every] * self.stride**self.dim
        floor = _NO_DENSITY * level.max()
        present = level > floor
        if self.dim == 1:
            present = present | np.roll(present, 1) | np.roll(present, -1)
        present &= volume > 0

        chance = _thinning_chances(
            np.sqrt(np.maximum(level[present], floor)), resolution.most_nodes
        )
        kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0  # a systematic sample
        position = np.argwhere(present)[kept] * float(self.stride)
        return self.nodes_at(position, (volume[present] / chance)[kept])


def _thinning_chances(size: Floats, most: int) -> Floats:
    """Chances of at most 1, otherwise in proportion to `size`, that add up to `most`."""
    chance = np.ones(len(size))
    if len(size) > most:
        scale = most / size.sum()
        for _ in range(30):
            chance = np.minimum(scale * size, 1)
            scale *= most / chance.sum()
    return chance


def make_grid(space: Space, fits: Sequence[Fitted], steps: float | None = None) -> Grid | None:
    """A lattice with `steps` to a bandwidth, or None for a discrete outcome."""
    if not space.dim:
        return None
    resolution = RESOLUTION[space.dim]
    extremes = _extremes(space, fits)
    margin = (space.kernel.reach(space.dim) + 1) * space.bandwidth.max(axis=0)
    low, high = extremes.min(axis=0) - margin, extremes.max(axis=0) + margin
    if space.whole:
        return _whole_numbers(space, np.floor(low), high)

    narrowest = space.bandwidth.min(axis=0)
    volume = float(np.prod((high - low) / narrowest))  # in bandwidths
    _limits.check(
        volume * resolution.fewest_steps**space.dim,
        _limits.LATTICE_NODES,
        "Lattice nodes needed to resolve the bandwidth over the outcome's range",
        "Use a larger bandwidth, or transform a long-tailed outcome, as in log(y).",
    )
    affordable = (_limits.LATTICE_NODES / volume) ** (1 / space.dim)
    step = narrowest / min(steps or resolution.steps, affordable)
    if space.dim > 1:
        return Grid(Lattice.covering(low, high, step), masses=0)
    return _bounded_line(space, low, high, step, margin[0])


def _extremes(space: Space, fits: Sequence[Fitted]) -> Floats:
    """Points that span the smoothed outcomes, and every location plus every residual."""
    points = []
    for fit in (split for each in fits for split in (each, *each.other_splits)):
        values = fit.outcomes.values
        smoothed = values[fit.outcomes.smooth] if len(space.atoms) else values
        if len(smoothed):
            points += [smoothed.min(axis=0), smoothed.max(axis=0)]
        for model in (arm.conditional for arm in fit.arms):
            if model.residual_share is not None:
                location = model.locations()
                residual = (values - location)[model.residual_share > 0]
                points.append(location.min(axis=0) + residual.min(axis=0))
                points.append(location.max(axis=0) + residual.max(axis=0))
    if not points:  # a site may hold nothing but point masses
        ends = space.shorten(np.array(space.bounds)[:, None])
        points = [np.nan_to_num(ends[np.abs(ends).argmin()], neginf=0, posinf=0)]
    return np.array(points)


def _whole_numbers(space: Space, low: Floats, high: Floats) -> Grid:
    least, greatest = np.rint(space.shorten(np.array(space.bounds)[:, None])[:, 0])
    # A site's own values may not reach the bounds.
    low, high = np.minimum(low, least - 1), np.maximum(high, greatest + 1)
    laps = (high[0] - low[0]) / (greatest - least + 1)
    _limits.check(laps, 200, "Kernel widths per range", "Narrow the bandwidth.")
    return Grid(
        lattice=Lattice.covering(low, high, step=np.ones(1)),
        masses=len(space.atoms),
        low=int(least - low[0]),
        high=int(greatest - low[0]),
        whole=True,
    )


def _bounded_line(space: Space, low: Floats, high: Floats, step: Floats, margin: float) -> Grid:
    """A lattice in one dimension, shifted and stretched so that any bound falls on a node."""
    lower, upper = space.shorten(np.array(space.bounds, dtype=float)[:, None])[:, 0].tolist()
    has_lower, has_upper = lower > low[0], upper < high[0]
    stride = RESOLUTION[1].stride
    if has_lower and has_upper:
        span = upper - lower
        step = span / (stride * np.ceil(span / (stride * step)))
        _limits.check(margin / span, 20, "Kernel widths per range", "Narrow the bandwidth.")
    if has_lower or has_upper:
        anchor = lower if has_lower else upper
        low = anchor - stride * step * np.ceil((anchor - low) / (stride * step))

    def index_of(bound: float, is_reached: bool) -> int | None:
        if not is_reached:
            return None
        return int(np.rint((bound - low[0]) / step[0]))

    return Grid(
        lattice=Lattice.covering(low, high, step),
        masses=len(space.atoms),
        low=index_of(lower, has_lower),
        high=index_of(upper, has_upper),
    )
