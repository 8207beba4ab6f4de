"""Weights for arms, and the population that they aim at."""

from dataclasses import dataclass

import numpy as np

from pycausal._errors import PycausalError
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.inference.first_stage import Dependences, Tracked
from pycausal.models import learners
from pycausal.models.propensity import fit_propensity
from pycausal.models.regression import Probabilities
from pycausal.reading.columns import find_label
from pycausal.study.study import Study


@dataclass(frozen=True)
class Weighting:
    """Each row's weight in its own arm, before any sampling weight.

    `dependences` are those of the log weight. `target` is each row's weight in the population
    that the estimand refers to. `inflation` corrects a row's residual for its leverage.
    """

    values: Floats
    dependences: Dependences
    target: Tracked
    propensity: Floats | None
    facts: tuple[tuple[str, str], ...] = ()
    inflation: Floats | float = 1.0


def focal_arm(study: Study, options: Options) -> int | None:
    """The arm whose members are the target population, if there is one."""
    arms = study.arms
    if options.estimand != "ATT":
        options.refuse("focal", 'it names the arm of estimand="ATT"')
        return arms.reference if options.estimand == "ATC" else None
    if options.focal is not None:
        return find_label(options.focal, arms.labels, "focal")
    if len(arms) > 2:
        raise PycausalError(
            f"With {len(arms)} arms, the ATT needs to know who the treated are. "
            f"Pass focal=, such as focal={arms.labels[arms.others[0]]!r}."
        )
    return arms.others[0]


def fixed_target(study: Study, focal: int | None) -> Tracked:
    if focal is None:
        return Tracked(np.broadcast_to(1.0, study.n))
    return Tracked((study.treatment == focal).astype(float))


def randomised(study: Study) -> Weighting:
    """One over the share of each arm. Estimates that normalise do not depend on it."""
    shares = np.bincount(study.treatment, study.share)
    return Weighting(1 / shares[study.treatment], (), fixed_target(study, None), None)


def inverse_probability(study: Study, options: Options) -> Weighting:
    focal = focal_arm(study, options)
    fitted, description = fit_propensity(study, options, focal)
    learned = not learners.is_parametric(options.propensity_model) and options.adjustment != "ipw"
    return from_propensity(
        study, fitted, options.estimand, focal, (("Propensity", description),), learned
    )


def from_propensity(
    study: Study,
    fitted: Probabilities,
    estimand: str,
    focal: int | None,
    facts: tuple[tuple[str, str], ...],
    learned: bool = False,
) -> Weighting:
    """The weights h / propensity, where h is 1, the focal arm's propensity, or the overlap."""
    chances = np.maximum(fitted.values.T, 1e-100)
    is_own = study.treatment == np.arange(len(chances))[:, None]
    weights = 1 / (chances * is_own).sum(axis=0)
    direction = is_own * -weights
    target = fixed_target(study, focal)
    if focal is not None:
        weights = weights * chances[focal]
        direction[focal] += 1 / chances[focal]
    elif estimand == "ATO":
        overlap = 1 / (1 / chances).sum(axis=0)
        slope = (overlap / chances) ** 2
        weights, direction = weights * overlap, direction + slope / overlap
        target = Tracked(overlap, fitted.dependences(slope.T))
        if learned:
            # A learner's error in h enters as the rows' residuals, as in the efficient score.
            residual = (slope * (is_own - chances)).sum(axis=0)
            target = Tracked(overlap + residual)
    return Weighting(weights, fitted.dependences(direction.T), target, fitted.values, facts)
