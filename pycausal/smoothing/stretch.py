"""A window that widens along a skewed axis, towards the side where rows are sparse."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats

# An axis is skewed if its central range reaches this many times as far on one side of the median.
_LOPSIDED = 2.0


@dataclass(frozen=True)
class Stretch:
    """The window at x is √(1 + rate (x - median)) times as wide as at the median.

    Without the root, it would hold about as many rows everywhere. The root is the compromise of
    Abramson, "On bandwidth variation in kernel estimates: a square root law". On the dense side the
    window stops narrowing at the factor `least`.
    """

    median: float
    rate: float
    least: float

    @classmethod
    def of(cls, low: float, median: float, high: float) -> "Stretch | None":
        """From the ends of the central range. The log of 1 + rate (x - median) centres it."""
        near, far = sorted([median - low, high - median])
        if near <= 0 or far < _LOPSIDED * near:
            return None
        rate = 1 / (median - low) - 1 / (high - median)
        return cls(median, rate, least=float(np.sqrt(near / far)))

    def apply(self, x: Floats) -> Floats:
        """The axis on which the window has one width. Its slope is 1 at the median."""
        squared = 1 + self.rate * (x - self.median)
        factor = np.sqrt(np.maximum(squared, self.least**2))
        return np.asarray((factor + squared / factor - 2) / self.rate)

    def undo(self, u: Floats) -> Floats:
        reach = 1 + self.rate * u / 2
        factor = np.maximum(reach, self.least)
        return np.asarray(self.median + (factor * (2 * reach - factor) - 1) / self.rate)
