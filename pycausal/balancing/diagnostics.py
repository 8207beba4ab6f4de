"""How alike the arms, or the doses, are before and after weighting."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.smoothing.descriptive import effective_size, variance
from pycausal.study.design import Design
from pycausal.study.study import Arms, Study


@dataclass(frozen=True)
class Diagnostics:
    """`before` holds the sampling weights, and `after` those times the method's weights."""

    arms: Arms
    treatment: Floats
    covariates: dict[str, Floats]
    before: Floats
    after: Floats
    propensity: Floats | None
    focal: int | None = None

    @classmethod
    def of(
        cls, study: Study, weights: Floats, propensity: Floats | None, focal: int | None = None
    ) -> "Diagnostics":
        designs: Sequence[Design] = [study.covariates, study.propensity_design]
        if study.pooled_design is None:
            designs = [*designs, *study.outcome_designs]
        covariates = {n: x for d in designs for n, x in zip(d.names, d.raw.T, strict=True)}
        before = study.weight * study.weight_scale
        return cls(
            study.arms, study.treatment, covariates, before, before * weights, propensity, focal
        )

    def effective_sizes(self) -> list[float]:
        if not self.arms:
            return [effective_size(self.after)]
        return [effective_size(self.after[self.treatment == k]) for k in range(len(self.arms))]

    @property
    def denominator(self) -> str:
        if self.focal is not None:
            return (
                f"the standard deviation where {self.arms.describe(self.focal)}, before weighting"
            )
        return "the root mean of the two arms' variances, before weighting"

    def table(self, distances: bool = True) -> pd.DataFrame:
        """The balance table. `distances` adds the Kolmogorov-Smirnov columns, which need a sort."""
        measures = (
            ["smd", "variance_ratio", "ks"][: 2 + distances] if self.arms else ["correlation"]
        )
        rows = self._arm_rows(distances) if self.arms else self._dose_rows()
        names = [f"{measure}_{when}" for measure in measures for when in ("before", "after")]
        table = pd.DataFrame(rows, columns=["term", "covariate", *names])
        if self.arms:
            table.attrs["smd_denominator"] = self.denominator
        return table

    def _arm_rows(self, distances: bool) -> Iterator[tuple[object, ...]]:
        members = [np.flatnonzero(self.treatment == arm) for arm in range(len(self.arms))]
        for arm in self.arms.others:
            pair = (members[arm], members[self.arms.reference])
            for name, x in self.covariates.items():
                x = x - x[0]
                gaps, spreads = [], []
                for weight in (self.before, self.after):
                    means = [np.average(x[rows], weights=weight[rows]) for rows in pair]
                    gaps.append(means[0] - means[1])
                    spreads.append([float(variance(x[rows], weight[rows])) for rows in pair])
                unit = float(np.mean(spreads[0]))
                if self.focal is not None:
                    rows = members[self.focal]
                    unit = float(variance(x[rows], self.before[rows])) or unit
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratios = [np.divide(a, b) if a or b else 1.0 for a, b in spreads]
                    differences = [np.divide(gap, np.sqrt(unit)) if gap else 0.0 for gap in gaps]
                tests = self._distances(x, *pair) if distances else ()
                yield (self.arms.term(arm), name, *differences, *ratios, *tests)

    def _distances(self, x: Floats, first: Floats, second: Floats) -> list[float]:
        values, codes = np.unique(x, return_inverse=True)

        def cumulative(rows: Floats, weight: Floats) -> Floats:
            return (
                np.cumsum(np.bincount(codes[rows], weight[rows], len(values))) / weight[rows].sum()
            )

        return [
            float(np.abs(cumulative(first, weight) - cumulative(second, weight)).max())
            for weight in (self.before, self.after)
        ]

    def _dose_rows(self) -> Iterator[tuple[object, ...]]:
        for name, x in self.covariates.items():
            moments = [np.cov(x, self.treatment, aweights=w) for w in (self.before, self.after)]
            yield (self.arms.name, name, *(m[0, 1] / np.sqrt(m[0, 0] * m[1, 1]) for m in moments))
