"""What the checks of arms share: whose counterparts matter, and what chance can explain."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from pycausal._types import Floats, Ints, Mask
from pycausal.study.population import Population
from pycausal.study.study import Study

# If a tenth of the target is predicted one standard deviation wrongly, the effect moves by 0.1 of
# one, which is the size of many real effects.
MANY = 0.1
# Separation counts as complete from this share on, so that a few stray rows cannot hide it.
NEARLY_ALL = 0.99


@dataclass(frozen=True)
class Scope:
    """A study and its target population. Without `may_refuse`, the checks only warn."""

    study: Study
    population: Population
    may_refuse: bool
    is_clipped: bool
    takes_estimand: bool

    @cached_property
    def arm_sizes(self) -> Ints:
        return np.bincount(self.study.treatment)

    @cached_property
    def in_target(self) -> Mask:
        """For each arm, do its rows need counterparts in the others?"""
        arms = np.arange(len(self.study.arms))
        if self.population.is_overlap:
            # The ATO needs only some common ground, and most of its weight is like the rarest arm.
            return np.asarray(arms == self.arm_sizes.argmin())
        if self.population.focal is not None:
            return np.asarray(arms == self.population.focal)
        return np.ones(len(arms), dtype=bool)

    @cached_property
    def assignments(self) -> int:
        """How many times the treatment was assigned: once a cluster, if none has two arms."""
        cluster = self.study.cluster
        if cluster is None:
            return self.study.n
        counts = self.study.count_arms_within(cluster, int(cluster.max()) + 1)
        if np.count_nonzero(counts) > len(counts):
            return self.study.n
        return len(counts)

    def other_estimand(self, lacking: Collection[int]) -> str:
        """The option that leaves out the rows for which these arms have no counterpart."""
        one_arm = self.population.one_arm_instead(self.study.arms, lacking)
        return one_arm or 'estimand="ATO" in dr_*'


def log_choose(n: Floats | float, k: Floats | float) -> Floats:
    return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def log_chance_of_none(region: Ints, arm_size: int, n: int, assignments: int) -> Floats:
    """The log chance that an arm, drawn at random from n rows, misses a `region` of so many.

    It is C(n - region, arm_size) / C(n, arm_size), with every count scaled down if the n rows
    stand for fewer `assignments`.
    """
    scale = min(1.0, assignments / n)
    missing = log_choose(scale * (n - region), scale * arm_size)
    return np.asarray(missing - log_choose(scale * n, scale * arm_size))
