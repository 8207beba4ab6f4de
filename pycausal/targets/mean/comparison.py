"""Compare two arms' means: by their difference, their ratio or their odds ratio."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import DataError
from pycausal._types import Floats, Ints, Mask
from pycausal.inference import risks as score
from pycausal.inference.skew import allowance
from pycausal.inference.uncertainty import NORMAL_DF, Confidence, Test, exponentiated, std_errors
from pycausal.study.study import Arms

_ROUNDING = 1e-9
_CANCELLED = 1e-7
# Student's quantiles are compared only between these normal ones, where both are accurate.
_COMPARABLE = (0.1, 8.0)


def linked(means: Floats, scale: str) -> Floats:
    """The function of the means whose differences are the effects, or their logarithms."""
    if scale == "difference":
        return means
    if scale == "ratio":
        return np.log(means)
    return np.asarray(special.logit(means))


@dataclass(frozen=True)
class Risks:
    """For each arm of a 0/1 outcome: its effective `size`, and its counts."""

    size: Floats
    rows: Ints
    events: Floats


@dataclass(frozen=True)
class Comparison:
    """The arms' means with their covariance, from which any pair can be compared.

    `df` is arms by arms: for a pair or, on the diagonal, for one arm. With `risks`, the intervals
    and tests are score ones, and else Wald's. `lean` is laid out as `df` is, and lengthens one side
    of a Wald interval.
    """

    arms: Arms
    means: Floats
    covariance: Floats
    scale: str
    confidence: Confidence
    df: Floats | None = None
    risks: Risks | None = None
    lean: Floats | None = None

    @property
    def is_skewed(self) -> bool:
        """Does any effect's interval lean?"""
        return self.lean is not None and any(self.lean[pair] for pair in self.reference_pairs)

    def df_of(self, arm: int, versus: int) -> float:
        if self.df is None:
            return self.confidence.df
        return float(self.df[arm, versus])

    def of_means(self) -> pd.DataFrame:
        """Each arm's own mean, in the tidy columns."""
        arms = range(len(self.means))
        df = np.array([self.df_of(arm, arm) for arm in arms])
        columns = self.confidence.columns(self.means.copy(), std_errors(self.covariance), df)
        if self.risks is not None:
            critical = np.array([self._critical(self.confidence.normal, arm, arm) for arm in arms])
            limits = score.wilson(self.means, self.risks.size, critical)
            columns["conf_low"], columns["conf_high"] = limits
        for arm in arms:
            self._allow_for_skew(columns, arm, (arm, arm), slopes=np.ones(len(arms)), is_log=False)
        return pd.DataFrame({"term": [str(label) for label in self.arms.labels], **columns})

    def slopes(self) -> Floats:
        """The derivative in each mean of its logarithm, its logit, or itself, as the scale asks."""
        if self.scale == "difference":
            return np.ones(len(self.means))
        if self.scale == "ratio":
            self._refuse(self._is_zero())
            return 1 / self.means
        self._refuse(self._is_zero() | self._is_one())
        return 1 / (self.means * (1 - self.means))

    def of_pairs(self, pairs: Sequence[tuple[int, int]]) -> pd.DataFrame:
        """Each pair's first arm against its second, in the tidy columns."""
        slopes = self.slopes()
        columns = self._wald(pairs, linked(self.means, self.scale), slopes)
        for place, pair in enumerate(pairs):
            if pair[0] != pair[1]:
                self._allow_for_skew(columns, place, pair, slopes, self.scale != "difference")
        if self.scale != "difference":
            columns = exponentiated(columns)
        for place, (arm, versus) in enumerate(pairs):
            if self.risks is not None and arm != versus:
                limits = partial(self._score_limits, arm, versus)
                null = 0.0 if self.scale == "difference" else 1.0
                low, high = limits(self.confidence.normal)
                columns["conf_low"][place], columns["conf_high"][place] = low, high
                statistic = score.statistic_by_inversion(limits, null)
                columns["p_value"][place] = 2 * special.ndtr(-statistic)
        terms = [self.arms.term(arm, versus) for arm, versus in pairs]
        return pd.DataFrame({"term": terms, **columns}, copy=False)

    @property
    def reference_pairs(self) -> list[tuple[int, int]]:
        return [(arm, self.arms.reference) for arm in self.arms.others]

    def gradient(self) -> Floats:
        """Contrasts by arms: the derivative of each difference, or of each ratio's logarithm."""
        identity = np.eye(len(self.means))
        return (identity[self.arms.others] - identity[self.arms.reference]) * self.slopes()

    def influence_on_effects(self, on_means: Floats) -> Floats:
        gradient = self.gradient()
        if self.scale != "difference":
            values = linked(self.means, self.scale)
            gradient *= np.exp(values[self.arms.others] - values[self.arms.reference])[:, None]
        return on_means @ gradient.T

    def test_joint(self) -> Test:
        """Wald's test that all the means are equal.

        With estimated degrees of freedom it is Hotelling's T², on the harmonic mean of the pairs':
        Tipton and Pustejovsky, "Small-sample adjustments for tests of moderators and model fit".
        """
        arms, contrasts = len(self.means), len(self.means) - 1
        signs, spread = np.diff(np.eye(arms), axis=0), self._covariance_under_the_null()
        gaps, spread = signs @ self.means, signs @ spread @ signs.T
        cancelled = std_errors(spread) < _CANCELLED * np.abs(signs) @ std_errors(self.covariance)
        spread *= np.outer(~cancelled, ~cancelled)
        statistic = float(gaps @ np.linalg.pinv(spread, rcond=1e-14, hermitian=True) @ gaps)
        pairs = list(combinations(range(arms), 2))
        if contrasts == 1:
            return Test(statistic, float(self.of_pairs(pairs)["p_value"].iloc[0]))
        if not np.diag(spread).all():  # a gap with no error is either none, or certain
            return Test(statistic, min(len(pairs) * self.of_pairs(pairs)["p_value"].min(), 1.0))
        df = 1 / np.mean([1 / min(self.df_of(*pair), NORMAL_DF) for pair in pairs])
        left = max(df - contrasts + 1, 1)
        return Test(
            statistic, float(special.fdtrc(contrasts, left, statistic * left / df / contrasts))
        )

    def _covariance_under_the_null(self) -> Floats:
        """Equal risks have the variance of their common value, even in an arm with no events."""
        if self.risks is None:
            return self.covariance
        risk = np.average(self.means, weights=self.risks.size)
        arms = range(len(self.means))
        correlation = np.array(
            [[self._correlation(a, b) if a != b else 1 for b in arms] for a in arms]
        )
        std_error = np.sqrt(risk * (1 - risk) / self.risks.size)
        return correlation * np.outer(std_error, std_error)

    def _wald(
        self, pairs: Sequence[tuple[int, int]], values: Floats, slope: Floats
    ) -> dict[str, Floats]:
        """Contrasts of a function of the means, with its `slope` for the delta method."""
        identity = np.eye(len(self.means))
        signs = np.array([identity[arm] - identity[versus] for arm, versus in pairs])
        gradient = signs * slope
        std_error = std_errors(gradient @ self.covariance @ gradient.T)
        # Where the arms' errors cancel, what is left is the root of a rounding error.
        std_error[std_error < _CANCELLED * (np.abs(gradient) @ std_errors(self.covariance))] = 0
        df = np.array([self.df_of(arm, versus) for arm, versus in pairs])
        return self.confidence.columns(signs @ values, std_error, df)

    def _allow_for_skew(
        self,
        columns: dict[str, Floats],
        place: int,
        pair: tuple[int, int],
        slopes: Floats,
        is_log: bool,
    ) -> None:
        """Lengthen one of Wald's rows, and find the p-value that goes with it.

        The allowance is in the outcome's units. In a ratio it goes to the mean that it raises.
        """
        if self.lean is None or not self.lean[pair]:
            return
        lean, df = self.lean[pair], self.df_of(*pair)
        estimate, std_error = columns["estimate"][place], columns["std_error"][place]

        def limits(critical: float) -> tuple[float, float]:
            added = np.array(allowance(lean, critical)) * slopes[[pair[1], pair[0]]]
            margin = critical * std_error
            below, above = margin + (np.log1p(added * np.exp(-margin)) if is_log else added)
            return estimate - below, estimate + above

        critical = float(self.confidence.widen(self.confidence.normal, df))
        columns["conf_low"][place], columns["conf_high"][place] = limits(critical)
        if lean * estimate < 0:  # 0 lies on the long side
            statistic = np.array(score.statistic_by_inversion(limits, 0.0))
            columns["p_value"][place] = 2 * special.ndtr(-self.confidence.narrow(statistic, df))

    def _score_limits(self, arm: int, versus: int, normal: float) -> tuple[float, float]:
        """The pair's interval, at the level whose critical value is `normal`."""
        assert self.risks is not None
        pair = [arm, versus]
        critical = self._critical(normal, arm, versus)
        ends = np.array(
            [self.means[pair], *score.wilson(self.means[pair], self.risks.size[pair], critical)]
        )
        if self.scale == "odds_ratio":
            ends = ends / np.maximum(1 - ends, _ROUNDING**2)
        first, second = (score.Limits._make(each) for each in ends.T)
        if self.scale == "difference":
            return score.difference_limits(first, second, self._correlation(arm, versus))
        return score.ratio_limits(first, second, self._correlation(arm, versus))

    def _correlation(self, arm: int, versus: int) -> float:
        """The covariance, over the errors that the effective sizes imply."""
        assert self.risks is not None
        binomial = self.means * (1 - self.means) / self.risks.size
        variance = np.maximum(np.diag(self.covariance), binomial)
        if min(binomial[arm], binomial[versus]) <= _ROUNDING**2:
            return 0.0
        return float(self.covariance[arm, versus] / np.sqrt(variance[arm] * variance[versus]))

    def _critical(self, normal: float, arm: int, versus: int) -> float:
        """Widen a score interval only for the degrees of freedom that a plain trial would have
        had and this study lacks, as Korn and Graubard do for surveys.
        """
        assert self.risks is not None
        rows = self.risks.rows[np.unique([arm, versus])].astype(float)
        plain_df = np.sum(1 / rows) ** 2 / np.sum(1 / (rows**2 * (rows - 1)))
        at = float(np.clip(normal, *_COMPARABLE))
        own = self.confidence.widen(at, self.df_of(arm, versus))
        plain = Confidence(self.confidence.level).widen(at, plain_df)
        return normal * max(float(own / plain), 1.0)

    def _is_zero(self) -> Mask:
        is_zero = self.means <= _ROUNDING * np.abs(self.means).max()
        if self.risks is None:
            return is_zero
        return is_zero | (self.risks.events == 0)

    def _is_one(self) -> Mask:
        is_one = self.means >= 1 - _ROUNDING
        if self.risks is None:
            return is_one
        return is_one | (self.risks.events == self.risks.rows)

    def _refuse(self, undefined: Mask) -> None:
        if not undefined.any():
            return
        arm = int(undefined.argmax())
        found = f"The mean where {self.arms.describe(arm)} is {self.means[arm]:.3g}"
        if self.risks is not None and self.risks.events[arm] == 0:
            found = f"There are no events where {self.arms.describe(arm)}"
        raise DataError(
            f'{found}, so there is no {self.scale.replace("_", " ")}. Use scale="difference".'
        )
