"""Where rows and points lie, and the kernel window between them."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Ints, Rows
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.stretch import Stretch


@dataclass(frozen=True)
class Places:
    """Positions in zero or more continuous coordinates, each in a group."""

    x: Floats
    group: Ints | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Rows) -> "Places":
        if self.group is None:
            return Places(self.x[rows])
        return Places(self.x[rows], self.group[rows])

    def join(self, other: "Places") -> "Places":
        x = np.vstack([self.x, other.x])
        if self.group is None or other.group is None:
            return Places(x)
        return Places(x, np.concatenate([self.group, other.group]))


@dataclass(frozen=True)
class Window:
    """A kernel, and a bandwidth for each coordinate. On the line, the window may `stretch`."""

    kernel: Kernel
    bandwidth: Floats
    stretch: Stretch | None = None

    def axis(self, x: Floats) -> Floats:
        """Positions on the scale of the bandwidth."""
        if self.stretch is None:
            return x
        return self.stretch.apply(x)

    def own_units(self, on_axis: Floats) -> Floats:
        if self.stretch is None:
            return on_axis
        return self.stretch.undo(on_axis)

    def weights(self, rows: Places, points: Places) -> Floats:
        """The kernel between each row and each point, or 0 if they are in different groups."""
        values = self.kernel.product(self.axis(rows.x), self.axis(points.x), self.bandwidth)
        if rows.group is not None:
            values *= rows.group[:, None] == points.group
        return values
