"""Exact covariate balance for two or more arms (Lee, Ma and de Luna, section 2).

Their equation 5 asks that each arm's weighted mean of the basis be the target population's.
"""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import PycausalError, warn
from pycausal._types import Floats, Ints
from pycausal.balancing.calibration import linear_propensity, tilt, unreachable
from pycausal.balancing.facts import ExactBalance
from pycausal.balancing.weighting import Weighting
from pycausal.inference.first_stage import Parametric, Tracked, as_stage, first_stage
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import gram, quadratic_forms, subset
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.population import Population
from pycausal.study.study import Study

# A row of leverage 1 has no residual left to enlarge, so the correction stops at tenfold.
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class _BalancedArm:
    """The `factor` on the weight of each of the arm's `rows`, and the dependence of its log."""

    rows: Ints
    factor: Floats
    coefficients: Floats
    dependence: Parametric
    plain_dependence: Parametric
    inflation: Floats


def tilted_weights(study: Study, start: Weighting, population: Population) -> Weighting:
    """Multiply each arm's weights by exp(basis @ λ), until equation 5 holds."""
    arms = [arm for arm in range(len(study.arms)) if arm != population.focal]
    balanced = [_balance_arm(study, start, population, arm, linear=False) for arm in arms]
    return _combined(study, start, balanced, linear=False)


def linear_weights(study: Study) -> Weighting:
    """Invert the linear propensity basis @ λ of equation 7, for which equation 5 holds."""
    everyone = Tracked(Population().members(study))
    start = Weighting(values=np.ones(study.n), dependences=(), target=everyone, propensity=None)
    arms = range(len(study.arms))
    balanced = [_balance_arm(study, start, Population(), arm, linear=True) for arm in arms]
    propensity = [
        design.matrix @ arm.coefficients
        for design, arm in zip(study.outcome_designs, balanced, strict=True)
    ]
    weighting = _combined(study, start, balanced, linear=True)
    return replace(weighting, propensity=np.column_stack(propensity))


def _combined(
    study: Study, start: Weighting, balanced: list[_BalancedArm], linear: bool
) -> Weighting:
    weights, inflation = start.values.copy(), np.ones(study.n)
    for arm in balanced:
        weights[arm.rows] *= arm.factor
        inflation[arm.rows] = arm.inflation
    terms = max(len(design.names) for design in study.outcome_designs)
    return replace(
        start,
        values=weights,
        dependences=(*start.dependences, *(arm.dependence for arm in balanced)),
        facts=(*start.facts, ExactBalance(terms, linear)),
        inflation=inflation,
        plain_dependences=(*start.dependences, *(arm.plain_dependence for arm in balanced)),
    )


def _balance_arm(
    study: Study, start: Weighting, population: Population, arm: int, linear: bool
) -> _BalancedArm:
    basis = study.outcome_designs[arm].matrix
    rows = np.flatnonzero(study.treatment == arm)
    arm_basis = subset(basis, rows)
    mass = (study.share * start.values)[rows]
    target = study.share * start.target.values
    calibrate = linear_propensity if linear else tilt
    found = calibrate(arm_basis, mass, target @ basis)
    if not found.is_exact:
        estimand = _other_estimand(study, arm, population, linear)
        raise _out_of_reach(study, arm, target, found.coefficients, estimand)

    # The log weight's derivative in λ is slope * basis, up to a sign that cancels below.
    weight, slope = np.zeros(study.n), np.zeros(study.n)
    weight[rows] = mass * found.factor
    slope[rows] = found.factor if linear else 1.0
    curvature = weight[rows] * slope[rows]
    inverse = pseudo_inverse(gram(arm_basis, curvature))
    leverage = curvature * quadratic_forms(arm_basis, inverse)
    inflation = np.ones(study.n)
    inflation[rows] = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))

    # λ solves sum((weight - target) * basis) = 0, in which both sides may rest on earlier fits.
    identity = np.eye(basis.shape[1])
    earlier_fits = [
        *first_stage(start.dependences, [Dense(Product(weight, basis), identity)]),
        *first_stage(start.target.dependences, [Dense(Product(-study.share, basis), identity)]),
    ]

    def dependence(own_weight: Floats) -> Parametric:
        equations = [Dense(Product(own_weight - target, basis), identity), *earlier_fits]
        return Parametric(as_stage(equations, -inverse), Product(slope, basis))

    _warn_if_thin(study, arm, weight[rows], population)
    return _BalancedArm(
        rows=rows,
        factor=found.factor,
        coefficients=found.coefficients,
        dependence=dependence(weight * inflation),
        plain_dependence=dependence(weight),
        inflation=inflation[rows],
    )


def _out_of_reach(
    study: Study, arm: int, target: Floats, coefficients: Floats, estimand: str | None
) -> PycausalError:
    design = study.outcome_designs[arm]
    in_arm = study.treatment == arm
    scale, outside = np.empty(len(design.names)), np.empty(len(design.names), dtype=bool)
    for place, column in enumerate(map(np.asarray, design.terms.values())):
        scale[place] = column.std()
        wanted, own, slack = target @ column / target.sum(), column[in_arm], 1e-9 * scale[place]
        outside[place] = not own.min() - slack <= wanted <= own.max() + slack
    return unreachable(
        who=f"the {in_arm.sum():,} rows with {study.arms.describe(arm)}",
        names=design.names,
        pull=design.whitener.transform @ coefficients[1:] * scale,
        outside=outside,
        estimand=estimand,
    )


def _other_estimand(study: Study, arm: int, population: Population, linear: bool) -> str | None:
    """The options for a population that this arm's rows are more likely to reach."""
    if linear:
        return 'balance="exact" with estimand="ATO"'
    if population.is_overlap:
        return None
    return population.one_arm_instead(study.arms, [arm]) or 'estimand="ATO"'


def _warn_if_thin(study: Study, arm: int, weights: Floats, population: Population) -> None:
    size = effective_size(weights)
    if size < min(20, len(weights) / 5):
        warn(
            f"Overlap is poor: balance leaves {study.arms.describe(arm)} with an effective size of "
            f"{size:.1f} out of {len(weights):,} rows, so the interval may be too narrow. "
            f"To study the rows that overlap, set {population.keeping_overlap('trim=0.1')}."
        )
