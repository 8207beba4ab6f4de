"""How alike the arms, or the doses, are before and after weighting."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._types import Floats, Ints
from pycausal.balancing.weighting import Weighting
from pycausal.smoothing.descriptive import effective_size, variance
from pycausal.study.study import Arms, Study


@dataclass(frozen=True)
class Diagnostics:
    """`before` holds the sampling weights, and `after` those times the method's weights.

    For a dose, `propensity` is a column of densities. `adjusts` is false for a trial's weights.
    """

    arms: Arms
    treatment: Floats
    covariates: dict[str, Floats]
    before: Floats
    after: Floats
    propensity: Floats | None
    focal: int | None = None
    adjusts: bool = True

    @classmethod
    def of_arms(cls, study: Study, weighting: Weighting, focal: int | None = None) -> "Diagnostics":
        before = study.weight * study.weight_scale
        return cls(
            arms=study.arms,
            treatment=study.treatment,
            covariates=_covariates(study),
            before=before,
            after=before * weighting.values,
            propensity=weighting.propensity,
            focal=focal,
            adjusts=weighting.adjusts,
        )

    @classmethod
    def of_doses(cls, study: Study, weights: Floats, density: Floats | None) -> "Diagnostics":
        before = study.weight * study.weight_scale
        if density is not None:
            density = density[:, None]
        return cls(
            arms=study.arms,
            treatment=study.treatment,
            covariates=_covariates(study),
            before=before,
            after=before * weights,
            propensity=density,
        )

    def effective_sizes(self) -> list[float]:
        """Of each arm or, for a dose, of all the rows."""
        if not self.arms:
            return [effective_size(self.after)]
        return [effective_size(self.after[self._members(arm)]) for arm in range(len(self.arms))]

    def extreme_weights(self) -> tuple[float, list[float]]:
        """The smallest weight, and the three largest."""
        largest = np.sort(np.partition(self.after, -3)[-3:])[::-1]
        return float(self.after.min()), largest.tolist()

    def largest_imbalance(self) -> tuple[float, float]:
        """The largest standardised difference, or correlation with the dose, before and after."""
        measure = "smd" if self.arms else "correlation"
        sizes = self.table(distances=False)[[f"{measure}_before", f"{measure}_after"]].abs()
        before, after = sizes.max()
        return before, after

    def table(self, distances: bool = True) -> pd.DataFrame:
        """The balance table. `distances` adds the Kolmogorov-Smirnov columns, which need a sort."""
        if not self.arms:
            measures, rows = ["correlation"], self._dose_rows()
        else:
            measures, rows = ["smd", "variance_ratio"], self._arm_rows(distances)
            if distances:
                measures.append("ks")
        columns = [f"{measure}_{when}" for measure in measures for when in ("before", "after")]
        return pd.DataFrame(rows, columns=["term", "covariate", *columns])

    def _members(self, arm: int) -> Ints:
        return np.flatnonzero(self.treatment == arm)

    def _dose_rows(self) -> list[list[object]]:
        rows: list[list[object]] = []
        for name, x in self.covariates.items():
            before = _correlation(x, self.treatment, self.before)
            after = _correlation(x, self.treatment, self.after)
            rows.append([self.arms.name, name, before, after])
        return rows

    def _arm_rows(self, distances: bool) -> list[list[object]]:
        rows = []
        reference = self._members(self.arms.reference)
        for arm in self.arms.others:
            members = self._members(arm)
            for name, x in self.covariates.items():
                x = x - x[0]  # a far origin would cost digits
                before = _Moments.of(x, self.before, members, reference)
                after = _Moments.of(x, self.after, members, reference)
                unit = self._unit_variance(x, before)
                row: list[object] = [self.arms.term(arm), name]
                row += [before.standardised_gap(unit), after.standardised_gap(unit)]
                row += [before.variance_ratio(), after.variance_ratio()]
                if distances:
                    row += self._kolmogorov_smirnov(x, members, reference)
                rows.append(row)
        return rows

    def _unit_variance(self, x: Floats, before: "_Moments") -> float:
        """The focal arm's variance if it has any, else the mean of the two arms'."""
        if self.focal is not None:
            rows = self._members(self.focal)
            in_focal_arm = float(variance(x[rows], self.before[rows]))
            if in_focal_arm:
                return in_focal_arm
        return (before.variance + before.reference_variance) / 2

    def _kolmogorov_smirnov(self, x: Floats, members: Ints, reference: Ints) -> list[float]:
        """The largest gap between two arms' distribution functions, before and after."""
        values, codes = np.unique(x, return_inverse=True)

        def distribution(rows: Ints, weight: Floats) -> Floats:
            masses = np.bincount(codes[rows], weight[rows], len(values))
            return np.cumsum(masses) / weight[rows].sum()

        return [
            float(np.abs(distribution(members, weight) - distribution(reference, weight)).max())
            for weight in (self.before, self.after)
        ]


@dataclass(frozen=True)
class _Moments:
    """One covariate in an arm and in the reference arm, under one set of weights."""

    gap: float
    variance: float
    reference_variance: float

    @classmethod
    def of(cls, x: Floats, weight: Floats, members: Ints, reference: Ints) -> "_Moments":
        mean = np.average(x[members], weights=weight[members])
        reference_mean = np.average(x[reference], weights=weight[reference])
        return cls(
            gap=float(mean - reference_mean),
            variance=float(variance(x[members], weight[members])),
            reference_variance=float(variance(x[reference], weight[reference])),
        )

    def standardised_gap(self, unit_variance: float) -> float:
        if not self.gap:
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.divide(self.gap, np.sqrt(unit_variance)))

    def variance_ratio(self) -> float:
        if not self.variance and not self.reference_variance:
            return 1.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.divide(self.variance, self.reference_variance))


def _correlation(x: Floats, dose: Floats, weight: Floats) -> float:
    covariance = np.cov(x, dose, aweights=weight)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def _covariates(study: Study) -> dict[str, Floats]:
    """Every term of any model, except those of a pooled one, which hold the treatment."""
    designs = [study.covariates, study.propensity_design]
    if study.pooled_design is None:
        designs += study.outcome_designs
    covariates: dict[str, Floats] = {}
    for design in designs:
        covariates.update(zip(design.names, design.raw.T, strict=True))
    return covariates
