"""The normal equations of local polynomials, which are summed in a basis that the points share.

With A the map from the shared basis to a point's own, M the moments and T the totals, the local
coefficients are (A M A')⁻¹ A T. The first of them is the estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats, Mask

# Each term but the intercept gets a ridge of _RIDGE times its own sum of squares. A term that is 0
# throughout a window has none, so _RIDGE_FLOOR times the window's weight is added to that sum.
_RIDGE = 1e-10
_RIDGE_FLOOR = 1e-4
# Points are solved together until their matrices hold this many numbers (8 MB).
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True)
class LocalEquations:
    """Each array has a first axis of points. Those that are not `usable` get answers of 0.

    `recentring` is the part of A for the monomials. The linear terms after them stay as they are.
    """

    moments: Floats
    recentring: Floats
    usable: Mask

    def solve(self, totals: Floats) -> tuple[Floats, Floats]:
        """In the shared basis: the intercept's row of (A M A')⁻¹ A, and the coefficients."""
        found = np.empty((*totals.shape, 2))
        for points in self._batches():
            own_totals = self._to_own(points, totals[points, :, None])
            intercept = np.zeros(own_totals.shape)
            intercept[:, 0] = 1
            found[points] = self._solved(points, np.concatenate([intercept, own_totals], axis=2))
        return found[:, :, 0].copy(), found[:, :, 1].copy()

    def inverse(self) -> Floats:
        """A' (A M A')⁻¹ A."""
        inverse, identity = np.empty(self.moments.shape), np.eye(self.moments.shape[1])
        for points in self._batches():
            identities = np.broadcast_to(identity, self.moments[points].shape)
            found = self._solved(points, self._to_own(points, identities))
            # With collinear terms its rounding errors are large, and cancel only over both halves.
            inverse[points] = (found + found.transpose(0, 2, 1)) / 2
        return inverse

    def _batches(self) -> Iterator[slice]:
        step = max(_NUMBERS_AT_ONCE // self.moments.shape[1] ** 2, 1)
        return (slice(start, start + step) for start in range(0, len(self.moments), step))

    def _to_own(self, points: slice, values: Floats) -> Floats:
        """A times the values."""
        return _times_first_rows(self.recentring[points], values)

    def _solved(self, points: slice, right_side: Floats) -> Floats:
        """A' (A M A')⁻¹ times the right side."""
        normal = self._to_own(points, self._to_own(points, self.moments[points]).transpose(0, 2, 1))
        identity, usable = np.eye(normal.shape[1]), self.usable[points]
        normal[~usable] = identity  # any solvable system will do

        # Scale the equations to a unit diagonal, so that no term is lost in rounding.
        diagonal = np.abs(np.einsum("gjj->gj", normal))
        ridge = _ridge(diagonal)
        scale = 1 / np.sqrt(diagonal + ridge)[:, :, None]
        normal = (normal + ridge[:, None] * identity) * scale * scale.transpose(0, 2, 1)
        right_side = np.where(usable[:, None, None], right_side * scale, 0)
        solved = np.linalg.solve(normal, right_side) * scale
        return _times_first_rows(self.recentring[points].transpose(0, 2, 1), solved)


def _times_first_rows(matrices: Floats, values: Floats) -> Floats:
    """Each matrix times as many rows of its values as it takes, above their other rows."""
    taken = matrices.shape[2]
    return np.concatenate([matrices @ values[:, :taken], values[:, taken:]], axis=1)


def _ridge(diagonal: Floats) -> Floats:
    """Each term's ridge at each point, from the diagonals of the normal equations."""
    ridge = _RIDGE * (diagonal + _RIDGE_FLOOR * diagonal[:, :1])
    # The intercept is never shrunk, so a term that is constant in a window drops out.
    ridge[:, 0] = 0
    return ridge
