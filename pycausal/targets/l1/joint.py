"""The test that no two arms differ. Its statistic is the mean distance over all pairs of arms."""

from itertools import combinations

import numpy as np

from pycausal.inference.uncertainty import Test
from pycausal.targets.l1.distance import Distance, measure_distance
from pycausal.targets.l1.errors import Errors


def joint_test(errors: Errors) -> Test:
    """The pairs share their arms' errors, so those are drawn together.

    Each pair's draws are scaled to its own noise floor, which has the small-sample corrections.
    """
    fit, arms = errors.densities[0].fit, range(len(errors.densities))
    pairs = list(combinations(arms, 2))
    distances = [measure_distance(errors, arm, versus, fit.n) for arm, versus in pairs]
    by_arm, noise = errors.of_all_arms(), []
    for (arm, versus), distance in zip(pairs, distances, strict=True):
        sizes = np.abs(by_arm[arm] - by_arm[versus]) @ errors.nodes.volume
        noise.append(distance.noise.mean() * sizes / max(sizes.mean(), 1e-300))
    mean = Distance(
        estimate=float(np.mean([each.estimate for each in distances])),
        std_error=0.0,
        noise=np.mean(noise, axis=0),
        excess=np.empty(0),
        arm_noise=(),
        dimension=min((each.dimension for each in distances if each.dimension), default=None),
    )
    confidences = [fit.confidence(errors.inference.level, *pair) for pair in pairs]
    return Test(mean.estimate, mean.p_value(min(confidences, key=lambda each: each.df)))
