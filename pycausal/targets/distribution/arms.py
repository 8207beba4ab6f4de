"""Each arm's weights and outcome model. They depend on neither lattice nor bandwidth."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.weighting import Weighting, by_arm_size
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import Tracked, scaled
from pycausal.inference.uncertainty import Confidence
from pycausal.models.distribution.regression import DistributionFit, regress_distribution
from pycausal.models.distribution.scores import Scores
from pycausal.models.setup import ModelSetup
from pycausal.study.study import Study
from pycausal.targets.distribution.conditional import Conditional, Conditionals, Outcomes
from pycausal.targets.groups import Groups
from pycausal.targets.small_sample import Correction, SmallSample

FitOutcome: TypeAlias = Callable[[Study, ModelSetup], Conditionals | Scores]


@dataclass(frozen=True)
class ArmModel:
    """Kim, Kim and Kennedy's equation 5: the density at y is the sum over the rows of

        own * kernel(y - Y) + rest * (the smoothed density of y given X, under the `conditional`).

    In the paper's terms, own = 1(A = a) / (n π_a(X)), the kernel is T_{h,y}(Y), and the density
    given X is μ_a(X). rest = 1 / n - own, which is usually negative within the arm. Sampling
    weights replace 1 / n by the row's share. Without an outcome model there is no second term.
    Under another estimand than the ATE, 1 / n is the row's share of that population.

    The default outcome model is a weighted regression, which turns the second term into weights
    too. Then `own` holds the calibrated weights, and the second term is 0 though it has an error.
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
    population: Tracked | None = None  # each row's share of it, unless it is all the rows
    covariates: Floats | None = None  # kept in a site, for its permutations

    @property
    def target(self) -> Floats:
        if self.population is None:
            return self.share
        return self.population.values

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


def fit_arms(
    study: Study, adjustment: Adjustment, outcomes: Outcomes, fit: FitOutcome, small_sample: bool
) -> Fitted:
    first, *others = (
        _one_split(study, each, outcomes, fit, small_sample) for each in adjustment.on_each_split()
    )
    return replace(first, other_splits=tuple(others))


def _one_split(
    study: Study, adjustment: Adjustment, outcomes: Outcomes, fit: FitOutcome, small_sample: bool
) -> Fitted:
    rows = adjustment.adjust_arms(study, fit)
    weighting = rows.weighting or by_arm_size(study)
    share, population = study.share, None
    if rows.population.estimand != "ATE":
        share = share / (share @ rows.target.values)
        population = Tracked(share * rows.target.values, scaled(rows.target.dependences, share))
    target = share if population is None else population.values

    weights = [
        share * weighting.values * (study.treatment == arm) for arm in range(len(study.arms))
    ]
    if rows.weighting is None:
        weights = [own / own.sum() for own in weights]
    facts, linear_fits = rows.facts, None
    if isinstance(rows.outcome, Scores):
        regressions = [
            regress_distribution(
                study, rows.outcome, arm, own, target, arm == rows.population.focal
            )
            for arm, own in enumerate(weights)
        ]
        arms = [
            ArmModel(each.calibrated, target - each.calibrated, Conditional(regression=each))
            for each in regressions
        ]
        facts[-1] = DistributionFit.of(rows.outcome, study.arms, regressions)
        linear_fits = (each.linear_fit(arm) for arm, each in enumerate(regressions))
    elif rows.outcome is not None:
        if rows.weighting is None:
            weights = [np.zeros(study.n)] * len(weights)
        pairs = zip(weights, rows.outcome.by_arm, strict=True)
        arms = [ArmModel(own, target - own, conditional) for own, conditional in pairs]
    elif rows.normalised:
        arms = [ArmModel(own / own.sum()) for own in weights]
    else:
        arms = [ArmModel(own) for own in weights]

    correction = None
    if small_sample:
        weighting = weighting.without_leverage()
        regresses = adjustment.bootstrap != "refit"
        small = SmallSample(study, rows, Groups(), regresses, linear_fits)
        correction = small.correction()
        # A cluster's effect moves its density at every node at once, and the test adds them up.
        df = np.minimum(correction.df, small.df_with_cluster_effects())
        correction = replace(correction, df=df)
    return Fitted(
        outcomes=outcomes,
        treatment=study.treatment,
        share=study.share,
        sampling=study.sampling,
        weighting=weighting,
        normalised=rows.normalised,
        arms=tuple(arms),
        facts=tuple(facts),
        correction=correction,
        population=population,
    )
