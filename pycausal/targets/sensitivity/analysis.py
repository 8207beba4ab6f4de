"""The bounds at given shares, the robustness values, and the strength of observed covariates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError, nearest
from pycausal._types import Floats
from pycausal.reading.columns import header_for
from pycausal.targets.sensitivity.intervals import (
    HALVINGS,
    Bounds,
    Interval,
    Intervals,
    strength_of,
)
from pycausal.targets.sensitivity.scales import Scales, noise_of

_POINTS_TO_DRAW = 60


@dataclass(frozen=True)
class Bounded:
    """One estimate, and its bounds `at` any strength. Its `keys` name it in a tidy table.

    It is the effect on `response` between the arms of `pair`, by which benchmarks are measured.
    """

    keys: dict[str, object]
    estimate: float
    null: float
    at: Callable[[float], Bounds]
    intervals: Intervals
    pair: tuple[int, int]
    response: Callable[[], Floats]

    def bound(self, strength: float) -> float:
        """On the side of no effect, as are `limit` and `interval_end`."""
        bounds = self.at(strength)
        return self._nearer(bounds.bound_low, bounds.bound_high)

    def limit(self, strength: float) -> float:
        bounds = self.at(strength)
        return self._nearer(bounds.conf_low, bounds.conf_high)

    def interval_end(self, strength: float) -> float:
        return self._nearer(*self.intervals.at(strength))

    def _nearer(self, low: float, high: float) -> float:
        return low if self.estimate >= self.null else high

    def robustness(self, end: Callable[[float], float]) -> float:
        """The least share, of outcome and treatment alike, at which `end` reaches no effect."""
        sign = np.sign(self.estimate - self.null)

        def holds(share: float) -> bool:
            return bool(sign * (end(float(strength_of(share, share))) - self.null) > 0)

        if not holds(0.0):
            return 0.0
        low, high = 0.0, 1.0
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        return high


@dataclass(frozen=True)
class Contour:
    """The nearer bound of a tidy `row`, at each of some `strengths`, out to the `widest` share."""

    row: int
    strengths: Floats
    bounds: Floats
    widest: float


@dataclass(frozen=True)
class SensitivityEstimates:
    """`benchmarks` has a row for each row of `tidy` and each benchmark, in that order.

    If the E-values are those of a risk, `two_values` has the outcome's: the event's is the second.
    """

    tidy: pd.DataFrame
    benchmarks: pd.DataFrame
    contours: list[Contour]
    null: float
    outcome_share: float
    treatment_share: float
    two_values: tuple[float, float] | None = None


def widest_share(robustness: float, marked: Sequence[float]) -> float:
    """How far a plot must run to show the line of no effect, and some marked shares."""
    return min(max(2 * robustness, 1.2 * max(marked), 0.05), 0.95)


def analyse(
    effects: Sequence[Bounded],
    scales: Scales,
    outcome_share: float,
    treatment_share: float,
    benchmarks: Sequence[Sequence[str]],
) -> SensitivityEstimates:
    strength = float(strength_of(outcome_share, treatment_share))
    tidy = pd.DataFrame(
        {
            **effect.keys,
            "estimate": effect.estimate,
            **effect.at(strength)._asdict(),
            "robustness": effect.robustness(effect.bound),
            "robustness_conf": effect.robustness(effect.limit),
            **effect.intervals.at(strength)._asdict(),
            "robustness_interval": effect.robustness(effect.interval_end),
        }
        for effect in effects
    )
    table = _benchmark_table(effects, scales, benchmarks)
    marked = [outcome_share, treatment_share, *table["outcome_share"], *table["treatment_share"]]
    contours = []
    for row in tidy.groupby("term", sort=False)["robustness"].idxmax():
        widest = widest_share(tidy["robustness"][row], marked)
        # Closer together near 0, where all of the plot lies if one of its axes is short.
        strengths = strength_of(widest, widest) * np.linspace(0, 1, _POINTS_TO_DRAW) ** 2
        bounds = np.array([effects[row].bound(each) for each in strengths])
        contours.append(Contour(row, strengths, bounds, widest))
    null = effects[0].null
    return SensitivityEstimates(tidy, table, contours, null, outcome_share, treatment_share)


def _benchmark_table(
    effects: Sequence[Bounded], scales: Scales, benchmarks: Sequence[Sequence[str]]
) -> pd.DataFrame:
    """A covariate's shares are what the regressions gain from it, over their σ² and ν²."""
    known = [variable.name for variable in scales.cohort.variables.each]
    benchmarks = [[header_for(name, known) for name in group] for group in benchmarks]
    for name in (name for group in benchmarks for name in group if name not in known):
        raise PycausalError(
            f"A benchmark must be a covariate of the fit, and {name!r} is not."
            f"{nearest(name, known)}"
        )
    whole = scales.by_regressions()
    shorter = [scales.by_regressions(without=group) for group in benchmarks]
    rows = []
    for effect in effects if benchmarks else ():
        noise, weights = _squared_scales(whole, effect)
        for group, short in zip(benchmarks, shorter, strict=True):
            short_noise, short_weights = _squared_scales(short, effect)
            outcome = float(np.clip(short_noise / max(noise, 1e-300) - 1, 0, 1))
            treatment = float(np.clip(1 - short_weights / weights, 0, 1))
            strength = float(strength_of(outcome, treatment))
            ends = [*effect.at(strength), *effect.intervals.at(strength)]
            rows.append([*effect.keys.values(), " + ".join(group), outcome, treatment, *ends])
    names = ["benchmark", "outcome_share", "treatment_share"]
    return pd.DataFrame(
        rows, columns=[*effects[0].keys, *names, *Bounds._fields, *Interval._fields]
    )


def _squared_scales(scales: Scales, effect: Bounded) -> tuple[float, float]:
    noise = noise_of(scales, effect.response(), effect.pair)
    return float(noise.value[0]), float(scales.weight_moments(effect.pair).value.sum())
