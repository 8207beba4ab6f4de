"""The scales on which an outcome can be smoothed, other than its own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, TypeAlias

import numpy as np
from scipy import special

from pycausal._errors import DataError, some
from pycausal._types import Floats
from pycausal.smoothing.descriptive import mid_ranks, silverman

if TYPE_CHECKING:
    from scipy.interpolate import PchipInterpolator

_POINTS_BETWEEN_KNOTS = 12


@dataclass(frozen=True)
class Log:
    name: ClassVar[str] = "log"

    @classmethod
    def of(cls, values: Floats, outcome: str) -> "Log":
        if values.min() < 0:
            raise DataError(
                f'transform="log" cannot take {outcome} = {some(np.unique(values[values < 0]))}. '
                'Use transform="rank", which takes any numbers.'
            )
        if values.min() == 0:
            raise DataError(f'transform="log" needs {outcome} = 0 as a point mass. Pass atoms=0.')
        return cls()

    def apply(self, values: Floats) -> Floats:
        """Values that are not positive go to minus infinity."""
        return np.log(values, out=np.full(values.shape, -np.inf), where=values > 0)

    def undo(self, values: Floats) -> Floats:
        return np.exp(values)

    def for_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """The points on this scale, and the factor that turns a density there into their units."""
        is_positive = points > 0
        return self.apply(points), is_positive / np.where(is_positive, points, 1)


@dataclass(frozen=True)
class Ranks:
    """The distinct `values` in order, and their `ranks` from 0 to 1 in all the arms together."""

    name: ClassVar[str] = "rank"
    values: Floats
    ranks: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> "Ranks":
        distinct, position = np.unique(values, return_inverse=True)
        return cls(distinct, mid_ranks(distinct, np.bincount(position, weight)))

    def apply(self, values: Floats) -> Floats:
        return np.interp(values, self.values, self.ranks)

    def undo(self, values: Floats) -> Floats:
        return np.interp(values, self.ranks, self.values)

    def for_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """As for the log. The ranks' own slope is all spikes, so a smooth curve stands for them."""
        curve, inside = self._curve(), np.clip(points, self.values[0], self.values[-1])
        return curve(inside), np.maximum(curve(inside, nu=1), 0) * (inside == points)

    def points(self) -> Floats:
        """Enough values to draw a density by, close together where the rows are."""
        knots = self.values[self._knots()]
        between = np.linspace(knots[:-1], knots[1:], _POINTS_BETWEEN_KNOTS, endpoint=False)
        return np.r_[between.T.ravel(), knots[-1]]

    def _curve(self) -> "PchipInterpolator":
        from scipy.interpolate import PchipInterpolator

        knots = self._knots()
        return PchipInterpolator(self.values[knots], self.ranks[knots])

    def _knots(self) -> Floats:
        """Positions evenly spaced in normal scores, two of Silverman's bandwidths apart."""
        first, last = special.ndtri(self.ranks[[0, -1]])
        count = int((last - first) / (2 * silverman(1.0, len(self.values)))) + 2
        inner = special.ndtr(np.linspace(first, last, count)[1:-1])
        return np.unique(np.r_[0, np.searchsorted(self.ranks, inner), len(self.ranks) - 1])


Transform: TypeAlias = Log | Ranks
