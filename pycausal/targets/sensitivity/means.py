"""Bounds on a mean effect, and its E-value.

The bound holds for every weighted sum of two arms' means. So their biases lie in the ellipse with
the half-axes s σ ν_1 and s σ ν_0, and a bound on any scale is the effect at one point of its edge.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pycausal._errors import DataError
from pycausal._types import Floats
from pycausal.inference.covariance import covariance
from pycausal.inference.influence import Explicit, take
from pycausal.inference.uncertainty import Confidence
from pycausal.targets.mean.comparison import Comparison, linked
from pycausal.targets.sensitivity.analysis import Bounded
from pycausal.targets.sensitivity.intervals import Bounds, Intervals
from pycausal.targets.sensitivity.scales import Mean, Scales, noise_of, root_of_product

_ANGLES = np.linspace(0, np.pi / 2, 2_001)
_SIGNS = np.array([1.0, -1.0])
# VanderWeele and Ding, "Sensitivity analysis in observational research: introducing the E-value":
# a standardised difference d is like a risk ratio of exp(0.91 d).
_LOG_RATIO_PER_DEVIATION = 0.91
_RARE = 0.15  # below this risk they take an odds ratio for a risk ratio, and else its root


@dataclass(frozen=True)
class _Pair:
    """`joint` is the covariance of the two means' influences, and then of their two half-axes'."""

    comparison: Comparison
    pair: tuple[int, int]
    half_axes: Floats
    joint: Floats

    @property
    def means(self) -> Floats:
        return self.comparison.means[list(self.pair)]

    @property
    def scale(self) -> str:
        return self.comparison.scale

    @property
    def confidence(self) -> Confidence:
        df = min(self.comparison.confidence.df, self.comparison.df_of(*self.pair))
        return Confidence(self.comparison.confidence.level, df)

    def at(self, strength: float) -> Bounds:
        """With one-sided Wald limits."""
        bounds, errors = self._ends(strength)
        one_sided = self.confidence.widen(special.ndtri(self.confidence.level))
        return self._on_scale(bounds, one_sided * errors)

    def limits(self, strength: float, normal: float) -> Bounds:
        """The fit's own two margins, which may be unequal, grow by as much as Wald's do."""
        confidence = replace(self.comparison.confidence, level=2 * special.ndtr(normal) - 1)
        fitted = replace(self.comparison, confidence=confidence).of_pairs([self.pair])
        own = np.r_[fitted["conf_low"], fitted["conf_high"]]
        if self.scale != "difference":
            with np.errstate(divide="ignore"):
                own = np.log(own)
        estimate, error = self._end(0.0)
        bounds, errors = self._ends(strength)
        growth = self.confidence.widen(normal) * (errors - error)
        return self._on_scale(bounds, np.abs(own - estimate) + growth)

    def _on_scale(self, bounds: Floats, margins: Floats) -> Bounds:
        ends = np.r_[bounds, bounds - _SIGNS * margins]
        if self.scale != "difference":
            with np.errstate(over="ignore"):
                ends = np.exp(ends)
        return Bounds(*ends.tolist())

    def _ends(self, strength: float) -> Floats:
        """The two bounds, and then their two errors."""
        return np.transpose([self._end(-strength), self._end(strength)])

    def _end(self, strength: float) -> tuple[float, float]:
        """A bound with its standard error, for a ratio on the log scale."""
        direction = strength * _SIGNS * self._direction(strength)
        means = self.means + direction * self.half_axes
        if not self._are_possible(means):
            return float(np.sign(strength) * np.inf), 0.0
        slopes = {"difference": 1.0, "ratio": means, "odds_ratio": means * (1 - means)}
        gradient = _SIGNS / slopes[self.scale]
        of_bias = gradient * direction
        reported = max(
            gradient @ self.comparison.covariance[np.ix_(self.pair, self.pair)] @ gradient, 0
        )
        # The influences give the correlation, and the fit has the better variance.
        from_influence = gradient @ self.joint[:2, :2] @ gradient
        between = gradient @ self.joint[:2, 2:] @ of_bias
        between *= np.sqrt(reported / from_influence) if from_influence > 0 else 0
        variance = reported + 2 * between + of_bias @ self.joint[2:, 2:] @ of_bias
        return float(_SIGNS @ linked(means, self.scale)), float(np.sqrt(max(variance, 0)))

    def _direction(self, strength: float) -> Floats:
        if self.scale == "difference":
            return self.half_axes / max(np.hypot(*self.half_axes), 1e-300)
        circle = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        means = self.means + strength * _SIGNS * circle * self.half_axes
        with np.errstate(invalid="ignore", divide="ignore"):
            effects = np.sign(strength) * linked(means, self.scale) @ _SIGNS
        return circle[np.nan_to_num(effects, nan=np.inf).argmax()]

    def _are_possible(self, means: Floats) -> bool:
        if self.scale == "difference":
            return True
        return bool(means.min() > 0 and (self.scale == "ratio" or means.max() < 1))


def bounded_means(
    scales: Scales, comparison: Comparison, influence: Floats, predictions: tuple[Floats, ...]
) -> list[Bounded]:
    """`influence` is everyone's on the arms' means. With no `predictions`, regressions stand in."""
    y, design = scales.cohort.outcome[:, 0], scales.cohort.sampling
    tidy, effects = comparison.of_pairs(comparison.reference_pairs), []
    for row, pair in zip(tidy.itertuples(), comparison.reference_pairs, strict=True):
        half_axes = root_of_product(_noise(scales, pair, predictions), scales.weight_moments(pair))
        of_axes = take(design.extended([Explicit(half_axes.influence)]), slice(None))
        joint = covariance(
            [[Explicit(influence[:, list(pair)])], [Explicit(of_axes)]], design.whole
        )
        bounds, is_ratio = (
            _Pair(comparison, pair, half_axes.value, joint),
            comparison.scale != "difference",
        )
        effects.append(
            Bounded(
                keys={"term": row.term},
                estimate=row.estimate,
                null=1.0 if is_ratio else 0.0,
                at=bounds.at,
                intervals=Intervals(bounds.limits, bounds.confidence, is_ratio),
                pair=pair,
                response=partial(np.asarray, y),
            )
        )
    return effects


def _noise(scales: Scales, pair: tuple[int, int], predictions: tuple[Floats, ...]) -> Mean:
    y, treatment = scales.cohort.outcome[:, 0], scales.cohort.treatment
    if not predictions:
        return noise_of(scales, y, pair)
    residual = sum((y - predictions[arm]) * (treatment == arm) for arm in pair)
    return scales.mean(np.square(residual)[:, None])


def e_values(scales: Scales, comparison: Comparison) -> pd.DataFrame:
    """Of each estimate, and of the end of its interval that is nearer to no effect."""
    ratios = _as_risk_ratios(scales, comparison)
    estimate, low, high = ratios.T
    nearer = np.clip(1, low, high)
    return pd.DataFrame({"e_value": _e_value(estimate), "e_value_conf": _e_value(nearer)})


def _e_value(ratio: Floats) -> Floats:
    """RR + √(RR (RR - 1)), for a ratio turned so that it is at least 1."""
    ratio = np.maximum(ratio, 1 / ratio)
    return np.asarray(ratio + np.sqrt(ratio) * np.sqrt(ratio - 1))


def two_values(scales: Scales) -> tuple[float, float] | None:
    """Those of an outcome that has no others. The higher is the event."""
    y = scales.cohort.outcome[:, 0]
    for low, high in [(0.0, 1.0), (float(y.min()), float(y.max()))]:
        if low < high and np.isin(y, (low, high)).all():
            return low, high
    return None


def _of_risks(comparison: Comparison, low: float, high: float) -> Comparison:
    """The ratio, or the odds ratio, of the arms' risks of the `high` value."""
    return Comparison(
        arms=comparison.arms,
        means=(comparison.means - low) / (high - low),
        covariance=comparison.covariance / (high - low) ** 2,
        scale="ratio" if comparison.scale == "difference" else comparison.scale,
        confidence=comparison.confidence,
        df=comparison.df,
        risks=comparison.risks,
    )


def _as_risk_ratios(scales: Scales, comparison: Comparison) -> Floats:
    """Contrasts by the estimate and its two limits."""
    pairs, columns = comparison.reference_pairs, ["estimate", "conf_low", "conf_high"]
    y, coding = scales.cohort.outcome[:, 0], two_values(scales)
    if coding is not None:
        y, comparison = y == coding[1], _of_risks(comparison, *coding)
    try:
        values = comparison.of_pairs(pairs)[columns].to_numpy()
    except DataError:  # an arm has no events
        return np.full((len(pairs), len(columns)), np.nan)
    if comparison.scale == "ratio":
        return values
    if comparison.scale == "odds_ratio":
        return values if scales.share @ y < _RARE else np.sqrt(values)
    within_arms = replace(scales, terms=())
    deviations = [_pooled_deviation(within_arms, pair) for pair in pairs]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.exp(_LOG_RATIO_PER_DEVIATION * values / np.array(deviations)[:, None])


def _pooled_deviation(within_arms: Scales, pair: tuple[int, int]) -> float:
    in_pair = np.isin(within_arms.cohort.treatment, pair)
    squares = noise_of(within_arms, within_arms.cohort.outcome[:, 0], pair).value[0]
    rows = in_pair.sum()
    return float(np.sqrt(squares / (within_arms.share @ in_pair) * rows / (rows - 2)))
