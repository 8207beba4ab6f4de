"""An outcome's axis, with its long empty stretches shortened.

Sliding well-separated groups of values together changes no distance. It keeps the lattice small,
and a location model sane, when there are far outliers.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats

WIDEST_FACTOR = 3.0  # the most that the bandwidth is ever multiplied by
# By dimension: the range, in bandwidths, from which shortening is worth a sort.
_LONG_RANGE = {1: 500, 2: 100, 3: 50}


@dataclass(frozen=True)
class Axis:
    cuts: Floats  # the middle of each shortened stretch, after shortening
    shifts: Floats  # what is taken off each piece between cuts

    @classmethod
    def of(cls, values: Floats, bandwidth: float, reach: float, dim: int) -> "Axis":
        """Shorten each gap to what keeps kernels of this `reach` on its two sides apart."""
        if np.ptp(values) < _LONG_RANGE[dim] * bandwidth:
            return cls(cuts=np.empty(0), shifts=np.zeros(1))
        ordered = np.sort(values)
        longest = 2 * reach
        gaps = np.flatnonzero(np.diff(ordered) > longest)
        shifts = np.r_[0, np.cumsum(np.diff(ordered)[gaps] - longest)]
        return cls(cuts=ordered[gaps] - shifts[:-1] + longest / 2, shifts=shifts)

    def on_whole_numbers(self) -> "Axis":
        """The same, with a whole number taken off each piece."""
        shifts = np.rint(self.shifts)
        return Axis(cuts=self.cuts + self.shifts[:-1] - shifts[:-1], shifts=shifts)

    def shorten(self, values: Floats) -> Floats:
        if not len(self.cuts):
            return values
        middles = self.cuts + (self.shifts[:-1] + self.shifts[1:]) / 2
        piece = np.searchsorted(middles, values)
        ends = np.r_[-np.inf, self.cuts, np.inf]
        return np.clip(values - self.shifts[piece], ends[piece], ends[piece + 1])

    def restore(self, values: Floats) -> Floats:
        return values + self.shifts[np.searchsorted(self.cuts, values)]

    def gap_ends(self) -> Floats:
        """Where the middle of each shortened stretch lies, seen from either side of it."""
        return np.r_[self.cuts + self.shifts[:-1], self.cuts + self.shifts[1:]]
