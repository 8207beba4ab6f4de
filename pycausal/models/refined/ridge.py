"""Linear and logistic regression with ridge penalties that are estimated from the data.

Each group of columns has a normal prior on its coefficients. Its variance maximises the marginal
likelihood, by the fixed point of MacKay, "Bayesian interpolation": the penalty is the group's
effective degrees of freedom over its squared coefficients. With much data it fades away.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg

from pycausal._types import Floats, Ints
from pycausal.inference.matrices import gram
from pycausal.models import glm
from pycausal.models.newton import Evaluation, Objective, maximise

FREE = -1  # the group of the columns that have no penalty

# A penalty counts in rows. On log odds it is at least that of a prior with a standard deviation of
# about 3, so that separated rows stay finite. On a number it only keeps the equations solvable.
_LEAST_ON_LOG_ODDS = 0.2
_LEAST_ON_A_NUMBER = 1e-6
_MOST = 1e9
_UPDATES = 12
# The log likelihood is made quadratic about the present fit this many times, to update penalties.
_ROUNDS = 2
_TOLERANCE = 1e-2  # in log likelihood, where 1/2 is one standard error


@dataclass(frozen=True)
class _Penalty:
    """Σ over columns j of strength[j] β_j' M β_j, where β_j has an entry for each equation.

    For classes, M takes off the mean over all of them, so that none is special.
    """

    group: Ints
    centring: Floats
    strength: Floats
    least: float

    @classmethod
    def of(cls, group: Ints, classes: int) -> "_Penalty":
        strength = (group != FREE).astype(float)
        if not classes:
            return cls(group, np.eye(1), strength, _LEAST_ON_A_NUMBER)
        return cls(group, np.eye(classes - 1) - 1 / classes, strength, _LEAST_ON_LOG_ODDS)

    @property
    def matrix(self) -> Floats:
        return np.kron(self.centring, np.diag(self.strength))

    def effective_df(self, inverse: Floats) -> Floats:
        """Of each column, from the inverse of the penalised curvature."""
        equations, columns = len(self.centring), len(self.group)
        blocks = inverse.reshape(equations, columns, equations, columns)
        return equations - self.strength * np.einsum("kl,kjlj->j", self.centring, blocks)

    def updated(self, coefficients: Floats, df: Floats, variance: float) -> "_Penalty":
        by_equation = coefficients.reshape(len(self.centring), -1)
        size = np.einsum("kj,kl,lj->j", by_equation, self.centring, by_equation)
        place = self.group - FREE
        by_group = variance * np.bincount(place, df) / np.maximum(np.bincount(place, size), 1e-100)
        strength = np.clip(by_group, self.least, _MOST)[place] * (self.group != FREE)
        return _Penalty(self.group, self.centring, strength, self.least)


def fit_ridge(
    design: Floats,
    group: Ints,
    response: Floats,
    weight: Floats,
    classes: int = 0,
    start: Floats | None = None,
) -> Floats:
    """Coefficients, with a row for each class but the first, or one row for a number.

    `response` holds codes if there are `classes`, and else has a mean near 0.
    """
    weight = weight * weight.sum() / (weight @ weight)  # they add up to Kish's effective size
    penalty = _Penalty.of(group, classes)
    if not classes:
        return _least_squares(design, response, weight, penalty)[None]

    likelihood = partial(glm.likelihood_of(classes, probit=False), design, response, weight)
    point = np.zeros((classes - 1) * design.shape[1])
    if start is not None:
        point = start.ravel()
    for _ in range(_ROUNDS):
        _, gradient, curvature = likelihood(point)
        totals = curvature @ point + gradient
        for _ in range(_UPDATES):
            inverse = _inverse(curvature + penalty.matrix)
            penalty = penalty.updated(inverse @ totals, penalty.effective_df(inverse), variance=1)
        point = maximise(partial(_penalised, likelihood, penalty.matrix), point, _TOLERANCE).point
    return point.reshape(classes - 1, -1)


def _least_squares(design: Floats, response: Floats, weight: Floats, penalty: _Penalty) -> Floats:
    curvature, totals = gram(design, weight), (weight * response) @ design
    squares = weight @ response**2
    for _ in range(_UPDATES):
        inverse = _inverse(curvature + penalty.matrix)
        coefficients, df = inverse @ totals, penalty.effective_df(inverse)
        left = squares - coefficients @ (2 * totals - curvature @ coefficients)
        variance = max(left, 0) / max(weight.sum() - df.sum(), 1)
        penalty = penalty.updated(coefficients, df, variance)
    return _inverse(curvature + penalty.matrix) @ totals


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix, with a trace of ridge for any free column of zeros."""
    steadied = matrix + _LEAST_ON_A_NUMBER * np.eye(len(matrix))
    root = linalg.lapack.dtrtri(np.linalg.cholesky(steadied), lower=True)[0]
    return np.asarray(root.T @ root)


def _penalised(likelihood: Objective, penalty: Floats, point: Floats) -> Evaluation:
    value, gradient, curvature = likelihood(point)
    pull = penalty @ point
    return Evaluation(value - point @ pull / 2, gradient - pull, curvature + penalty)
