"""The regression that every named learner starts from, and that every learner is judged against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.models import glm
from pycausal.models.refined.ridge import FREE, fit_ridge
from pycausal.models.samples import Training


@dataclass(frozen=True)
class Regressed:
    """A linear or logistic regression on the standardised `columns`.

    A number is fitted as (y - origin) / unit.
    """

    columns: Ints
    centre: Floats
    scale: Floats
    classes: int
    origin: float
    unit: float
    coefficients: Floats

    @property
    def group(self) -> Ints:
        """The slopes share one penalty."""
        return np.r_[FREE, np.zeros(len(self.columns), dtype=np.intp)]

    def design(self, x: Floats, added: Sequence[Floats] = ()) -> Floats:
        standardised = (x[:, self.columns] - self.centre) / self.scale
        return np.vstack([np.ones(len(x)), standardised.T, *added]).T

    def response(self, training: Training) -> Floats:
        if self.classes:
            return training.response
        return (training.response[:, 0] - self.origin) / self.unit

    def predict(self, x: Floats, added: Sequence[Floats] = ()) -> Floats:
        """A column for the number, or one for each class's chance."""
        design = self.design(x, added)
        if self.classes:
            return glm.class_probabilities(design, self.coefficients)
        return self.origin + self.unit * design @ self.coefficients.T


def regress(training: Training, columns: Ints | None = None) -> Regressed:
    """On all the columns, or on some. `training` has classes, or one column of numbers."""
    if columns is None:
        columns = np.arange(training.x.shape[1])
    x, weight = training.x[:, columns], training.weight
    low, high = x.min(axis=0), x.max(axis=0)
    # A 0/1 column is scaled as if it were balanced, or a rare level would escape the penalty.
    has_two_values = ((x == low) | (x == high)).all(axis=0)
    scale = np.where(has_two_values, (high - low) / 2, x.std(axis=0))
    origin, unit = 0.0, 1.0
    if not training.classes:
        origin = float(np.average(training.response[:, 0], weights=weight))
        unit = float(training.response[:, 0].std()) or 1.0
    unfitted = Regressed(
        columns=columns,
        centre=weight @ x / weight.sum(),
        scale=np.where(high > low, scale, np.inf),
        classes=training.classes,
        origin=origin,
        unit=unit,
        coefficients=np.empty(0),
    )
    design, response = unfitted.design(training.x), unfitted.response(training)
    coefficients = fit_ridge(design, unfitted.group, response, weight, training.classes)
    return replace(unfitted, coefficients=coefficients)
