"""The lattice that densities live on, and the nodes at which their errors are worked out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pycausal import _limits
from pycausal._ext import binning
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.influence import LARGEST_TABLE, TABULATE_FROM_ROWS, Block, Lookup
from pycausal.smoothing.lattice import Lattice
from pycausal.targets.l1.model import Fitted
from pycausal.targets.l1.space import Space

# By dimension: lattice steps per bandwidth (wanted, fewest), steps between nodes, and nodes.
_STEPS = {1: (16, 4), 2: (6, 1.5), 3: (3, 1.5)}
_STRIDE = {1: 4, 2: 3, 3: 2}
_MOST_NODES = {1: 384, 2: 640, 3: 768}


@dataclass(frozen=True)
class Nodes:
    """Places to read a distribution: the point masses, then `points`.

    A value there is the sum over `parts` of weight * (the lattice's value at an index), which
    interpolates, and reflects at the bounds. `volume` turns values into integrals.
    """

    masses: int
    points: Floats
    parts: Sequence[tuple[Ints, Floats]]
    volume: Floats

    def __len__(self) -> int:
        return len(self.volume)

    def read(self, values: Floats | None, masses: Floats | float = 0.0) -> Floats:
        total = np.zeros(len(self))
        for index, weight in self.parts if values is not None else ():
            total += weight * np.asarray(values)[tuple(index.T)]
        total[: self.masses] = masses
        return total

    @classmethod
    def of_masses(cls, count: int) -> "Nodes":
        return cls(count, np.empty((0, 0)), (), np.ones(count))


@dataclass(frozen=True)
class Shifted:
    """Row i is coefficient[i] * (a lattice function moved by shift[i]), read at the nodes."""

    values: Floats
    shift: Ints
    coefficient: Floats
    nodes: Nodes

    def take(self, rows: Rows) -> Floats:
        shape, flat = np.array(self.values.shape, dtype=np.intp), self.values.ravel()
        moved = (flat, shape, self.shift[rows], self.coefficient[rows])
        parts = [binning.shifted_values(*moved, *part) for part in self.nodes.parts]
        return np.asarray(sum(parts[1:], parts[0]))


@dataclass(frozen=True)
class Placed:
    """Rows at their nearest lattice nodes, or in coarser `bins` when there are many."""

    shift: Ints
    bins: Ints | None = None

    def block(self, values: Floats, coefficient: Floats, nodes: Nodes) -> Block:
        if self.bins is None:
            return Shifted(values, self.shift, coefficient, nodes)
        table = Shifted(values, self.shift, np.ones(len(self.shift)), nodes).take(slice(None))
        return Lookup(self.bins, coefficient, table)


@dataclass(frozen=True)
class Grid:
    """A lattice, and the nodes (if any) at which it is folded back on a bound."""

    lattice: Lattice
    masses: int
    low: int | None = None
    high: int | None = None

    @property
    def dim(self) -> int:
        return len(self.lattice.shape)

    def place(self, position: Floats) -> Placed:
        if self.dim == 1 and len(position) >= TABULATE_FROM_ROWS:
            ends = np.array([position.min(), position.max()])
            # A quarter of a bandwidth, or half of one where that saves large tables.
            width = _STRIDE[1] * (1 if np.ptp(ends) < 400 * _STRIDE[1] else 2)
            first, last = np.rint(ends / width).astype(np.intp)
            if last - first < min(len(position), LARGEST_TABLE):
                bins = np.rint(position[:, 0] / width).astype(np.intp) - first
                return Placed(np.arange(first, last + 1)[:, None] * width, bins)
        return Placed(np.rint(position).astype(np.intp, order="C"))

    def inside(self) -> Floats:
        """Each node's volume: half a cell on a bound, and none beyond it."""
        volume = np.full(self.lattice.shape, self.lattice.cell)
        if self.low is not None:
            volume[: self.low], volume[self.low] = 0, volume[self.low] / 2
        if self.high is not None:
            volume[self.high + 1 :], volume[self.high] = 0, volume[self.high] / 2
        return volume

    def fold(self, values: Floats) -> Floats:
        """Reflect what lies past a bound back inside."""
        if self.low is None and self.high is None:
            return values
        index = np.arange(len(values))[:, None]
        folded = sum(weight * values[image[:, 0]] for image, weight in self._images(index))
        return np.asarray(folded * (self.inside() > 0))

    def _images(self, index: Ints) -> list[tuple[Ints, Floats]]:
        size = self.lattice.shape[0]
        images = [index] + [2 * end - index for end in (self.low, self.high) if end is not None]
        if self.low is not None and self.high is not None:
            period = 2 * (self.high - self.low)
            laps = range(-(size // period) - 1, size // period + 2)
            images = [image + lap * period for image in images[:2] for lap in laps]
        found: list[tuple[Ints, Any]] = [
            (image, ((image >= 0) & (image < self.lattice.sizes)).all(axis=1)) for image in images
        ]
        return [
            (image * on[:, None], on * 1.0) for image, on in found if on.any() or image is index
        ]

    def nodes_at(self, position: Floats, volume: Floats | None = None) -> Nodes:
        """Nodes anywhere, in lattice units."""
        position = np.where(
            np.abs(position - np.rint(position)) < 1e-9, np.rint(position), position
        )
        clipped = np.clip(position, -2, self.lattice.sizes + 1)
        below = np.floor(clipped).astype(np.intp)
        allowed = (position[:, 0] >= (self.low or 0)) & (position[:, 0] <= (self.high or np.inf))
        parts: list[tuple[Ints, Floats]] = []
        for corner in np.ndindex(*[2] * self.dim):
            share = np.where(corner, clipped - below, 1 - (clipped - below)).prod(axis=1) * allowed
            for index, weight in self._images(below + corner) if share.any() or not parts else ():
                padded = np.vstack([np.zeros((self.masses, self.dim), np.intp), index])
                parts.append((padded, np.r_[np.zeros(self.masses), share * weight]))
        volume = np.zeros(len(position)) if volume is None else volume
        points = self.lattice.origin + position * self.lattice.step
        return Nodes(self.masses, points, parts, np.r_[np.ones(self.masses), volume])

    def choose_nodes(self, presence: Floats) -> Nodes:
        """A regular grid where the arms have density, thinned at random if it is too large.

        Thinning keeps a node with a chance in proportion to the root density, as the error is,
        and gives it the volume of those that it stands for.
        """
        stride = _STRIDE[self.dim]
        every = (slice(None, None, stride),) * self.dim
        level, volume = presence[every], self.inside()[every] * stride**self.dim
        present = level > 1e-9 * level.max()
        if self.dim == 1:
            present = present | np.roll(present, 1) | np.roll(present, -1)
        present &= volume > 0
        index, chance = np.argwhere(present), np.ones(np.count_nonzero(present))
        if len(index) > _MOST_NODES[self.dim]:
            root = np.sqrt(np.maximum(level[present], 1e-9 * level.max()))
            scale = _MOST_NODES[self.dim] / root.sum()
            for _ in range(30):
                chance = np.minimum(scale * root, 1)
                scale *= _MOST_NODES[self.dim] / chance.sum()
        kept = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
        return self.nodes_at(index[kept] * float(stride), (volume[present] / chance)[kept])


def make_grid(space: Space, fits: Sequence[Fitted], steps: float | None = None) -> Grid:
    """A lattice that holds the outcomes and every location-plus-residual."""
    ends = [fit.values[fit.smooth] if len(space.atoms) else fit.values for fit in fits]
    ends = [extreme(each, axis=0) for each in ends if len(each) for extreme in (np.min, np.max)]
    for fit in fits:
        for arm in (arm for arm in fit.arms if arm.location):
            location = arm.locations()
            residual = (fit.values - location)[np.asarray(arm.residual_share) > 0]
            ends += [f(location, axis=0) + f(residual, axis=0) for f in (np.min, np.max)]
    ends = ends or [np.nan_to_num(np.array(space.bounds[:1]), neginf=space.bounds[1])]
    narrowest, dim = space.bandwidth.min(axis=0), space.dim
    margin = (space.kernel.reach(dim) + 1) * space.bandwidth.max(axis=0)
    low, high = np.min(ends, axis=0) - margin, np.max(ends, axis=0) + margin

    wanted, fewest = _STEPS[dim]
    volume = float(np.prod((high - low) / narrowest))
    _limits.check(
        volume * fewest**dim,
        _limits.LATTICE_NODES,
        "Lattice nodes needed to resolve the bandwidth over the outcome's range",
        "Use a larger bandwidth, or transform a long-tailed outcome, as in log(y).",
    )
    step = narrowest / min(steps or wanted, (_limits.LATTICE_NODES / volume) ** (1 / dim))
    if dim > 1:
        return Grid(Lattice.covering(low, high, step), 0)

    lower, upper = (float(space.axes[0].shorten(np.array([end]))[0]) for end in space.bounds)
    has_lower, has_upper, stride = lower > low[0], upper < high[0], _STRIDE[1]
    if has_lower and has_upper:
        step = (upper - lower) / (stride * np.ceil((upper - lower) / (stride * step)))
        _limits.check(
            margin[0] / (upper - lower), 20, "Kernel widths per range", "Narrow the bandwidth."
        )
    if has_lower or has_upper:
        anchor = lower if has_lower else upper
        low = anchor - stride * step * np.ceil((anchor - low) / (stride * step))
    grid = Grid(Lattice.covering(low, high, step), len(space.atoms))
    first, last = (np.rint((end - low[0]) / step[0]) for end in (lower, upper))
    return replace(
        grid, low=int(first) if has_lower else None, high=int(last) if has_upper else None
    )
