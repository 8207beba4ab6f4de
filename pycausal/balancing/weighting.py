"""Weights for arms, and the population that they aim at.

A row in arm a has the weight h(X) / propensity_a(X), where h tilts the sample towards the target
population.
"""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Fact, Floats
from pycausal.inference.first_stage import Dependences, Tracked
from pycausal.models.probabilities import Probabilities
from pycausal.study.population import Population
from pycausal.study.study import Study

_SMALLEST_PROPENSITY = 1e-100  # keeps the weights' squares finite


@dataclass(frozen=True)
class Weighting:
    """Each row's weight in its own arm, before any sampling weight.

    `dependences` are those of the log weight. `target` is each row's weight in the population
    that the estimand refers to. `inflation` is exact balance's own correction of a row's residual
    for its leverage. `dependences` have it too, and `plain_dependences` then are those without it.
    `adjusts` is false for a trial's weights, which are the same throughout an arm.
    """

    values: Floats
    dependences: Dependences
    target: Tracked
    propensity: Floats | None
    facts: tuple[Fact, ...] = ()
    inflation: Floats | float = 1.0
    adjusts: bool = True
    plain_dependences: Dependences | None = None

    def without_leverage(self) -> "Weighting":
        """The weights with the large-sample sandwich's dependences."""
        if self.plain_dependences is None:
            return self
        return replace(
            self, dependences=self.plain_dependences, inflation=1.0, plain_dependences=None
        )


def by_arm_size(study: Study) -> Weighting:
    """One over the share of each arm. Estimates that normalise do not depend on it."""
    arm_shares = np.bincount(study.treatment, study.share)
    return Weighting(
        values=1 / arm_shares[study.treatment],
        dependences=(),
        target=Tracked(Population().members(study)),
        propensity=None,
        adjusts=False,
    )


def inverse_probability(
    study: Study,
    fitted: Probabilities,
    population: Population,
    facts: tuple[Fact, ...],
    augment_target: bool = False,
) -> Weighting:
    """The weights h / propensity: h is 1, the focal arm's propensity, or the overlap.

    `augment_target` is for a learner, whose error in the overlap has no formula.
    """
    # These have a row for each arm. `slope` is the log weight's derivative in each propensity.
    propensity = fitted.values.T
    if propensity.min() < _SMALLEST_PROPENSITY:
        propensity = np.maximum(propensity, _SMALLEST_PROPENSITY)
    in_arm = study.treatment == np.arange(len(propensity))[:, None]
    slope, weights = np.empty(propensity.shape), np.empty(study.n)
    for rows in row_blocks(study.n, 4 * len(propensity)):
        own = in_arm[:, rows] / propensity[:, rows]
        slope[:, rows], weights[rows] = -own, own.sum(axis=0)
    target = Tracked(population.members(study))

    if population.focal is not None:
        weights = weights * propensity[population.focal]
        slope[population.focal] += 1 / propensity[population.focal]
    elif population.is_overlap:
        overlap = 1 / (1 / propensity).sum(axis=0)
        overlap_slope = (overlap / propensity) ** 2
        weights = weights * overlap
        slope = slope + overlap_slope / overlap
        if augment_target:
            # The error in h enters through the rows' residuals, as in the efficient score.
            target = Tracked(overlap + (overlap_slope * (in_arm - propensity)).sum(axis=0))
        else:
            target = Tracked(overlap, fitted.dependences(overlap_slope.T))
    return Weighting(
        values=weights,
        dependences=fitted.dependences(slope.T),
        target=target,
        propensity=fitted.values,
        facts=facts,
    )
