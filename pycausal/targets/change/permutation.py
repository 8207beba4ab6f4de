"""The threshold of the paper's detectors, from permuting the rows between their two windows.

The largest gap is in the outcome's units. So its law with no change depends on the windows' sizes,
on the outcome's tails, and on whichever rows happen to stand alone. No threshold from the baseline
can follow those, and a permutation test does so exactly. Each point's gap is judged against its own
spread, or else the lone rows' wild gaps would hide every change.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from pycausal._types import Floats, Ints
from pycausal.targets.change.detector import calibrated

# Rows move in this many random groups. That keeps the test exact, and bounds its cost.
_GROUPS = 64
# An alarm needs a gap above all but this many less one of the permutations'.
_RANK = 3
_DRAWS_FOR_SPREAD = 64
_DRAWS_AT_ONCE = 512
_SIMULATED_PERIODS = 40
_ROUNDING = 1e-4  # of float32 sums, so that a permutation that ties does not count as beaten


@cache
def chance_per_period(window: int, arl: float) -> float:
    """The level of each period's test that gives a mean run length of `arl`.

    Independent tests would have the level 1 / arl. Successive ones share periods, which allows a
    higher level, and most so for the gap between two plain moving averages. A largest gap over many
    points lies between those two cases, so this is the geometric mean of their levels.
    """
    rng = np.random.default_rng(0)  # this is an integral, so no seed of the user's bears on it

    def gaps(replays: int) -> Floats:
        sums = rng.standard_normal((_SIMULATED_PERIODS + 2 * window, replays)).cumsum(axis=0)
        means = sums[window:] - sums[:-window]
        return np.abs(means[window:] - means[:-window]) / np.sqrt(2 * window)

    critical = calibrated(gaps, _SIMULATED_PERIODS, arl, alarms=1_000)
    return float(np.sqrt(2 * special.ndtr(-critical) / arl))


@dataclass(frozen=True)
class Groups:
    """Each row's group. The first `earlier` groups make up the earlier window.

    In a panel, group k + `earlier` has the same units as group k, and can only swap with it.
    """

    of_row: Ints
    count: int
    earlier: int
    are_paired: bool

    @classmethod
    def of_blocks(cls, earlier: Ints, later: Ints, rng: np.random.Generator) -> "Groups":
        """The arguments number each row's block in its window: its cluster, or itself."""
        blocks = [int(each.max()) + 1 for each in (earlier, later)]
        size = max(sum(blocks) / _GROUPS, 1)
        first, second = (max(round(count / size), 1) for count in blocks)
        of_row = np.r_[
            rng.permutation(blocks[0])[earlier] % first,
            rng.permutation(blocks[1])[later] % second + first,
        ]
        return cls(of_row, first + second, first, are_paired=False)

    @classmethod
    def of_units(cls, earlier: Ints, later: Ints) -> "Groups":
        units, group = np.unique(np.r_[earlier, later], return_inverse=True)
        count = min(len(units), _GROUPS)
        of_row = group % count + count * (np.arange(len(group)) >= len(earlier))
        return cls(of_row, 2 * count, count, are_paired=True)

    @property
    def observed(self) -> Floats:
        """1 for the groups that are in fact in the earlier window, and else 0."""
        return (np.arange(self.count) < self.earlier).astype(np.float32)

    def in_earlier_window(self, draws: int, rng: np.random.Generator) -> Floats:
        """Draws by groups, of 0 and 1."""
        if self.are_paired:
            stays = rng.random((draws, self.earlier)) < 0.5
            return np.hstack([stays, ~stays]).astype(np.float32)
        return rng.permuted(np.tile(self.observed, (draws, 1)), axis=1)


@dataclass(frozen=True)
class Verdict:
    """The point whose gap is clearest. A `strength` above 1 is an alarm."""

    point: int
    increase: bool
    strength: float


def permutation_test(
    mass: Floats,
    total: Floats,
    groups: Groups,
    least: float,
    chance: float,
    rng: np.random.Generator,
) -> Verdict:
    """A test of no change that rejects with this chance.

    `mass` and `total` hold Σ K w and Σ K w y, as regressions by groups by points. A point counts
    only where every fit has a mass above `least`.
    """
    sums = np.array([mass, total], dtype=np.float32)
    sums[np.abs(sums) < least**2] = 0  # subnormal numbers are slow

    def permuted(draws: int) -> Floats:
        return _gaps(sums, groups.in_earlier_window(draws, rng), least)

    # The spreads have their own draws, so that the observed gaps and the others are treated alike.
    spread = np.sqrt(np.mean(permuted(_DRAWS_FOR_SPREAD) ** 2, axis=0))
    spread[spread < _ROUNDING] = np.inf
    draws = max(math.ceil(_RANK / chance) - 1, _RANK)
    largest = [
        np.abs(permuted(min(_DRAWS_AT_ONCE, draws - start)) / spread).max(axis=1)
        for start in range(0, draws, _DRAWS_AT_ONCE)
    ]
    critical = np.sort(np.concatenate(largest))[-_RANK] * (1 + _ROUNDING) + _ROUNDING
    observed = _gaps(sums, groups.observed[None], least)[0] / spread
    point = int(np.abs(observed).argmax())
    return Verdict(point, bool(observed[point] > 0), float(abs(observed[point]) / critical))


def _gaps(sums: Floats, earlier: Floats, least: float) -> Floats:
    """The later window's effect less the earlier one's, as draws by points."""
    draws = len(earlier)
    mass, total = np.vstack([earlier, 1 - earlier]) @ sums
    mass[mass <= least] = np.nan
    total /= mass
    effects = total[0] if len(total) == 1 else total[0] - total[1]
    return np.nan_to_num(effects[draws:] - effects[:draws], copy=False)
