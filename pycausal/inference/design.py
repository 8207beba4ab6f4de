"""The sampling design: which rows are independent, and how the independent units were drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pycausal._types import Floats, Ints, Mask
from pycausal.inference.influence import Influence
from pycausal.inference.nonresponse import Response


@dataclass(frozen=True)
class Strata:
    """Units drawn separately in each stratum.

    `sampled` counts all of a stratum's units, with those that have no row in the study. Their
    influence is 0, which is what makes the study a domain of the whole survey.
    """

    of_unit: Ints
    sampled: Ints
    unsampled_share: Floats  # 1 - f, the finite population correction

    @property
    def present(self) -> int:
        """The number of strata that have a row in the study."""
        return int(np.count_nonzero(np.bincount(self.of_unit)))

    @property
    def df(self) -> int:
        """The units less the strata, as in R's survey, unless the lone units alone give more.

        That count gives nothing for a stratum with one unit in the study. Yet it is compared with
        the stratum's other units, so k of them add k squares to the variance, about one mean.
        """
        units = np.bincount(self.of_unit, minlength=len(self.sampled))
        alone = int(np.count_nonzero((units == 1) & (self.unsampled_share > 0)))
        return max(len(self.of_unit) - self.present, alone - 1)

    @property
    def factor(self) -> Floats:
        """(1 - f) n / (n - 1), for each stratum. A stratum that was taken whole adds nothing."""
        return self.unsampled_share * self.sampled / np.maximum(self.sampled - 1, 1)


@dataclass(frozen=True)
class SamplingDesign:
    """n rows, in independent units: clusters numbered from 0, or else the rows themselves.

    With t_u the total influence of unit u, a covariance is Σ t_u t_u', times C / (C - 1) for C
    clusters. With strata it is the sum over them of (1 - f) n / (n - 1) Σ (t_u - t̄)(t_u - t̄)'.
    Sampling weights are part of each row's influence.

    If the rows are those that have an outcome, they have a `response` to the design of `everyone`.
    """

    n: int
    cluster: Ints | None = None
    strata: Strata | None = None
    response: Response | None = None
    everyone: "SamplingDesign | None" = None

    def within(self, inside: Mask) -> "SamplingDesign":
        """The design of some rows, as a domain of this one."""
        rows = np.flatnonzero(inside)
        part, strata = self.take(rows), self.strata
        if strata is not None:
            units = rows if self.cluster is None else np.unique(self.cluster[rows])
            strata = replace(strata, of_unit=strata.of_unit[units])
        return replace(part, strata=strata)

    def responding(self, response: Response) -> "SamplingDesign":
        """The design of the rows that have an outcome."""
        return replace(self.within(response.observed), response=response, everyone=self)

    @property
    def whole(self) -> "SamplingDesign":
        return self.everyone or self

    def extended(self, influence: Influence) -> Influence:
        """The influence, on the rows of the `whole` design."""
        if self.response is None:
            return influence
        return self.response.extended(influence)

    @cached_property
    def units(self) -> int:
        if self.cluster is None:
            return self.n
        return int(self.cluster.max()) + 1

    @property
    def is_simple(self) -> bool:
        """Are the rows independent, and drawn in one go?"""
        return self.cluster is None and self.strata is None

    @property
    def df(self) -> float:
        """The units less the strata, counting only those that have a row in the study."""
        if self.is_simple:
            return np.inf
        if self.strata is None:
            return float(max(self.units - 1, 1))
        return float(max(self.strata.df, 1))

    @property
    def allowance_for_mean(self) -> float:
        """How far the variance formula already allows for the estimation of one overall mean."""
        if self.is_simple:
            return 1.0
        units = self.units
        if self.strata is not None:
            units = int(self.strata.sampled.sum())
        return 1 + 1 / max(units - 1, 1)

    def of_totals(self) -> "SamplingDesign":
        """The same design, for an influence that has a row for each cluster."""
        whole = self.whole
        return replace(whole, n=whole.units, cluster=np.arange(whole.units))

    def take(self, rows: Ints, cluster: Ints | None = None) -> "SamplingDesign":
        """Some rows as a sample of their own, with no strata. `cluster` replaces their clusters."""
        if cluster is None and self.cluster is not None:
            cluster = self.cluster[rows]
        if cluster is not None:
            cluster = np.unique(cluster, return_inverse=True)[1]
        return SamplingDesign(len(rows), cluster)


def has_shared_clusters(cluster: Ints | None) -> bool:
    return cluster is not None and cluster.max() + 1 < len(cluster)
