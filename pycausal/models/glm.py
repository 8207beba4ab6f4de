"""Linear, logit, probit and multinomial models, with the derivatives that the sandwich needs.

`share` is each row's weight in the fit, and is 0 for the rows that it leaves out. Where a design
is singular on the fitted rows, the solution is the shortest one in whitened coordinates, which
does not depend on the order or coding of the terms.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pycausal._errors import ConvergenceError
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.inference.first_stage import Stage
from pycausal.inference.influence import Dense, Product
from pycausal.models.newton import gram, maximise, pseudo_inverse

_WARM_START_ROWS = 20_000


def fit_linear(design: Floats, response: Floats, share: Floats) -> tuple[Floats, Floats]:
    """Return the least-squares coefficients and the inverse of the weighted Gram matrix."""
    inverse = pseudo_inverse(gram(design, share))
    # Centred, so that the shortest solution does not depend on the response's origin.
    mean = share @ response / share.sum()
    coefficients = inverse @ (design.T @ ((response - mean).T * share).T)
    coefficients[0] += mean
    return coefficients, inverse


def linear_stage(design: Floats, weighted_residual: Floats, inverse: Floats) -> Stage:
    return (Dense(Product(weighted_residual, design), inverse),)


def class_probabilities(design: Floats, coefficients: Floats, probit: bool = False) -> Floats:
    """An n-by-classes matrix. The first class has no coefficients."""
    index = coefficients @ design.T
    values = np.empty((len(coefficients) + 1, len(design)))
    if probit:
        values[0], values[1] = special.ndtr(-index[0]), special.ndtr(index[0])
        return values.T
    top = index.max(axis=0, initial=0)
    values[0], values[1:] = -top, index - top
    np.exp(values, out=values)
    values /= values.sum(axis=0)
    return values.T


@dataclass(frozen=True)
class ClassModel:
    coefficients: Floats
    inverse: Floats
    probit: bool

    def predict(self, design: Floats) -> Floats:
        return class_probabilities(design, self.coefficients, self.probit)

    def stage(self, design: Floats, codes: Ints, share: Floats, fitted: Floats) -> Stage:
        if self.probit:
            residual = _probit_score(design @ self.coefficients[0], codes)[None]
        else:
            residual = (codes == np.arange(1, fitted.shape[1])[:, None]) - fitted.T[1:]
        return (Dense(Product((residual * share).T, design), self.inverse),)

    def slope(self, design: Floats, fitted: Floats, direction: Floats) -> Product:
        """The derivative of each row's sum of direction * probabilities."""
        if self.probit:
            height = np.exp(-((design @ self.coefficients[0]) ** 2) / 2) / np.sqrt(2 * np.pi)
            return Product(height * (direction[..., 1] - direction[..., 0]), design)
        terms = (fitted * direction).T
        return Product((terms[1:] - fitted.T[1:] * terms.sum(axis=0)).T, design)


def fit_classes(
    design: Floats, codes: Ints, classes: int, share: Floats, probit: bool = False
) -> ClassModel:
    """Maximum likelihood. Separated rows end with probabilities near 1e-11, not with an error."""
    total = share.sum()
    likelihood = _probit if probit else _logit if classes == 2 else _multinomial
    start = np.zeros((classes - 1) * design.shape[1])
    if len(design) > 4 * _WARM_START_ROWS:
        few = slice(None, None, len(design) // _WARM_START_ROWS)
        part = share[few] / max(share[few].sum(), 1e-300)
        rough = maximise(
            partial(likelihood, np.asfortranarray(design[few]), codes[few], part), start
        )
        start = rough.point if rough.steps < 10 else start
    solution = maximise(partial(likelihood, design, codes, share / total), start)
    if not solution.converged:
        raise ConvergenceError(
            f"A {'probit' if probit else 'logistic'} model did not converge in {solution.steps} "
            "steps. Look for extreme covariate values, or use fewer terms."
        )
    return ClassModel(solution.point.reshape(classes - 1, -1), solution.inverse / total, probit)


def _logit(
    design: Floats, codes: Ints, share: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    value, gradient, curvature = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for rows in row_blocks(len(design), 2 * len(beta)):
        x, sign = design[rows], 2.0 * codes[rows] - 1
        margin = sign * (x @ beta)
        odds = np.exp(-np.maximum(margin, -700))
        own = 1 / (1 + odds)
        miss = share[rows] * odds * own
        value += share[rows] @ np.log(own)
        gradient += (sign * miss) @ x
        curvature += (x.T * (miss * own)) @ x
    return value, gradient, curvature


def _probit_score(index: Floats, codes: Ints) -> Floats:
    sign = 2.0 * codes - 1
    return np.asarray(sign * np.sqrt(2 / np.pi) / special.erfcx(-sign * index / np.sqrt(2)))


def _probit(
    design: Floats, codes: Ints, share: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    index = design @ beta
    score = _probit_score(index, codes)
    value = share @ special.log_ndtr((2.0 * codes - 1) * index)
    return value, (share * score) @ design, gram(design, share * score * (score + index))


def _multinomial(
    design: Floats, codes: Ints, share: Floats, beta: Floats
) -> tuple[float, Floats, Floats]:
    size = design.shape[1]
    coefficients = beta.reshape(-1, size)
    others = np.arange(1, len(coefficients) + 1)
    value, gradient, curvature = 0.0, np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
    for rows in row_blocks(len(design), len(beta)):
        x, part = design[rows], share[rows]
        fitted = class_probabilities(x, coefficients).T
        value += part @ np.log(np.maximum(fitted[codes[rows], np.arange(len(x))], 1e-300))
        gradient += ((((codes[rows] == others[:, None]) - fitted[1:]) * part) @ x).ravel()
        spread = (fitted[1:, None, :] * x.T).reshape(len(beta), -1)
        weighted = spread * part
        curvature -= weighted @ spread.T
        for start, block in zip(
            range(0, len(beta), size), np.split(weighted @ x, len(others)), strict=True
        ):
            curvature[start : start + size, start : start + size] += block
    return value, gradient, curvature
