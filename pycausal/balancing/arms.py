"""Covariate balancing for two or more arms (Lee, Ma and de Luna, section 2)."""

from dataclasses import replace

import numpy as np

from pycausal._errors import PycausalError, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.balancing.calibration import calibrate, unreachable
from pycausal.balancing.gmm import gmm_weights
from pycausal.balancing.weighting import Weighting, fixed_target, focal_arm, inverse_probability
from pycausal.inference.first_stage import Parametric, as_stage, first_stage
from pycausal.inference.influence import Dense, Product
from pycausal.models.newton import gram, pseudo_inverse
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.design import Design, take_rows
from pycausal.study.study import Study

_MOST_LEVERAGE = 0.9


def balancing_weights(study: Study, options: Options) -> Weighting:
    kind, focal = options.balance, focal_arm(study, options)
    if kind == "exact":
        return _calibrated(study, inverse_probability(study, options), focal, linear=False)
    reason = f'balance="{kind}" fits its own propensity model'
    options.refuse("propensity clip folds", reason)
    if not (isinstance(options.propensity_model, str) and options.propensity_model == "glm"):
        options.refuse("propensity_model", reason)
    if options.estimand == "ATO":
        raise PycausalError('The ATO needs balance="exact".')
    if kind != "linear":
        return gmm_weights(study, options, focal)
    if focal is not None:
        raise PycausalError(
            f'balance="linear" is for the ATE. The {options.estimand} takes "exact".'
        )
    options.refuse("propensity_formula", "the linear propensity uses the terms of outcome_formula")
    plain = Weighting(np.ones(study.n), (), fixed_target(study, focal), None)
    return _calibrated(study, plain, focal, linear=True)


def _calibrated(study: Study, base: Weighting, focal: int | None, linear: bool) -> Weighting:
    """Adjust each arm's weights until equation 5 holds, and stack the adjustment's equations."""
    weights, inflation = base.values.copy(), np.ones(study.n)
    dependences, chances = list(base.dependences), np.ones((study.n, len(study.arms)))
    target = study.share * base.target.values
    for arm, design in enumerate(study.outcome_designs):
        if arm == focal:
            continue
        basis, rows = design.white, np.flatnonzero(study.treatment == arm)
        local, mass = take_rows(basis, rows), (study.share * base.values)[rows]
        factor, coefficients, exact = calibrate(local, mass, target @ basis, linear)
        if not exact:
            raise _out_of_reach(study, design, arm, target, coefficients)
        weights[rows] *= factor
        chances[:, arm] = basis @ coefficients
        own, slope = np.zeros(study.n), np.zeros(study.n)
        own[rows], slope[rows] = mass * factor, factor if linear else 1.0
        inverse = pseudo_inverse(gram(local, (own * slope)[rows]))
        leverage = (own * slope)[rows] * ((local @ inverse) * local).sum(axis=1)
        inflation[rows] = 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE))

        identity = np.eye(basis.shape[1])
        equations = [
            Dense(Product(own * inflation - target, basis), identity),
            *first_stage(base.dependences, [Dense(Product(own, basis), identity)]),
            *first_stage(base.target.dependences, [Dense(Product(-study.share, basis), identity)]),
        ]
        dependences.append(Parametric(as_stage(equations, -inverse), Product(slope, basis)))
        _warn_if_thin(study, arm, own[rows])

    terms = max(len(design.names) for design in study.outcome_designs)
    how = "linear propensity" if linear else "exponential tilting"
    return replace(
        base,
        values=weights,
        dependences=tuple(dependences),
        propensity=chances if linear else base.propensity,
        facts=(*base.facts, ("Balance", f"exact, by {how}; {terms} terms")),
        inflation=inflation,
    )


def _out_of_reach(
    study: Study, design: Design, arm: int, target: Floats, coefficients: Floats
) -> PycausalError:
    wanted, own = target @ design.raw / target.sum(), design.raw[study.treatment == arm]
    slack = 1e-9 * design.raw.std(axis=0)
    outside = (wanted < own.min(axis=0) - slack) | (wanted > own.max(axis=0) + slack)
    pull = design.whitener.transform @ coefficients[1:] * design.raw.std(axis=0)
    who = f"the {len(own):,} rows with {study.arms.describe(arm)}"
    return unreachable(who, design.names, outside, pull)


def _warn_if_thin(study: Study, arm: int, weights: Floats) -> None:
    size = effective_size(weights)
    if size < min(20, len(weights) / 5):
        warn(
            f"Overlap is poor: balance leaves {study.arms.describe(arm)} with an effective size of "
            f"{size:.1f} out of {len(weights):,} rows, so the interval may be too narrow. "
            "Balance fewer terms, or choose an estimand with more overlap."
        )
