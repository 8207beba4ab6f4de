"""Inference on a distance: the contact and triangle intervals, and the test of no effect.

Below, `gap` is the estimated difference between two densities, and G is a draw of its error.

The default interval is ours: from the estimate less an upper quantile of `excess`, to the estimate
plus z standard errors. It is lopsided because noise raises a distance wherever the densities touch,
and cannot lower it there. The triangle interval has the radius of the paper's Algorithm 1, from
normal draws unless bootstrap="refit" resamples rows as the paper does.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pycausal._types import Floats
from pycausal.inference.uncertainty import Confidence, exceedance, std_errors
from pycausal.study.study import Arms
from pycausal.targets.l1.density import l1_distance
from pycausal.targets.l1.errors import Errors


@dataclass(frozen=True)
class Distance:
    """A distance, and draws of three integrals."""

    estimate: float
    std_error: float  # of the integral of sign(gap) G
    noise: Floats  # of |G|: the distance that chance alone would give
    excess: Floats  # of |true gap + G| - |true gap|: how far the estimate exceeds the truth
    arm_noise: tuple[Floats, ...]  # of each arm's own |error|, for the triangle interval alone
    dimension: float | None = None  # of the noise, if its scale is to be taken as estimated

    def row(self, confidence: Confidence, testable: bool) -> dict[str, float]:
        """The tidy row. Few clusters widen every quantile as they widen a normal one."""
        widening = confidence.critical / Confidence(confidence.level).critical
        if self.arm_noise:
            # Algorithm 1: by the triangle inequality, the error is at most the two arms' own.
            ends = [np.quantile(noise, 1 - confidence.tail) for noise in self.arm_noise]
            below = above = widening * sum(ends)
        else:
            below = max(0.0, widening * np.quantile(self.excess, 1 - confidence.tail))
            above = confidence.critical * self.std_error
        return tidy_row(
            estimate=self.estimate,
            std_error=self.std_error,
            below=below,
            above=above,
            p_value=self.p_value(confidence) if testable else np.nan,
            noise=self.noise,
        )

    def p_value(self, confidence: Confidence) -> float:
        if self.dimension is not None:
            df = confidence.df * self.dimension
            return _exceedance_at_estimated_scale(self.noise, self.estimate, df)
        # The test must not depend on the level, so it is widened as a 95% interval is.
        return exceedance(self.noise * confidence.widen(1.96) / 1.96, self.estimate)


def _exceedance_at_estimated_scale(noise: Floats, estimate: float, df: float) -> float:
    """The chance that a draw over √(χ² / df) reaches the estimate, as in an F test."""
    if np.isinf(df) or estimate == 0:
        return exceedance(noise, estimate)
    as_large = special.chdtr(df, df * (noise / estimate) ** 2).sum()
    return float((1 + as_large) / (1 + len(noise)))


def _dimension(covariance: Floats, volume: Floats) -> float:
    """The number of independent nodes whose mean standard error would be as well estimated.

    Two estimated standard errors have the square of their nodes' correlation.
    """
    std_error = std_errors(covariance)
    if not std_error.any():
        return 1.0
    unit = np.where(std_error > 0, std_error, np.inf)
    share = std_error * volume / (std_error @ volume)
    return float(1 / (share @ np.square(covariance / unit / unit[:, None]) @ share))


def tidy_row(
    estimate: float,
    std_error: float,
    below: float,
    above: float,
    p_value: float,
    noise: Floats,
) -> dict[str, float]:
    """`below` and `above` are the interval's two margins. A distance lies between 0 and 2."""
    return {
        "estimate": float(estimate),
        "std_error": float(std_error),
        "conf_low": float(max(estimate - below, 0.0)),
        "conf_high": float(min(estimate + above, 2.0)),
        "p_value": float(p_value),
        "total_variation": float(estimate / 2),
        "noise_floor": float(noise.mean()),
        "debiased": debiased(estimate, noise),
    }


def debiased(estimate: float, noise: Floats) -> float:
    """√(estimate² - the mean square of the noise), or 0 if that is negative.

    A normal estimate's square exceeds the truth's, on average, by the mean square of its error.
    This takes the same to hold of the integral, as it does exactly when there is no effect.
    """
    return float(np.sqrt(max(estimate**2 - np.square(noise).mean(), 0)))


def measure_distance(errors: Errors, arm: int, versus: int, n: int) -> Distance:
    first, second, volume = errors.densities[arm], errors.densities[versus], errors.nodes.volume
    gap = first.at(errors.nodes) - second.at(errors.nodes)
    of_gap = errors.of_gap(arm, versus)
    draws = errors.inflate_sparse_nodes(of_gap, [arm, versus])

    # The true gap is taken to be 0 in the contact set, where the estimate is within
    # sqrt(log n) standard errors of 0, and elsewhere to be the estimate.
    is_clear = np.abs(gap) > np.sqrt(np.log(n)) * std_errors(of_gap.covariance)
    thresholded_gap = np.where(is_clear, gap, 0)
    distances = _sizes(draws, thresholded_gap, volume)
    if errors.refits is None:
        # Normal draws are used with both signs, so that swapping the arms changes nothing.
        distances = np.concatenate([distances, _sizes(draws, -thresholded_gap, volume)])

    arm_noise: tuple[Floats, ...] = ()
    if errors.inference.interval == "triangle":
        arm_noise = tuple(
            np.abs(errors.inflate_sparse_nodes(errors.of_arm(each), [each])) @ volume
            for each in (arm, versus)
        )
    gradient = np.sign(gap) * volume
    dimension = None
    if first.fit.correction is not None:
        dimension = _dimension(of_gap.covariance, volume)
    return Distance(
        estimate=l1_distance(first, second),
        std_error=float(np.sqrt(max(gradient @ of_gap.covariance @ gradient, 0))),
        noise=_sizes(draws, 0.0, volume),
        excess=distances - np.abs(thresholded_gap) @ volume,
        arm_noise=arm_noise,
        dimension=dimension,
    )


def _sizes(draws: Floats, gap: Floats | float, volume: Floats) -> Floats:
    """The integral of |gap + G|, for each draw."""
    values = draws + gap
    return np.abs(values, out=values) @ volume


def distance_table(errors: Errors, arms: Arms) -> pd.DataFrame:
    """The tidy row of each contrast. Unequal bandwidths part equal distributions, so no test."""
    fit, space = errors.densities[0].fit, errors.densities[0].space
    rows = []
    for arm in arms.others:
        distance = measure_distance(errors, arm, arms.reference, fit.n)
        confidence = fit.confidence(errors.inference.level, arm, arms.reference)
        rows.append({"term": arms.term(arm), **distance.row(confidence, space.common_bandwidth)})
    return pd.DataFrame(rows)
