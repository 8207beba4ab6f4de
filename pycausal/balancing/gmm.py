"""A multinomial logit fitted to the balancing moments of Lee, Ma and de Luna.

The moments of equation 5 are g = mean((1(A = k) / propensity_k - 1) * basis), for every arm k. Each
kind minimises g' W g: "gmm" with W the identity, "contrast" on differences between arms (equation
4), and "cue" with W the inverse of the moments' covariance at the same coefficients (equation 6).
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pycausal import _limits
from pycausal._errors import PycausalError, warn
from pycausal._ext import balancing as compiled
from pycausal._types import Floats
from pycausal.balancing.facts import GmmBalance, JTest
from pycausal.balancing.least_squares import least_squares, stalled
from pycausal.balancing.weighting import Weighting, inverse_probability
from pycausal.inference.influence import Dense, Product
from pycausal.models import glm
from pycausal.models.facts import ModelUsed, PropensityFit
from pycausal.models.newton import pseudo_inverse
from pycausal.models.overlap import check_overlap, propensity_range
from pycausal.models.probabilities import Probabilities
from pycausal.study.design import Whitener
from pycausal.study.population import Population
from pycausal.study.study import Study

# An arm's weights should add up to the population. Past this multiple of it they are inflated.
_INFLATED = 1.1
_NO_FOCAL_ARM = -1  # as the compiled code takes it


def gmm_weights(study: Study, kind: str, population: Population) -> Weighting:
    arms, design = len(study.arms), study.propensity_design.white
    basis = _joint_basis(study)
    spare_moments = _count_spare_moments(study, kind, population, basis.shape[1])
    likelihood = glm.fit_classes(design, study.treatment, arms, study.share)
    check_overlap(study, likelihood.predict(design), population, clip=0.0, parametric=True)
    problem = compiled.Arms(
        np.ascontiguousarray(design),
        np.ascontiguousarray(basis),
        study.treatment,
        study.share,
        arms,
        _NO_FOCAL_ARM if population.focal is None else population.focal,
    )
    if kind == "cue":
        coefficients = _continuously_updated(problem, likelihood.coefficients)
        weight_matrix = _inverse(problem.second_moments(coefficients)[1])
    else:
        root = _root_of_weight_matrix(study, kind, basis.shape[1])
        coefficients = _one_step(problem, likelihood.coefficients, root)
        weight_matrix = root.T @ root

    model = replace(likelihood, coefficients=coefficients)
    propensity = model.predict(design)
    weights = inverse_probability(study, Probabilities(propensity), population, facts=()).values
    weights_by_arm = (study.treatment == np.arange(arms)[:, None]) * weights
    members = population.members(study)

    # Theorem 1, with the weight matrix that was really used.
    moments, jacobian = problem.moments(coefficients)
    bread = -weight_matrix @ jacobian @ pseudo_inverse(jacobian.T @ weight_matrix @ jacobian)
    row_moments = Product(((weights_by_arm - members) * study.share).T, basis)
    stage = (Dense(row_moments, bread),)

    test = None
    if kind == "cue":
        _warn_if_inflated(study, weights_by_arm @ study.share / (members @ study.share))
        test = _j_test(study, moments, weight_matrix, spare_moments)
    low, high = propensity_range(propensity)
    facts = (
        PropensityFit(ModelUsed("logit" if arms == 2 else "multinomial"), low, high),
        GmmBalance(kind, terms=basis.shape[1] - 1, test=test),
    )
    fitted = Probabilities(propensity, parametric=(model, stage, design))
    return inverse_probability(study, fitted, population, facts)


def _joint_basis(study: Study) -> Floats:
    """Every arm's terms, whitened: the objectives are not invariant to the basis's scale."""
    raw = np.hstack([design.raw for design in dict.fromkeys(study.outcome_designs)])
    return Whitener.fit(study.n, raw.__getitem__, study.weight)(raw)


def _count_spare_moments(study: Study, kind: str, population: Population, terms: int) -> int:
    """The moments less the coefficients. A focal or reference arm's own moments say nothing."""
    arms = len(study.arms)
    _limits.check(arms * terms, _limits.PARAMETERS, "Balancing moments", "Use fewer terms.")
    moments = terms * arms
    if kind == "contrast" or population.focal is not None:
        moments = terms * (arms - 1)
    coefficients = (arms - 1) * study.propensity_design.white.shape[1]
    if moments < coefficients:
        raise PycausalError(
            f'balance="{kind}" has {moments} moments for {coefficients} '
            'coefficients. Add terms to outcome_formula, or use balance="exact".'
        )
    return moments - coefficients


def _root_of_weight_matrix(study: Study, kind: str, terms: int) -> Floats:
    by_arm = np.eye(len(study.arms))
    if kind == "contrast":
        by_arm = by_arm[study.arms.others] - by_arm[study.arms.reference]
    return np.kron(by_arm, np.eye(terms))


def _one_step(problem: compiled.Arms, start: Floats, root: Floats) -> Floats:
    def residuals(coefficients: Floats) -> tuple[Floats, Floats]:
        moments, jacobian = problem.moments(coefficients.reshape(start.shape))
        return root @ moments, root @ jacobian

    return least_squares(residuals, start.ravel()).reshape(start.shape)


def _inverse(second_moments: Floats) -> Floats:
    # Saturated models and the focal arm's own moments make the matrix singular.
    return pseudo_inverse(second_moments, 1e-11)


def updated_objective(problem: compiled.Arms, coefficients: Floats) -> tuple[float, Floats]:
    """Equation 6 over n², and its gradient."""
    moments, second_moments = problem.second_moments(coefficients)
    solved = _inverse(second_moments) @ moments
    arms = len(coefficients) + 1
    return float(moments @ solved), problem.updated_gradient(coefficients, solved.reshape(arms, -1))


def _continuously_updated(problem: compiled.Arms, start: Floats) -> Floats:
    from scipy import optimize

    # The search runs in coordinates where the Gauss-Newton Hessian at the start is the identity.
    jacobian = problem.moments(start)[1]
    hessian = 2 * jacobian.T @ _inverse(problem.second_moments(start)[1]) @ jacobian
    values, vectors = np.linalg.eigh(hessian)
    scale = vectors / np.sqrt(np.maximum(values, 1e-6 * values.max()))

    def coefficients_at(step: Floats) -> Floats:
        return start + (scale @ step).reshape(start.shape)

    def objective(step: Floats) -> tuple[float, Floats]:
        value, gradient = updated_objective(problem, coefficients_at(step))
        return value, gradient @ scale

    settings = {"gtol": 1e-8, "maxiter": 2000}
    found = optimize.minimize(
        objective, np.zeros(start.size), jac=True, method="BFGS", options=settings
    )
    if not np.abs(found.jac).max() < 1e-5:
        raise stalled(found.nit)
    return coefficients_at(found.x)


def _j_test(study: Study, moments: Floats, weight_matrix: Floats, df: int) -> JTest | None:
    """n g' W g, which is chi-squared only for independent rows of equal weight."""
    if not df or study.cluster is not None or study.weight.min() < study.weight.max():
        return None
    statistic = study.n * moments @ weight_matrix @ moments
    return JTest(float(statistic), df, float(special.chdtrc(df, statistic)))


def _warn_if_inflated(study: Study, totals: Floats) -> None:
    if totals.max() > _INFLATED:
        warn(
            f'balance="cue" lowered its objective by inflating weights: those of '
            f"{study.arms.describe(int(totals.argmax()))} add up to {totals.max():.2f} times the "
            'population. The estimate may be far off. Use balance="exact".'
        )
