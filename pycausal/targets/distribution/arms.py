"""Each arm's weights and outcome model. They depend on neither lattice nor bandwidth."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from pycausal._types import Fact, Floats, Ints, Mask
from pycausal.adjustments.base import Adjustment
from pycausal.adjustments.rows import AdjustedRows
from pycausal.balancing.weighting import Weighting, by_arm_size
from pycausal.inference.design import SamplingDesign
from pycausal.inference.first_stage import Tracked, scaled
from pycausal.inference.leverage import LinearFit
from pycausal.inference.rowwise import for_errors
from pycausal.inference.uncertainty import Confidence
from pycausal.models.distribution.regression import DistributionFit, regress_distribution
from pycausal.models.distribution.scores import Scores
from pycausal.models.setup import ModelSetup
from pycausal.study.study import Study
from pycausal.targets.distribution.conditional import Conditional, Conditionals, Outcomes
from pycausal.targets.groups import Groups
from pycausal.targets.small_sample import Correction, SmallSample

FitOutcome: TypeAlias = Callable[[Study, ModelSetup], Conditionals | Scores]
_Rows: TypeAlias = AdjustedRows[Conditionals | Scores]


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

    @cached_property
    def on_outcomes(self) -> Floats:
        """The weight on each observed outcome."""
        if self.conditional.smoother is None:
            return self.own
        return self.on_outcomes_from(1.0)

    def on_outcomes_from(self, included: Mask | float) -> Floats:
        """The part of that due to some rows. A smoother hands each row's `rest` to its like."""
        own, smoother = self.own * included, self.conditional.smoother
        if smoother is None:
            return own
        return own + smoother.transpose((np.asarray(self.rest) * included)[:, None])[:, 0]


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
    has_weights: bool = True  # or else `weighting` only stands in, for an outcome model alone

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


class _Modelled(NamedTuple):
    """`linear_fits` are the regressions whose leverage counts, if not the outcome model's own."""

    arms: list[ArmModel]
    facts: list[Fact]
    linear_fits: Iterable[LinearFit] | None = None


def _one_split(
    study: Study, adjustment: Adjustment, outcomes: Outcomes, fit: FitOutcome, small_sample: bool
) -> Fitted:
    rows = adjustment.adjust_arms(study, fit)
    weighting = rows.weighting or by_arm_size(study)
    target = share = sampled = study.share
    population = None
    if rows.population.estimand != "ATE":
        share = share / (share @ rows.target.values)
        target = share * rows.target.values
        population = Tracked(target, scaled(rows.target.dependences, share))
    # An arm at a time, since each has a number for every row.
    weights = (
        share * weighting.values * (study.treatment == arm) for arm in range(len(study.arms))
    )

    if rows.outcome is None:
        modelled = _by_weights(rows, weights)
    elif isinstance(rows.outcome, Scores):
        modelled = _by_regressions(study, rows, rows.outcome, weights, target)
    else:
        modelled = _by_conditionals(rows, rows.outcome, weights, target)

    correction = None
    if small_sample:
        weighting = weighting.without_leverage()
        regresses = adjustment.bootstrap != "refit"
        small = SmallSample(study, rows, Groups(), regresses, modelled.linear_fits)
        correction = small.correction()
        # A cluster's effect moves its density at every node at once, and the test adds them up.
        df = np.minimum(correction.df, small.df_with_cluster_effects())
        correction = replace(correction, df=df)
    return Fitted(
        outcomes=outcomes,
        treatment=study.treatment,
        share=sampled,
        sampling=study.sampling,
        weighting=weighting,
        normalised=rows.normalised,
        arms=tuple(modelled.arms),
        facts=tuple(modelled.facts),
        correction=correction,
        population=population,
        has_weights=rows.weighting is not None,
    )


def _by_weights(rows: _Rows, weights: Iterable[Floats]) -> _Modelled:
    if rows.normalised:
        weights = [own / own.sum() for own in weights]
    return _Modelled([ArmModel(own) for own in weights], rows.facts)


def _by_regressions(
    study: Study, rows: _Rows, scores: Scores, weights: Iterable[Floats], target: Floats
) -> _Modelled:
    """With no weighting, each arm's regression is an ordinary one."""
    facts: list[Fact] = []
    if rows.weighting is None:
        weights = (own / own.sum() for own in weights)
    else:
        facts += rows.weighting.facts
    regressions = [
        regress_distribution(study, scores, arm, own, target, arm == rows.population.focal)
        for arm, own in enumerate(weights)
    ]
    return _Modelled(
        arms=[
            ArmModel(
                each.calibrated, for_errors(target - each.calibrated), Conditional(regression=each)
            )
            for each in regressions
        ],
        facts=[*facts, DistributionFit.of(scores, study.arms, regressions)],
        linear_fits=(each.linear_fit(arm) for arm, each in enumerate(regressions)),
    )


def _by_conditionals(
    rows: _Rows, conditionals: Conditionals, weights: Iterable[Floats], target: Floats
) -> _Modelled:
    if rows.weighting is None:
        weights = [np.zeros(len(target))] * len(conditionals.by_arm)
    pairs = zip(weights, conditionals.by_arm, strict=True)
    return _Modelled([ArmModel(own, target - own, each) for own, each in pairs], rows.facts)
