"""What a detector takes and gives, and how simulated paths become a threshold."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from pycausal._types import Floats, Ints
from pycausal.inference.matrices import Matrix

CALIBRATION_PERIODS = 120  # the most periods, from the baseline's end, that set the threshold

# The most random signs for the rows of one period, and for the units of a panel.
_GROUPS_PER_PERIOD = 64
_UNIT_GROUPS = 256

# The replays together last about this many mean run lengths, and so raise about as many alarms.
# With 150, a run length is known to 8%.
_RUN_LENGTHS_REPLAYED = 150
_FEWEST_REPLAYS = 500
_REPLAYS_PER_BATCH = 125  # keeps a batch in the cache
_BISECTIONS = 20  # finds the threshold to a millionth of the largest statistic


@dataclass(frozen=True)
class Period:
    """One period's rows. `chance` is the propensity, and `fitted` the predicted outcome.

    `predicted` is the predicted effect. Clusters are numbered from 0 in each period. A `unit` has
    the same number in every period.
    """

    x: Matrix
    treated: Floats
    y: Floats
    chance: Floats
    fitted: Floats
    predicted: Floats
    cluster: Ints | None = None
    unit: Ints | None = None


@dataclass(frozen=True)
class Finding:
    """The evidence of a change that began `age` periods ago, counting this one.

    `where` holds covariate values, and `focus` the columns that single the place out, if any do.
    A score detector says under which `kernel` it is strongest.
    """

    threshold: float
    statistic: float = 0.0
    age: int = 1
    increase: bool = True
    where: Floats | None = None
    focus: tuple[int, ...] = ()
    kernel: int = 0

    @property
    def is_alarm(self) -> bool:
        return self.statistic >= self.threshold


class Detector(Protocol):
    """Immutable: each step returns the next detector, so a failed update leaves no trace."""

    @property
    def bandwidth(self) -> Floats: ...

    def step(self, period: Period) -> Self:
        """The detector after one more period."""

    def finding(self, threshold: float, rng: np.random.Generator) -> Finding:
        """The statistic now and, if it raises an alarm, the change that it points to.

        `threshold` is the last period's. It stands unless the detector has been calibrated.
        """

    def restarted(self, finding: Finding) -> Self:
        """The detector after an alarm, with the periods so far set aside."""

    def calibrated(
        self, baseline: Sequence[Period], arl: float, rng: np.random.Generator
    ) -> tuple[Self, float]:
        """The detector with a mean run length of `arl` to a false alarm, and its threshold now."""

    def arrays(self) -> dict[str, Floats]:
        """The state, for saving."""


@dataclass(frozen=True)
class GroupTerms:
    """Some sums over rows, split into the terms that each sign group adds."""

    groups: Ints  # those that have rows here
    table: Floats  # sums by groups

    def replayed(self, multipliers: Floats) -> Floats:
        """The sums in each replay, given a float32 multiplier for every group in every replay."""
        return self.table.astype(np.float32, copy=False) @ multipliers[self.groups]


def sign_groups(periods: Sequence[Period], rng: np.random.Generator) -> tuple[list[Ints], int]:
    """Which random sign each row takes, and how many signs there are.

    A unit has one sign for its whole series, which keeps its dependence over time. Beyond a few
    dozen rows a period, rows share signs, which bounds the cost.
    """
    units = [period.unit for period in periods if period.unit is not None]
    if units:
        known = np.unique(np.concatenate(units))
        of_unit = _dealt(len(known), _UNIT_GROUPS, rng)
        own = [np.empty(0) if period.unit is None else period.unit for period in periods]
        groups = [of_unit[np.searchsorted(known, unit)] for unit in own]
    else:
        groups = _groups_within_periods(periods, rng)
    last_group = max(int(group.max(initial=0)) for group in groups)
    return groups, last_group + 1


def _groups_within_periods(periods: Sequence[Period], rng: np.random.Generator) -> list[Ints]:
    """Deal each period's rows, or clusters, to groups that no other period has."""
    groups = []
    first_group = 0
    for period in periods:
        blocks = np.arange(len(period.y)) if period.cluster is None else period.cluster
        count = int(blocks.max(initial=-1)) + 1
        groups.append(first_group + _dealt(count, _GROUPS_PER_PERIOD, rng)[blocks])
        first_group += min(count, _GROUPS_PER_PERIOD)
    return groups


def _dealt(count: int, groups: int, rng: np.random.Generator) -> Ints:
    """A group for each of `count` things, which is its own if there are groups enough.

    Sorted rows that were dealt in turn would give every group the same mix, and so the same total.
    """
    return np.arange(count) if count <= groups else rng.permutation(count) % groups


def watched(count: int) -> range:
    """The periods of a replay that stand for monitoring. Few of their windows wrap round."""
    return range(count // 3, count)


def random_signs(rng: np.random.Generator, groups: int, replays: int) -> Floats:
    """-1 or +1 for each group in each replay, as float32, the type that replays work in."""
    bits = np.unpackbits(rng.integers(256, size=groups * replays // 8 + 1, dtype=np.uint8))
    coins = bits[: groups * replays].view(np.int8).reshape(groups, replays)
    return (2 * coins - 1).astype(np.float32)


def calibrated(
    replay: Callable[[int], Floats],
    periods: int,
    arl: float,
    persistent: bool = False,
    alarms: int = _RUN_LENGTHS_REPLAYED,
) -> float:
    """The threshold at which replays of the baseline give a mean run length of `arl`.

    `replay(count)` returns periods-by-count statistics. Past a replay's end, alarms are taken to
    come at the rate of its second half. If the statistics are `persistent`, that half meets the
    same slow swings again and raises too few alarms, so the first half's rate is used.
    """
    replays = int(max(_FEWEST_REPLAYS, alarms * arl / periods))
    maxima = _running_maxima(replay, replays)
    halfway = periods // 2

    def run_length(threshold: float) -> float:
        survival = _survival(maxima, threshold)
        if persistent:
            return _mean_run_length(survival[: halfway + 1], steady_from=1)
        return _mean_run_length(survival, steady_from=halfway)

    low = 0.0
    high = float(maxima.max()) * 1.001  # just above every statistic
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if run_length(middle) < arl:
            low = middle
        else:
            high = middle
    return high


def _running_maxima(replay: Callable[[int], Floats], replays: int) -> Floats:
    """For each period, the replays' largest statistics so far, in rising order."""
    batches = np.array_split(np.arange(replays), math.ceil(replays / _REPLAYS_PER_BATCH))
    maxima = np.hstack([replay(len(batch)) for batch in batches], dtype=float)
    # In place, since a long mean run length needs many replays.
    np.maximum.accumulate(maxima, axis=0, out=maxima)
    maxima.sort(axis=1)
    return maxima


def _survival(maxima: Floats, threshold: float) -> Floats:
    """S(t), the share of replays with no alarm in their first t periods, from S(0) = 1."""
    replays = maxima.shape[1]
    without_alarm = [period.searchsorted(threshold) for period in maxima]
    return np.array([replays, *without_alarm]) / replays


def _mean_run_length(survival: Floats, steady_from: int) -> float:
    """Σ_t S(t), with a geometric tail past the last period T: Σ_{t<T} S(t) + S(T) / hazard.

    The hazard is the alarms per period at risk, from period `steady_from` on.
    """
    steady = survival[steady_from:]
    if steady[0] == 0:  # every replay had ended by then
        return float(survival.sum())
    alarms = steady[0] - steady[-1]
    if alarms == 0:
        return math.inf
    at_risk = steady[:-1].sum()
    return float(survival[:-1].sum() + survival[-1] * at_risk / alarms)
