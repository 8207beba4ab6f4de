"""One arm's weighted regression of any function of the outcome, and the weights it amounts to.

With w the arm's weights, t the target's and Z the terms, the doubly robust estimate of the mean of
g(Y) is Σ w g + Σ (t - w) Z b, where b = (Z'WZ)⁻¹ Z'W g. That is Σ c g, with

    c = w + W Z (Z'WZ)⁻¹ Z'(t - w),

the regression estimator of Deville and Särndal, "Calibration estimators in survey sampling". One
set of weights c serves every g, and gives the terms the means that they have in the target.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Fact, Floats, Ints, Mask
from pycausal.inference.design_effect import design_effect
from pycausal.inference.first_stage import Parametric, first_stage, through
from pycausal.inference.influence import Block, Dense, Influence, Product, project
from pycausal.inference.leverage import LinearFit
from pycausal.inference.matrices import Matrix, subset
from pycausal.models.distribution.scores import Aspect, ScoreFit, Scores
from pycausal.models.distribution.terms import Basis, Chosen, choose_basis
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.study import Arms, Study

# With fewer effective rows to a term, the covariates would add over a quarter to the variance.
_FEWEST_ROWS_PER_TERM = 5


@dataclass(frozen=True)
class DistributionRegression:
    """`design` is the basis in every row, Z, and `calibrated` is c. The rows `in_arm` have the
    weights `arm_weight`.
    """

    basis: Basis
    design: Matrix
    inverse: Floats
    in_arm: Mask
    arm_weight: Floats
    calibrated: Floats

    @property
    def rows(self) -> Ints:
        return np.flatnonzero(self.in_arm)

    @property
    def weight(self) -> Floats:
        """w, in every row."""
        weight = np.zeros(len(self.in_arm))
        weight[self.rows] = self.arm_weight
        return weight

    def coefficients(self, weighted_responses: Influence) -> Floats:
        """Terms by responses. Row i of the argument is w_i times the responses of row i."""
        return self.inverse @ project([Product.of_matrix(self.design)], weighted_responses)[0]

    def fitted(self, factor: Floats, coefficients: Floats) -> Block:
        """Each row's factor times its fitted responses."""
        return Dense(Product(factor, self.design), coefficients)

    def error_of_scores(self, unmet: Floats, coefficients: Floats) -> list[Block]:
        """The scores' errors move Σ (t - c) Z b, where `unmet` is t - c.

        They also move c, but that term has mean 0 if either working model is right.
        """
        blocks: list[Block] = []
        for place, bounded in enumerate(self.basis.scores):
            columns = self.basis.columns_with(place)
            for each in bounded.score.fitted.dependences:
                if not isinstance(each, Parametric):  # a kernel regression's error
                    slopes = self.basis.slopes(place, slice(None), unmet)
                    blocks += first_stage((each,), [Dense(slopes, coefficients[columns])])
                    continue
                by_term = self._derivative(place, each.slope, unmet)
                blocks += through(each.stage, by_term @ coefficients[columns])
        return blocks

    def _derivative(self, score: int, change: Product, unmet: Floats) -> Floats:
        """Of Σ unmet Z in a score's parameters, less what standardising the score takes back."""
        bounded, columns = self.basis.scores[score], len(self.basis.columns_with(score))
        direct, by_centre_and_scale = np.zeros((change.width, columns)), np.zeros((2, columns))
        for rows in row_blocks(len(unmet), columns + 2):
            slopes = self.basis.slopes(score, rows, unmet[rows])
            direct += change.on(rows).cross(slopes)
            by_centre_and_scale[0] += slopes.factor @ slopes.design
            by_centre_and_scale[1] += (slopes.factor * bounded.standardised(rows)) @ slopes.design
        return direct - bounded.pulls(change) @ by_centre_and_scale

    def linear_fit(self, arm: int) -> LinearFit:
        rows = self.rows
        return LinearFit(
            rows=rows,
            design=subset(self.design, rows),
            weight=np.abs(self.arm_weight),
            outcome_weights=self.calibrated[rows, None],
            estimates=np.array([arm]),
        )


def regress_distribution(
    study: Study, scores: Scores, arm: int, weight: Floats, target: Floats, is_focal: bool
) -> DistributionRegression:
    """`weight` is 0 outside the arm. A focal arm is its own target, and needs no terms."""
    in_arm = study.treatment == arm
    rows = np.flatnonzero(in_arm)
    arm_weight = weight[rows]
    if is_focal:
        basis = Basis(_intercept(study.n), scores=(), terms=())
        inverse, unmet = np.array([[1 / weight.sum()]]), np.array([target.sum() - weight.sum()])
    else:
        basis, inverse, unmet = _basis(study, scores, arm, rows, arm_weight, target)
    design = basis.matrix()
    calibrated = design @ (inverse @ unmet)
    calibrated += 1
    calibrated *= weight
    return DistributionRegression(basis, design, inverse, in_arm, arm_weight, calibrated)


def _intercept(n: int) -> Floats:
    return np.broadcast_to(1.0, (n, 1))


def _basis(
    study: Study, scores: Scores, arm: int, rows: Ints, weight: Floats, target: Floats
) -> Chosen:
    linear, offered = study.outcome_designs[arm].matrix, scores.by_arm[arm]
    is_too_wide = _FEWEST_ROWS_PER_TERM * linear.shape[1] > effective_size(weight)
    if is_too_wide or study.known_predictions is not None:
        # The location stands in for the covariates. The spread's own regression would be noise.
        offered = [score for score in offered if score.aspect is not Aspect.SPREAD]
        linear = _intercept(study.n)
    tenth = scores.tenth[rows]
    cluster = None if study.cluster is None else study.cluster[rows]
    effect = max(design_effect(column, weight, cluster) for column in tenth.T)
    return choose_basis(linear, offered, rows, weight, tenth, target, effect)


@dataclass(frozen=True)
class ArmTerms:
    """What was chosen in one arm: the covariates or not, and each aspect's highest degree."""

    covariates: bool
    degrees: dict[Aspect, int]


@dataclass(frozen=True)
class DistributionFit(Fact):
    scores: ScoreFit
    arms: Arms
    by_arm: tuple[ArmTerms, ...]

    @classmethod
    def of(
        cls, scores: Scores, arms: Arms, regressions: Sequence[DistributionRegression]
    ) -> "DistributionFit":
        return cls(scores.fact, arms, tuple(_terms_used(each.basis) for each in regressions))


def _terms_used(basis: Basis) -> ArmTerms:
    degrees: dict[Aspect, int] = {}
    for place, bounded in enumerate(basis.scores):
        aspect = bounded.score.aspect
        degrees[aspect] = max(degrees.get(aspect, 0), basis.degree(place))
    return ArmTerms(covariates=basis.linear.shape[1] > 1, degrees=degrees)
