"""The forms that a model of an arm's outcome, given the covariates, can take."""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Fact, Floats, Ints, Mask
from pycausal.inference.first_stage import Smoother, Tracked
from pycausal.models.distribution.regression import DistributionRegression
from pycausal.models.facts import OutcomeFit
from pycausal.models.probabilities import Probabilities


@dataclass(frozen=True)
class Outcomes:
    """Each row's point mass or, where it is `smooth`, its `values`."""

    category: Ints
    smooth: Mask
    values: Floats


@dataclass(frozen=True)
class Conditional:
    """One arm's model, in one of these forms.

    - By default, the kernel has a `regression` on the covariates and on curves in a few scores.
    - For "forest" and "kernel", a linear `smoother` averages the kernels of similar rows.
    - A discrete outcome's values have `chances`.
    - For "location", any point masses have `chances`, and any other value is a `location` m(X)
      plus one of the arm's own residuals e_j, drawn with the chances `residual_share`. So μ(x) is
      the mean over j of kernel(y - m(x) - e_j), a case of the paper's Remark 2.
    """

    smoother: Smoother | None = None
    chances: Probabilities | None = None
    location: tuple[Tracked, ...] = ()  # one for each dimension
    residual_share: Floats | None = None
    regression: DistributionRegression | None = None

    def locations(self) -> Floats:
        if len(self.location) == 1:
            return self.location[0].values[:, None]
        return np.array([axis.values for axis in self.location]).T

    def smoothed_part(self, weight: Floats) -> Floats:
        """The weights times each row's chance of a value that is not a point mass."""
        if self.chances is None:
            return weight
        return weight * self.chances.values[:, -1]


@dataclass(frozen=True)
class Conditionals:
    by_arm: list[Conditional]
    fact: Fact
    is_fitted_to_own_rows: bool = False


@dataclass(frozen=True)
class KernelOutcomeFit(Fact):
    """A regression of the kernel-transformed outcome or else, for quantiles, of its indicators."""

    regression: OutcomeFit
    of_indicators: bool = False
