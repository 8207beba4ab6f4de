"""The working models behind each arm's density. They depend on neither lattice nor bandwidth."""

from dataclasses import dataclass
from functools import partial

from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.weighting import Weighting
from pycausal.study.study import Study
from pycausal.targets.l1.conditional import Conditional, Outcomes, fit_conditionals
from pycausal.targets.l1.space import Space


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
    cluster: Ints | None
    weighting: Weighting
    normalised: bool
    arms: tuple[ArmModel, ...]
    facts: tuple[Fact, ...]

    @property
    def n(self) -> int:
        return len(self.share)

    @property
    def horvitz_thompson(self) -> bool:
        return self.arms[0].rest is None and not self.normalised


def fit_models(study: Study, adjustment: Adjustment, space: Space) -> Fitted:
    outcomes, share = Outcomes.of(study, space), study.share
    rows = adjustment.adjust_arms(study, partial(fit_conditionals, space, outcomes))
    assert rows.weighting is not None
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
        cluster=study.cluster,
        weighting=rows.weighting,
        normalised=rows.normalised,
        arms=tuple(arms),
        facts=tuple(rows.facts),
    )
