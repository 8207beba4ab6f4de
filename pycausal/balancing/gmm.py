"""A multinomial logit fitted to the balancing moments of Lee, Ma and de Luna.

The moments of equation 5 are g = mean((1(A = k) / propensity_k - 1) * basis), for every arm k. Each
kind minimises g' W g: "gmm" with W the identity, "contrast" on differences between arms (equation
4), and "cue" with W the inverse of the moments' covariance at the same coefficients (equation 6).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pycausal import _limits
from pycausal._errors import PycausalError, warn
from pycausal._ext import balancing as compiled
from pycausal._types import Floats
from pycausal.balancing.facts import GmmBalance, JTest
from pycausal.balancing.gmm_unsolved import UnsolvedMoments
from pycausal.balancing.least_squares import least_squares, stalled
from pycausal.balancing.weighting import Weighting, inverse_probability
from pycausal.inference.first_stage import Stage
from pycausal.inference.influence import Dense, Product
from pycausal.models import glm
from pycausal.models.facts import ModelFit, ModelUsed, PropensityFit
from pycausal.models.newton import pseudo_inverse
from pycausal.models.overlap import Use, check_overlap, propensity_range
from pycausal.models.probabilities import Probabilities
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.design import Whitener
from pycausal.study.population import Population
from pycausal.study.study import Study

# A term is unbalanced past the customary standardised difference of 0.1. In a large sample a
# smaller one outweighs the noise, so it also is past two standard errors of the term's mean.
_CUSTOMARY_GAP = 0.1
_GAP_IN_ERRORS = 2
_NO_FOCAL_ARM = -1  # as the compiled code takes it


def gmm_weights(study: Study, kind: str, population: Population) -> Weighting:
    arms, design = len(study.arms), study.propensity_design.white
    basis = _joint_basis(study)
    spare_moments = _count_spare_moments(study, kind, population, basis.shape[1])
    likelihood = glm.fit_classes(design, study.treatment, arms, study.share)
    start = likelihood.predict(design)
    check_overlap(study, start, population, clip=0.0, parametric=True, use=Use.BALANCING_MOMENTS)
    problem = compiled.Arms(
        np.ascontiguousarray(design),
        np.ascontiguousarray(basis),
        study.treatment,
        study.share,
        arms,
        _NO_FOCAL_ARM if population.focal is None else population.focal,
    )
    unsolved = UnsolvedMoments(study, population, design, basis)
    if kind == "cue":
        coefficients = _continuously_updated(problem, likelihood.coefficients)
        weight_matrix = _inverse(problem.second_moments(coefficients)[1])
    else:
        root = _root_of_weight_matrix(study, kind, basis.shape[1])
        coefficients = _one_step(problem, unsolved, likelihood.coefficients, root)
        weight_matrix = root.T @ root

    model = replace(likelihood, coefficients=coefficients)
    propensity = model.predict(design)
    weights = inverse_probability(study, Probabilities(propensity), population, facts=()).values
    weights_by_arm = (study.treatment == np.arange(arms)[:, None]) * weights
    members = population.members(study)

    gap = _largest_gap(study, kind, weights_by_arm, members)
    is_unbalanced = gap.size > _tolerated_gap(study, members)
    if is_unbalanced:
        _warn_of_imbalance(study, kind, gap)

    moments, jacobian = problem.moments(coefficients)
    row_moments = Product(((weights_by_arm - members) * study.share).T, basis)
    if is_unbalanced and kind != "cue":
        stage = unsolved.stage(coefficients, moments, jacobian, weight_matrix, row_moments)
    else:
        stage = _solved_stage(jacobian, weight_matrix, row_moments)

    test = None
    if kind == "cue":
        _warn_of_inflation(study, weights_by_arm @ study.share / (members @ study.share))
        test = _j_test(study, moments, weight_matrix, spare_moments)
    low, high = propensity_range(propensity)
    facts = (
        PropensityFit(_model_used(study, coefficients), low, high),
        GmmBalance(kind, terms=basis.shape[1] - 1, test=test),
    )
    fitted = Probabilities(propensity, parametric=(model, stage, design))
    return inverse_probability(study, fitted, population, facts)


def _model_used(study: Study, coefficients: Floats) -> ModelUsed:
    design = study.propensity_design
    fits = tuple(
        ModelFit.linear("propensity", arm, design.names, design.whitener, equation)
        for arm, equation in zip(study.arms.labels[1:], coefficients, strict=True)
    )
    return ModelUsed("logit" if len(study.arms) == 2 else "multinomial", fits=fits)


def _solved_stage(jacobian: Floats, weight_matrix: Floats, row_moments: Product) -> Stage:
    """Theorem 1, with the weight matrix that was really used. It takes the moments to be zero."""
    bread = -weight_matrix @ jacobian @ pseudo_inverse(jacobian.T @ weight_matrix @ jacobian)
    return (Dense(row_moments, bread),)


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


def _one_step(
    problem: compiled.Arms, unsolved: UnsolvedMoments, start: Floats, root: Floats
) -> Floats:
    def residuals(coefficients: Floats) -> tuple[Floats, Floats]:
        moments, jacobian = problem.moments(coefficients.reshape(start.shape))
        return root @ moments, root @ jacobian

    def hessian(coefficients: Floats) -> Floats:
        values, jacobian = residuals(coefficients)
        curvature = unsolved.curvature(coefficients.reshape(start.shape), root.T @ values)
        return np.asarray(jacobian.T @ jacobian + curvature)

    return least_squares(residuals, start.ravel(), hessian).reshape(start.shape)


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


@dataclass(frozen=True)
class _Gap:
    """How far an arm's weighted mean of a term is from its aim, in standard deviations."""

    size: float
    term: str
    arm: int


def _largest_gap(study: Study, kind: str, weights_by_arm: Floats, members: Floats) -> _Gap:
    """Each arm aims at the population or, under "contrast", at the reference arm."""
    shares = weights_by_arm * study.share
    shares /= shares.sum(axis=1, keepdims=True)
    aim = members * study.share / (members @ study.share)
    if kind == "contrast":
        aim = shares[study.arms.reference]
    excess = shares - aim
    largest = _Gap(size=0.0, term="", arm=0)
    for design in dict.fromkeys(study.outcome_designs):
        for name, column in zip(design.names, design.raw.T, strict=True):
            centred = column - study.share @ column
            sizes = np.abs(excess @ centred) / np.sqrt(study.share @ centred**2)
            if sizes.max() > largest.size:
                largest = _Gap(size=float(sizes.max()), term=name, arm=int(sizes.argmax()))
    return largest


def _tolerated_gap(study: Study, members: Floats) -> float:
    size = effective_size(members * study.share)
    return float(min(_CUSTOMARY_GAP, _GAP_IN_ERRORS / np.sqrt(size)))


def _warn_of_imbalance(study: Study, kind: str, gap: _Gap) -> None:
    aim = "the reference arm's" if kind == "contrast" else "the population's"
    warn(
        f'balance="{kind}" left the terms unbalanced: for {study.arms.describe(gap.arm)}, the '
        f"weighted mean of {gap.term!r} is {gap.size:.2g} standard deviations from {aim}. If that "
        "term predicts the outcome, the estimate is biased and the interval may not cover. Add "
        'terms to propensity_formula, or use balance="exact".'
    )


def _warn_of_inflation(study: Study, totals: Floats) -> None:
    """Always, since fits whose weights look sound are also far worse than the default's."""
    warn(
        'balance="cue" can lower its objective by inflating weights. Here those of '
        f"{study.arms.describe(int(totals.argmax()))} add up to {totals.max():.2f} times the "
        "population. Even when that is near 1, the estimate can be much noisier than the "
        'default\'s and the interval too narrow. Use balance="exact".'
    )
