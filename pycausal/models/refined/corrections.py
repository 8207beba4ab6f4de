"""What a regression leaves, and a correction that is fitted to it.

A correction is fitted on all but one of a few inner folds in turn. That gives every row a held-out
value, which decides how far to go, and the mean of the fits serves new rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.inference.matrices import gram
from pycausal.models.newton import pseudo_inverse
from pycausal.models.samples import Split

# A gain is the fall in held-out squared error, over the noise's variance. By Akaike's rule, one
# more parameter has to gain this much.
WORTHWHILE = 2.0


class Covariates(NamedTuple):
    """As ranks between 0 and 1, and as the regression's design: an intercept, then standardised."""

    ranks: Floats
    linear: Floats

    def take(self, rows: Ints) -> "Covariates":
        return Covariates(self.ranks[rows], self.linear[rows])


class Part(Protocol):
    def predict(self, covariates: Covariates) -> Floats: ...


@dataclass(frozen=True)
class Residuals:
    """What is to be fitted, and the inner folds."""

    covariates: Covariates
    values: Floats
    weight: Floats
    splits: Sequence[Split]
    seed: int

    def held_out(self, by_fold: Sequence[Part]) -> Floats:
        values = np.empty(len(self.values))
        for split, part in zip(self.splits, by_fold, strict=True):
            values[split.test] = part.predict(self.covariates.take(split.test))
        return values

    def gain(self, held_out: Floats) -> float:
        """The squared t statistic of the residuals' regression on these values, if positive.

        The regression is fitted again afterwards, so what they share with it gains nothing.
        """
        linear = self.covariates.linear
        own = held_out - linear @ (self._inverse @ ((self.weight * held_out) @ linear))
        product = (self.weight * own) @ self.values
        if product <= 0:
            return 0.0
        noise = np.mean(self.weight * self.values**2)
        return float(product**2 / (self.weight @ own**2) / noise)

    def weight_at(self, rows: Ints) -> Floats | None:
        """None if the weights are equal, for which scikit-learn's trees are faster."""
        if not np.ptp(self.weight):
            return None
        return self.weight[rows]

    @cached_property
    def _inverse(self) -> Floats:
        return pseudo_inverse(gram(self.covariates.linear, self.weight))


@dataclass(frozen=True)
class Correction:
    """`parts` add up to the sum of the inner folds' fits."""

    held_out: Floats
    parts: Sequence[Part]
    folds: int

    def predict(self, covariates: Covariates) -> Floats:
        return np.asarray(sum(part.predict(covariates) for part in self.parts) / self.folds)


# It gives None if it finds nothing worthwhile.
Corrector: TypeAlias = Callable[[Residuals], Correction | None]
