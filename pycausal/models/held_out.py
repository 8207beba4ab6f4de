"""A learner's error on held-out rows, beside that of a regression on the same folds."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import warn
from pycausal._numbers import significant
from pycausal._types import Floats
from pycausal.models.refined.linear import regress
from pycausal.models.samples import Training

# Clearly worse is both beyond chance and large enough to matter. On data that are truly linear,
# a good flexible learner loses a percent or two.
_STANDARD_ERRORS = 3.0
_LARGEST_HARMLESS_RATIO = 1.03


@dataclass(frozen=True)
class HeldOut:
    """Mean squared errors, which for classes are Brier scores, and the error of their gap."""

    learner: float
    regression: float
    std_error: float

    @classmethod
    def of(cls, learner: Floats, regression: Floats, weight: Floats) -> "HeldOut":
        """From each row's squared errors."""
        share, gap = weight / weight.sum(), learner - regression
        std_error = np.linalg.norm(share * (gap - share @ gap))
        return cls(float(share @ learner), float(share @ regression), float(std_error))

    def warn_if_worse(self, what: str) -> None:
        beyond_chance = self.learner - self.regression > _STANDARD_ERRORS * self.std_error
        if beyond_chance and self.learner > _LARGEST_HARMLESS_RATIO * self.regression:
            warn(
                f"{what} predicts held-out rows worse than a regression does: its mean squared "
                f"error is {significant(self.learner)}, against {significant(self.regression)}. "
                'That can bias the estimate. Tune it, or use "glm" or "stack".'
            )


def squared_errors(predicted: Floats, rows: Training) -> Floats:
    observed = rows.columns()
    return np.square(predicted[:, -observed.shape[1] :] - observed).sum(axis=1)


def regression_errors(training: Training, test: Training) -> Floats:
    if training.classes:
        return squared_errors(regress(training).predict(test.x), test)
    fits = [regress(replace(training, response=y[:, None])) for y in training.response.T]
    return squared_errors(np.hstack([fit.predict(test.x) for fit in fits]), test)
