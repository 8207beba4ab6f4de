"""Linear, logit, probit and multinomial models, with the derivatives that the sandwich needs.

`share` is each row's weight in the fit, and is 0 for the rows that it leaves out. Where a design
is singular on the fitted rows, the solution is the shortest one in whitened coordinates, which
does not depend on the order or coding of the terms.

Work on probabilities is done classes-by-n, so that each class's values are contiguous. Callers see
the transpose, which costs no copy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pycausal._errors import ConvergenceError
from pycausal._ext import elementary
from pycausal._runtime import row_blocks
from pycausal._types import LARGEST_EXPONENT, Floats, Ints
from pycausal.inference.first_stage import Stage
from pycausal.inference.influence import Product
from pycausal.inference.matrices import Matrix, blocks, gram, subset
from pycausal.inference.rowwise import compact_block
from pycausal.models.newton import Evaluation, maximise, pseudo_inverse

# A large sample starts from the fit to about this many of its rows, to save passes over them all.
_WARM_START_ROWS = 20_000
_LARGEST_COLD_START = 4 * _WARM_START_ROWS
# A subsample that takes this many steps may be separated, and its fit is not used as a start.
_SLOW_STEPS = 10
_TINY = 1e-300  # stands in for 0 under a logarithm or a division

# A log likelihood, as a function of the design, the codes, the shares and the coefficients.
_Likelihood = Callable[[Matrix, Ints, Floats, Floats], Evaluation]


def fit_linear(
    design: Matrix, response: Floats, share: Floats, moments: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the least-squares coefficients (X'WX)⁻¹ X'Wy, and (X'WX)⁻¹.

    The design's first column is the intercept. `response` is a vector, or has a column for each
    regression. `moments` is X'WX, if the caller has it.
    """
    # Centred, so that the shortest solution does not depend on the response's origin.
    mean = share @ response / share.sum()
    summed, totals = np.zeros(()), np.zeros(())
    for rows, x in blocks(design):
        if moments is None:
            summed = summed + gram(x, share[rows])
        totals = totals + ((response[rows] - mean).T * share[rows]) @ x
    inverse = pseudo_inverse(summed if moments is None else moments)
    coefficients = inverse @ np.transpose(totals)
    coefficients[0] += mean
    return coefficients, inverse


def linear_stage(design: Matrix, weighted_residual: Floats, inverse: Floats) -> Stage:
    """Each row's influence on least-squares coefficients: (X'WX)⁻¹ x_i w_i e_i."""
    return (compact_block(weighted_residual, design, inverse),)


def class_probabilities(design: Matrix, coefficients: Floats, probit: bool = False) -> Floats:
    """An n-by-classes matrix. The first class has no coefficients."""
    values = np.empty((1 + len(coefficients), len(design)))
    for rows, x in blocks(design):
        index = (x @ coefficients.T).T
        if probit:
            values[:, rows] = _probit_probabilities(index[0])
        else:
            values[:, rows] = _logit_probabilities(index)
    return values.T


def _probit_probabilities(index: Floats) -> Floats:
    """Φ(-η) and Φ(η). The first is not taken as 1 - Φ(η), which would lose the tail's digits."""
    values = np.empty((2, len(index)))
    values[0] = special.ndtr(-index)
    values[1] = special.ndtr(index)
    return values


def _logit_probabilities(index: Floats) -> Floats:
    """exp(η_k) / Σ_j exp(η_j), with η_0 = 0."""
    others, n = index.shape
    if others == 1:
        odds = elementary.exp(np.clip(index[0], -LARGEST_EXPONENT, LARGEST_EXPONENT))
        first = 1 / (1 + odds)
        return np.array([first, odds * first])
    values = np.empty((1 + others, n))
    largest = index.max(axis=0, initial=0)  # taken off, so that exp cannot overflow
    values[0] = -largest
    values[1:] = index - largest
    np.exp(values, out=values)
    values /= values.sum(axis=0)
    return values


@dataclass(frozen=True)
class ClassModel:
    """A fitted logit, multinomial logit or probit model."""

    coefficients: Floats  # a row for each class but the first
    inverse: Floats  # of the information matrix
    probit: bool

    def predict(self, design: Matrix) -> Floats:
        return class_probabilities(design, self.coefficients, self.probit)

    def stage(self, design: Matrix, codes: Ints, share: Floats, fitted: Floats) -> Stage:
        """Each row's influence on the coefficients: the inverse information times its score."""
        if self.probit:
            residual = _probit_residual(design @ self.coefficients[0], codes)[None]
            residual *= share
        else:
            residual = np.empty((fitted.shape[1] - 1, len(codes)))
            for rows in row_blocks(len(codes), 2 * fitted.shape[1]):
                residual[:, rows] = _logit_residuals(fitted[rows].T, codes[rows]) * share[rows]
        return (compact_block(residual.T, design, self.inverse),)

    def slope(self, design: Matrix, fitted: Floats, direction: Floats) -> Product:
        """The derivative in the coefficients of each row's Σ_k d_k p_k, where d is `direction`.

        For a probit it is φ(η) (d_1 - d_0) x. For class k of a logit it is
        p_k (d_k - Σ_j d_j p_j) x.
        """
        if self.probit:
            density = _normal_density(design @ self.coefficients[0])
            return Product(density * (direction[..., 1] - direction[..., 0]), design)
        by_index = np.empty((fitted.shape[1] - 1, len(fitted)))
        for rows in row_blocks(*fitted.shape):
            terms = (fitted[rows] * direction[rows]).T
            by_index[:, rows] = terms[1:] - fitted[rows].T[1:] * terms.sum(axis=0)
        return Product(by_index.T, design)


def fit_classes(
    design: Matrix, codes: Ints, classes: int, share: Floats, probit: bool = False
) -> ClassModel:
    """Maximum likelihood. Separated rows end with probabilities near 1e-11, not with an error."""
    likelihood = likelihood_of(classes, probit)
    start = np.zeros((classes - 1) * design.shape[1])
    if len(design) > _LARGEST_COLD_START:
        start = _warm_start(likelihood, design, codes, share, start)
    total = share.sum()
    solution = maximise(partial(likelihood, design, codes, share / total), start)
    if not solution.converged:
        link = "probit" if probit else "logistic"
        raise ConvergenceError(
            f"A {link} model did not converge in {solution.steps} "
            "steps. Look for extreme covariate values, or use fewer terms."
        )
    return ClassModel(
        coefficients=solution.point.reshape(classes - 1, -1),
        inverse=solution.inverse / total,
        probit=probit,
    )


def likelihood_of(classes: int, probit: bool) -> _Likelihood:
    if probit:
        return _probit_likelihood
    if classes == 2:
        return _logit_likelihood
    return _multinomial_likelihood


def _warm_start(
    likelihood: _Likelihood, design: Matrix, codes: Ints, share: Floats, cold_start: Floats
) -> Floats:
    """The fit to evenly spaced rows, or `cold_start` if that fit is slow to converge."""
    rows = np.arange(0, len(design), len(design) // _WARM_START_ROWS)
    few_design = subset(design, rows)
    few_share = share[rows] / max(share[rows].sum(), _TINY)
    rough = maximise(partial(likelihood, few_design, codes[rows], few_share), cold_start)
    if rough.steps < _SLOW_STEPS:
        return rough.point
    return cold_start


def _signs(codes: Ints) -> Floats:
    """s = -1 for class 0, and +1 for class 1."""
    return 2.0 * codes - 1


def _normal_density(index: Floats) -> Floats:
    return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)


def _logit_residuals(probabilities: Floats, codes: Ints) -> Floats:
    """1(class = k) - p_k, with a row for each class k but the first."""
    others = np.arange(1, len(probabilities))
    return (codes == others[:, None]) - probabilities[1:]


def _probit_residual(index: Floats, codes: Ints) -> Floats:
    """The generalised residual s φ(η) / Φ(sη), through erfcx so that a far tail is not 0/0."""
    sign = _signs(codes)
    return np.asarray(sign * np.sqrt(2 / np.pi) / special.erfcx(-sign * index / np.sqrt(2)))


def _logit_likelihood(design: Matrix, codes: Ints, share: Floats, beta: Floats) -> Evaluation:
    """Σ w log q, where q = 1 / (1 + exp(-sη)) is the probability of the row's own class.

    The gradient is Σ w s (1 - q) x, and the curvature Σ w q (1 - q) x x'. All three are taken from
    one block of rows while it is in the cache.
    """
    value = 0.0
    gradient = np.zeros(len(beta))
    curvature = np.zeros((len(beta), len(beta)))
    for rows, x in blocks(design, 2 * len(beta)):
        own = np.asarray(codes[rows], np.intp)
        part, residual, weight = elementary.logit_terms(
            x @ beta, own, share[rows], LARGEST_EXPONENT
        )
        value += part
        gradient += residual @ x
        curvature += gram(x, weight)
    return Evaluation(value=value, gradient=gradient, curvature=curvature)


def _probit_likelihood(design: Matrix, codes: Ints, share: Floats, beta: Floats) -> Evaluation:
    """Σ w log Φ(sη).

    With λ the generalised residual, the gradient is Σ w λ x and the curvature Σ w λ (λ + η) x x'.
    """
    index = design @ beta
    residual = _probit_residual(index, codes)
    return Evaluation(
        value=share @ special.log_ndtr(_signs(codes) * index),
        gradient=(share * residual) @ design,
        curvature=gram(design, share * residual * (residual + index)),
    )


def _multinomial_likelihood(design: Matrix, codes: Ints, share: Floats, beta: Floats) -> Evaluation:
    """Σ w log p of the row's own class. `beta` holds one class's coefficients after another's.

    Class k's gradient is Σ w (1(class = k) - p_k) x, and block (k, l) of the curvature is
    Σ w p_k (1(k = l) - p_l) x x'. All three are taken from one block of rows while it is in the
    cache.
    """
    size = design.shape[1]
    coefficients = beta.reshape(-1, size)
    value = 0.0
    gradient = np.zeros(len(beta))
    curvature = np.zeros((len(beta), len(beta)))
    for rows, x in blocks(design, len(beta)):
        weight = share[rows]
        probabilities = class_probabilities(x, coefficients).T
        own = probabilities[codes[rows], np.arange(len(x))]
        value += weight @ np.log(np.maximum(own, _TINY))
        gradient += ((_logit_residuals(probabilities, codes[rows]) * weight) @ x).ravel()
        curvature += _multinomial_curvature(x, weight, probabilities[1:])
    return Evaluation(value=value, gradient=gradient, curvature=curvature)


def _multinomial_curvature(x: Matrix, weight: Floats, chances: Floats) -> Floats:
    """`chances` has a row for each class but the first."""
    if not isinstance(x, np.ndarray):
        identity = np.eye(len(chances))
        return np.block(
            [
                [gram(x, weight * p * (identity[k, j] - q)) for j, q in enumerate(chances)]
                for k, p in enumerate(chances)
            ]
        )
    size = x.shape[1]
    p_times_x = (chances[:, None, :] * x.T).reshape(size * len(chances), -1)
    weighted = p_times_x * weight
    curvature = -weighted @ p_times_x.T
    diagonal_blocks = weighted @ x
    for start in range(0, len(curvature), size):
        block = slice(start, start + size)
        curvature[block, block] += diagonal_blocks[block]
    return curvature
