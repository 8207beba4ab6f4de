"""What a detector takes and gives, and how simulated paths become a threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from pycausal._types import Floats, Ints

CALIBRATION_PERIODS = 120
_GROUPS_PER_PERIOD = 64
_UNIT_GROUPS = 256


@dataclass(frozen=True)
class Period:
    """One period's rows. `chance` is the propensity, and `fitted` the predicted outcome."""

    x: Floats
    treated: Floats
    y: Floats
    chance: Floats
    fitted: Floats


@dataclass(frozen=True)
class Finding:
    """The evidence of a change that began `age` periods ago, counting this one.

    `where` holds covariate values, and `focus` the columns that single the place out, if any do.
    """

    statistic: float = 0.0
    age: int = 1
    increase: bool = True
    where: Floats | None = None
    focus: tuple[int, ...] = ()


class Detector(Protocol):
    """Immutable: each step returns the next detector, so a failed update leaves no trace."""

    @property
    def bandwidth(self) -> Floats: ...

    def step(self, period: Period) -> Self: ...

    def finding(self, threshold: float) -> Finding:
        """The statistic now and, if it reaches the threshold, the change that it points to."""

    def restarted(self) -> Self: ...

    def threshold(
        self,
        baseline: Sequence[Period],
        units: Sequence[Ints] | None,
        arl: float,
        rng: np.random.Generator,
    ) -> float: ...

    def arrays(self) -> dict[str, Any]:
        """The state, for saving."""


def sign_groups(periods: Sequence[Period], units: Sequence[Ints] | None) -> tuple[list[Ints], int]:
    """Which random sign each row takes, and how many signs there are.

    A unit has one sign for its whole series, which keeps its dependence over time. Beyond a few
    dozen rows a period, rows share signs: that keeps the variance, and bounds the cost.
    """
    if units is not None:
        groups = [unit % _UNIT_GROUPS for unit in units]
    else:
        sizes = [min(len(period.y), _GROUPS_PER_PERIOD) for period in periods]
        starts = np.cumsum([0, *sizes])
        groups = [
            s + np.arange(len(p.y)) % _GROUPS_PER_PERIOD
            for s, p in zip(starts, periods, strict=False)
        ]
    return groups, max(int(group.max(initial=0)) for group in groups) + 1


def watched(count: int) -> range:
    """The periods of a replay that stand for monitoring. Few of their windows wrap round."""
    return range(count // 3, count)


def random_signs(rng: np.random.Generator, groups: int, replays: int) -> Floats:
    return (2 * rng.integers(2, size=(groups, replays), dtype=np.int8) - 1).astype(np.float32)


def calibrated(
    replay: Callable[[int], Floats], periods: int, arl: float, persistent: bool = False
) -> float:
    """The threshold at which replays of the baseline give a mean run length of `arl`.

    `replay(count)` returns periods-by-count statistics. Past a replay's end, alarms are taken to
    come at the rate of its second half. If the statistics are `persistent`, that half meets the
    same slow swings again and raises too few alarms, so the first half's rate is used.
    """
    total = int(max(500, 400 * arl / periods))
    counts = [len(part) for part in np.array_split(np.arange(total), -(-total // 1000))]
    highest = np.sort(
        np.maximum.accumulate(np.hstack([replay(c) for c in counts], dtype=float), axis=0), axis=1
    )

    def run_length(threshold: float) -> float:
        alive = np.array([total, *(row.searchsorted(threshold) for row in highest)]) / total
        alive = alive[: periods // 2 + 1] if persistent else alive
        late = alive[1 if persistent else periods // 2 :]
        if late[0] == late[-1]:
            return float(np.inf if late[-1] else alive.sum())
        return float(alive[:-1].sum() + alive[-1] * late[:-1].sum() / (late[0] - late[-1]))

    low, high = 0.0, float(highest.max()) * 1.001
    for _ in range(20):
        middle = (low + high) / 2
        low, high = (middle, high) if run_length(middle) < arl else (low, middle)
    return high
