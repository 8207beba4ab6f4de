"""The working models behind each arm's density. They depend on neither lattice nor bandwidth."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.weighting import Weighting
from pycausal.inference.design import SamplingDesign
from pycausal.inference.uncertainty import Confidence
from pycausal.study.study import Study
from pycausal.targets.groups import Groups
from pycausal.targets.l1.conditional import Conditional, Outcomes, fit_conditionals
from pycausal.targets.l1.space import Space
from pycausal.targets.small_sample import Correction, SmallSample


@dataclass(frozen=True)
class ArmModel:
    """Equation 5: the density at y is the sum over the rows of

        own * kernel(y - Y) + rest * (the smoothed density of y given X, under the `conditional`).

    In the paper's terms, own = 1(A = a) / (n π_a(X)), the kernel is T_{h,y}(Y), and the density
    given X is μ_a(X). rest = 1 / n - own, which is usually negative within the arm. Sampling
    weights replace 1 / n by the row's share. Without an outcome model there is no second term.
    """

    own: Floats
    rest: Floats | None = None
    conditional: Conditional = Conditional()  # noqa: RUF009 - it is frozen


@dataclass(frozen=True)
class Fitted:
    """A study's rows, with a model for each arm. If `normalised`, each `own` adds up to 1."""

    outcomes: Outcomes
    treatment: Ints
    share: Floats
    sampling: SamplingDesign
    weighting: Weighting
    normalised: bool
    arms: tuple[ArmModel, ...]
    facts: tuple[Fact, ...]
    correction: Correction | None = None
    other_splits: tuple["Fitted", ...] = ()

    @property
    def cluster(self) -> Ints | None:
        return self.sampling.cluster

    @property
    def inflation(self) -> Floats | float:
        """The factor on each row's own term of an influence, for its leverage."""
        if self.correction is None:
            return self.weighting.inflation
        return self.correction.inflation

    def refit_scale(self, arm: int) -> float:
        if self.correction is None:
            return 1.0
        return float(self.correction.refit_scale[0, arm])

    def confidence(self, level: float, arm: int, versus: int) -> Confidence:
        """For a pair of arms, or for one arm given twice."""
        if self.correction is None:
            return Confidence(level, self.sampling.df)
        return Confidence(level, float(self.correction.df[0, arm, versus]))

    @property
    def n(self) -> int:
        return len(self.share)

    @property
    def horvitz_thompson(self) -> bool:
        return self.arms[0].rest is None and not self.normalised


def fit_models(
    study: Study, adjustment: Adjustment, space: Space, small_sample: bool = False
) -> Fitted:
    first, *others = (
        _one_split(study, each, space, small_sample) for each in adjustment.on_each_split()
    )
    return replace(first, other_splits=tuple(others))


def _one_split(study: Study, adjustment: Adjustment, space: Space, small_sample: bool) -> Fitted:
    outcomes, share = Outcomes.of(study, space), study.share
    rows = adjustment.adjust_arms(study, partial(fit_conditionals, space, outcomes))
    assert rows.weighting is not None
    weighting, correction = rows.weighting, None
    if small_sample:
        weighting = weighting.without_leverage()
        small = SmallSample(study, rows, Groups(), regressions=adjustment.bootstrap != "refit")
        correction = small.correction()
        # A cluster's effect moves its density at every node at once, and the test adds them up.
        df = np.minimum(correction.df, small.df_with_cluster_effects())
        correction = replace(correction, df=df)
    arms = []
    for arm in range(len(study.arms)):
        own = share * rows.weighting.values * (study.treatment == arm)
        if rows.outcome is not None:
            arms.append(ArmModel(own, rest=share - own, conditional=rows.outcome.by_arm[arm]))
        elif rows.normalised:
            arms.append(ArmModel(own / own.sum()))
        else:
            arms.append(ArmModel(own))
    return Fitted(
        outcomes=outcomes,
        treatment=study.treatment,
        share=share,
        sampling=study.sampling,
        weighting=weighting,
        normalised=rows.normalised,
        arms=tuple(arms),
        facts=tuple(rows.facts),
        correction=correction,
    )
