"""A multinomial logit fitted to the balancing moments of Lee, Ma and de Luna."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from pycausal import _limits
from pycausal._errors import ConvergenceError, PycausalError, warn
from pycausal._ext import balancing as compiled
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.balancing.weighting import Weighting, fixed_target, from_propensity
from pycausal.inference.influence import Dense, Product
from pycausal.models import glm
from pycausal.models.newton import pseudo_inverse
from pycausal.models.propensity import check_overlap, describe_model, describe_range
from pycausal.models.regression import Probabilities
from pycausal.study.design import Whitener
from pycausal.study.study import Study

_NAMES = {
    "gmm": "one-step GMM on each arm's moments",
    "cue": "continuously updated GMM on each arm's moments",
    "contrast": "GMM on contrasts: the arms match each other, not the population, so it needs a "
    "right propensity model or a constant effect",
}
_INFLATED = 1.1


def gmm_weights(study: Study, options: Options, focal: int | None) -> Weighting:
    count, design, kind = len(study.arms), study.propensity_design.white, options.balance
    raw = np.hstack([each.raw for each in dict.fromkeys(study.outcome_designs)])
    basis = Whitener.fit(study.n, raw.__getitem__, study.weight)(raw)
    size = basis.shape[1]
    _limits.check(count * size, _limits.PARAMETERS, "Balancing moments", "Use fewer terms.")
    informative = size * (count if kind != "contrast" and focal is None else count - 1)
    if informative < (count - 1) * design.shape[1]:
        raise PycausalError(
            f'balance="{kind}" has {informative} moments for {(count - 1) * design.shape[1]} '
            'coefficients. Add terms to outcome_formula, or use balance="exact".'
        )
    likelihood = glm.fit_classes(design, study.treatment, count, study.share)
    check_overlap(study, likelihood.predict(design), options, focal, 0.0)
    arrays = (np.ascontiguousarray(design), np.ascontiguousarray(basis), study.treatment)
    problem = compiled.Arms(*arrays, study.share, count, -1 if focal is None else focal)

    root = np.eye(count * size)
    if kind == "contrast":
        contrasts = np.eye(count)[study.arms.others] - np.eye(count)[study.arms.reference]
        root = np.kron(contrasts, np.eye(size))
    if kind == "cue":
        beta = _continuously_updated(problem, likelihood.coefficients)
        matrix = _inverse(problem.second_moments(beta)[1])
    else:
        beta, matrix = _one_step(problem, likelihood.coefficients, root), root.T @ root

    model = replace(likelihood, coefficients=beta)
    chances = model.predict(design)
    weights = from_propensity(study, Probabilities(chances), "", focal, ()).values
    own = (study.treatment == np.arange(count)[:, None]) * weights
    target = fixed_target(study, focal).values
    moments, jacobian = problem.moments(beta)
    # Theorem 1, with the weight matrix that was really used.
    table = -matrix @ jacobian @ pseudo_inverse(jacobian.T @ matrix @ jacobian)
    stage = (Dense(Product(((own - target) * study.share).T, basis), table),)

    balance = _NAMES[kind]
    if kind == "cue":
        _warn_if_inflated(study, own @ study.share / (target @ study.share))
        spare = informative - beta.size
        if spare and study.cluster is None and study.weight.min() == study.weight.max():
            statistic = study.n * moments @ matrix @ moments
            balance += (
                f"; J = {statistic:.2f} on {spare} df, p = {special.chdtrc(spare, statistic):.3g}"
            )
    facts = (
        ("Propensity", f"{describe_model('glm', count)}, {describe_range(chances)}"),
        ("Balance", f"{balance}; {size - 1} terms"),
    )
    return from_propensity(study, Probabilities(chances, (model, stage, design)), "", focal, facts)


def least_squares(residuals: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
    """Minimise a sum of squares, given a function that returns the terms and their Jacobian."""
    from scipy import optimize

    latest: dict[bytes, tuple[Floats, Floats]] = {}

    def both(point: Floats) -> tuple[Floats, Floats]:
        if point.tobytes() not in latest:
            latest.clear()
            latest[point.tobytes()] = residuals(point)
        return latest[point.tobytes()]

    found = optimize.least_squares(
        lambda point: both(point)[0],
        start,
        lambda point: both(point)[1],
        ftol=1e-13,
        xtol=1e-11,
        gtol=1e-11,
        max_nfev=1000,
    )
    if not found.success:
        raise _stalled(found.nfev)
    return np.asarray(found.x)


def _stalled(steps: int) -> ConvergenceError:
    return ConvergenceError(
        f"The balancing objective was not minimised in {steps:,} steps. Use fewer terms, or "
        'balance="exact".'
    )


def _one_step(problem: compiled.Arms, start: Floats, root: Floats) -> Floats:
    def residuals(beta: Floats) -> tuple[Floats, Floats]:
        moments, jacobian = problem.moments(beta.reshape(start.shape))
        return root @ moments, root @ jacobian

    return least_squares(residuals, start.ravel()).reshape(start.shape)


def _inverse(second_moments: Floats) -> Floats:
    # Saturated models and the focal arm's own moments make the matrix singular.
    return pseudo_inverse(second_moments, 1e-11)


def updated_objective(problem: compiled.Arms, beta: Floats) -> tuple[float, Floats]:
    """Equation 6 over n², and its gradient."""
    moments, second = problem.second_moments(beta)
    solved = _inverse(second) @ moments
    return float(moments @ solved), problem.updated_gradient(
        beta, solved.reshape(len(beta) + 1, -1)
    )


def _continuously_updated(problem: compiled.Arms, start: Floats) -> Floats:
    from scipy import optimize

    # In these coordinates the Gauss-Newton Hessian at the start is the identity.
    jacobian = problem.moments(start)[1]
    values, vectors = np.linalg.eigh(
        2 * jacobian.T @ _inverse(problem.second_moments(start)[1]) @ jacobian
    )
    scale = vectors / np.sqrt(np.maximum(values, 1e-6 * values.max()))

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = updated_objective(problem, start + (scale @ step).reshape(start.shape))
        return value, gradient @ scale

    settings = {"gtol": 1e-8, "maxiter": 2000}
    found = optimize.minimize(
        objective, np.zeros(start.size), jac=True, method="BFGS", options=settings
    )
    if not np.abs(found.jac).max() < 1e-5:
        raise _stalled(found.nit)
    return np.asarray(start + (scale @ found.x).reshape(start.shape))


def _warn_if_inflated(study: Study, totals: Floats) -> None:
    if totals.max() > _INFLATED:
        warn(
            f'balance="cue" lowered its objective by inflating weights: those of '
            f"{study.arms.describe(int(totals.argmax()))} add up to {totals.max():.2f} times the "
            'population. The estimate may be far off. Use balance="exact".'
        )
