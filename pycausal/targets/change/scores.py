"""Our detector: doubly robust scores under many kernels, recent periods against all earlier ones.

In each period and under each kernel K, with e = A - propensity and r = Y - prediction, both less
their K-weighted means, the score is the sum of K e r. An effect that differs from the baseline's by
d gives it the mean d * (the sum of K e A), and a drift that is common to the arms gives it none.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import cycle
from typing import NamedTuple, Self

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask
from pycausal.inference.matrices import Matrix
from pycausal.smoothing.kernels import Kernel
from pycausal.targets.change.anchors import choose_anchors
from pycausal.targets.change.covariates import stacked
from pycausal.targets.change.detector import (
    Finding,
    GroupTerms,
    Period,
    calibrated,
    random_signs,
    sign_groups,
    watched,
)
from pycausal.targets.change.score_sums import (
    PeriodScores,
    Sums,
    baseline_noise_variance,
    compare,
    no_sums,
    period_scores,
    ratio,
)

WINDOWS = np.array([1, 2, 4, 8, 16])  # the numbers of latest periods that are tested
_MEMORY = int(WINDOWS.max())
_FLAT = 0  # the first kernel, which weighs every row alike
# A kernel's statistic is multiplied by this if it uses one column, and by its square if several.
_DISCOUNT = 0.88
# A shorter baseline is repeated, with new signs, so that the longest window fits in a replay.
_SHORTEST_REPLAY = 24
# An alarm is refuted once later periods are this many times as likely with no change as with the
# claimed one. By Wald's bound, a change of that size is wrongly refuted one time in as many.
_REFUTING_ODDS = 5.0
# The claim is first shrunk by this factor, since a change that is just found is overstated.
_CLAIM_SHARE = 0.75

# Draws a float32 multiplier for each sign group (rows) in each replay (columns).
_Multipliers = Callable[[np.random.Generator, int, int], Floats]


class Calibration(NamedTuple):
    """The thresholds for periods of the baseline's size, and for very large ones.

    A studentised sum's tails differ from the normal's by a term in one over its size.
    """

    usual: float
    large: float
    size: float  # a period's mean slope under the flat kernel

    def at(self, size: float) -> float:
        return self.large + (self.usual - self.large) * self.size / max(size, self.size)


class Claim(NamedTuple):
    """What an alarm said: that the effect under this kernel had moved by so much."""

    kernel: float
    shift: float


@dataclass(frozen=True)
class ScoreDetector:
    """The running sums under each kernel, stored as `score_sums.Sums` describes.

    After an alarm, a calibrated detector keeps the `former` periods' sums for a while. It takes
    them back if the next periods refute the alarm's `claim`.
    """

    kernel: Kernel
    anchors: Floats  # kernels by columns
    widths: Floats  # their bandwidths, infinite in a column that a kernel ignores
    bandwidth: Floats  # that of the kernels in all the columns
    prior: Floats  # the baseline's noise variance under each kernel
    total: Floats  # the sums of all the periods since any restart
    recent: Floats  # the sums of each of the last 16 of them, newest first
    calibration: Calibration | None = None
    former: Floats | None = None
    claim: Claim | None = None

    @classmethod
    def fit(cls, baseline: Sequence[Period], kernel: Kernel, bandwidth: Floats | None) -> Self:
        anchors = choose_anchors(stacked([period.x for period in baseline]), kernel, bandwidth)
        kernels = len(anchors.points)
        total = no_sums(kernels)
        detector = cls(
            kernel=kernel,
            anchors=anchors.points,
            widths=anchors.widths,
            bandwidth=anchors.joint_bandwidth,
            prior=np.zeros(kernels),
            total=total,
            recent=np.empty((0, *total.shape)),
        )
        for period in baseline:
            detector = detector.step(period)
        return replace(detector, prior=baseline_noise_variance(detector.total))

    def step(self, period: Period) -> Self:
        sums = self._scores(period).sums
        recent = np.vstack([sums[None], self.recent])[:_MEMORY]
        detector = replace(self, total=self.total + sums, recent=recent)
        if self.former is None or self.claim is None:
            return detector
        if detector._refutes(self.former, self.claim):
            return replace(detector, total=detector.total + self.former, former=None, claim=None)
        if len(recent) == _MEMORY:
            return replace(detector, former=None, claim=None)
        return detector

    def restarted(self, finding: Finding) -> Self:
        forgotten = replace(self, total=0 * self.total, recent=self.recent[:0])
        if self.calibration is None:
            return forgotten
        late = self.recent[: finding.age].sum(axis=0)
        former = self.total - late
        shift = _effects(late)[finding.kernel] - _effects(former)[finding.kernel]
        return replace(forgotten, former=former, claim=Claim(finding.kernel, shift))

    def _refutes(self, former: Floats, claim: Claim) -> bool:
        """Wald's sequential test, on the periods since the alarm."""
        kernel, shift = int(claim.kernel), _CLAIM_SHARE * claim.shift
        comparison = compare(self.total, self.total + former, self.total, self.prior, adapts=True)
        claimed = shift * Sums.of(self.total).slope[kernel] * comparison.inverse_sd[kernel]
        log_odds = claimed * (claimed / 2 - comparison.studentised_gap[kernel])
        return bool(log_odds > np.log(_REFUTING_ODDS))

    def _gaps(self, adapts: bool) -> tuple[Floats, Floats]:
        """All the gaps, with row k for the last k + 1 periods, and then those that are tested."""
        late = np.cumsum(self.recent, axis=0)
        comparison = compare(late, self.total, late[-1], self.prior, adapts)
        gaps = comparison.studentised_gap * self._emphasis
        return gaps, gaps[WINDOWS[len(late) >= WINDOWS] - 1]

    def finding(self, threshold: float, rng: np.random.Generator) -> Finding:
        """The largest studentised gap over the windows and kernels, and where it points."""
        gaps, tested = self._gaps(adapts=False)
        statistic = float(np.abs(tested).max())
        if self.calibration is not None:
            threshold = self.calibration.at(Sums.of(self.recent[:4].mean(axis=0)).slope[_FLAT])
            # The statistic lags behind a change in the noise, and the threshold makes up for that.
            gaps, tested = self._gaps(adapts=True)
            if statistic and tested.any():
                threshold *= statistic / float(np.abs(tested).max())
        if statistic < threshold:
            return Finding(threshold, statistic)

        window, strongest = np.unravel_index(np.abs(tested).argmax(), tested.shape)
        sign = np.sign(tested[window, strongest])
        evidence = sign * gaps
        # The change is dated by the best span of any length, not only of the lengths tested.
        span = int(evidence[:, strongest].argmax())
        place = int(strongest)
        if strongest == _FLAT and len(self.anchors) > 1:
            # The flat kernel has no place, so the local kernel that agrees most gives one.
            place = 1 + int(evidence[span, 1:].argmax())
        return Finding(
            threshold=threshold,
            statistic=statistic,
            kernel=int(strongest),
            age=span + 1,
            increase=bool(sign > 0),
            where=self.anchors[place],
            focus=tuple(np.flatnonzero(np.isfinite(self.widths[strongest])).tolist()),
        )

    def calibrated(
        self, baseline: Sequence[Period], arl: float, rng: np.random.Generator
    ) -> tuple[Self, float]:
        """Replay the baseline with random signs and, in case periods grow, with normal scores."""
        replay = self._replay(baseline, rng)
        usual = replay.threshold(replay.inverse_sd, random_signs, arl, rng)
        inverse_sd = replay.inverse_sd
        if not replay.persistent:  # periods are independent, so each gap's variance is known
            replay = replay.with_fewest_terms()
            inverse_sd = replay.exact_inverse_sd()
        large = replay.threshold(inverse_sd, _standard_normals, arl, rng)
        return replace(self, calibration=Calibration(usual, large, replay.size)), usual

    def arrays(self) -> dict[str, Floats]:
        optional = {"calibration": self.calibration, "former": self.former, "claim": self.claim}
        return {
            "anchors": self.anchors,
            "widths": self.widths,
            "bandwidth": self.bandwidth,
            "prior": self.prior,
            "total": self.total,
            "recent": self.recent,
        } | {name: np.array(value) for name, value in optional.items() if value is not None}

    @classmethod
    def restored(cls, kernel: Kernel, arrays: dict[str, Floats]) -> Self:
        """The detector whose `arrays` these are."""
        plain = {name: arrays[name] for name in arrays.keys() - {"calibration", "claim"}}
        calibration = Calibration(*arrays["calibration"]) if "calibration" in arrays else None
        claim = Claim(*arrays["claim"]) if "claim" in arrays else None
        return cls(kernel, calibration=calibration, claim=claim, **plain)

    @property
    def _emphasis(self) -> Floats:
        """Narrower kernels are many, so they count for less and leave the threshold lower."""
        columns_used = np.isfinite(self.widths).sum(axis=1)
        return np.asarray(_DISCOUNT ** np.minimum(columns_used, 2))

    def _kernel_weights(self, x: Matrix) -> Floats:
        """Each row's weight under each product kernel. A column that one ignores gives it 1."""
        weight = np.ones((len(x), len(self.anchors)))
        columns_used = np.isfinite(self.widths).sum(axis=1)
        single, joint = np.flatnonzero(columns_used == 1), np.flatnonzero(columns_used > 1)
        column = np.nonzero(np.isfinite(self.widths[single]))[1]
        units = self.widths[single, column] * self.kernel.width()
        for rows in row_blocks(len(x), 4 * len(self.anchors)):
            own = x[rows]
            distances = (own[:, column] - self.anchors[single, column]) / units
            weight[rows, single] = self.kernel.profile(distances**2)
            if len(joint):  # these use every column, and share their widths
                widths = self.widths[joint[0]]
                weight[rows, joint] = self.kernel.product(own, self.anchors[joint], widths)
        return weight

    def _scores(self, period: Period, sign_group: Ints | None = None) -> PeriodScores:
        """A period's sums and terms, which are all 0 unless it has both arms."""
        if 0 < period.treated.sum() < len(period.y):
            return period_scores(period, self._kernel_weights(period.x), sign_group)
        kernels = len(self.anchors)
        if sign_group is None:
            return PeriodScores(no_sums(kernels))
        groups = np.unique(sign_group)
        return PeriodScores(no_sums(kernels), GroupTerms(groups, np.zeros((kernels, len(groups)))))

    def _replay(self, baseline: Sequence[Period], rng: np.random.Generator) -> "_Replay":
        groups, group_count = sign_groups(baseline, rng)
        scores = [self._scores(*each) for each in zip(baseline, groups, strict=True)]
        terms = [each.terms for each in scores if each.terms is not None]

        laps = math.ceil(_SHORTEST_REPLAY / len(baseline))
        repeated_sums = np.array([each.sums for each in scores] * laps)
        repeated_terms = [
            GroupTerms(groups=each.groups + lap * group_count, table=each.table)
            for lap in range(laps)
            for each in terms
        ]

        inside = _window_membership(len(repeated_sums))
        late = np.tensordot(inside, repeated_sums, 1)
        longest_window = late[:, -1:]
        comparison = compare(
            late, repeated_sums.sum(axis=0), longest_window, self.prior, adapts=True
        )
        return _Replay(
            terms=repeated_terms,
            group_count=group_count * laps,
            coefficients=_gap_coefficients(inside, comparison.multiple),
            inverse_sd=comparison.inverse_sd.reshape(-1, len(self.anchors)).T,
            emphasis=self._emphasis,
            persistent=any(period.unit is not None for period in baseline),
            size=float(Sums.of(repeated_sums).slope[:, _FLAT].mean()),
        )


@dataclass(frozen=True)
class _Replay:
    """The baseline, ready to be replayed with a random multiplier on each sign group's terms.

    A test is one window at one watched period. Under each kernel, its gap is a linear form in the
    periods' scores, so a batch of replays is two matrix products.
    """

    terms: Sequence[GroupTerms]  # of each period's score
    group_count: int
    coefficients: Floats  # of the linear forms: kernels by tests by periods
    inverse_sd: Floats  # of the gaps, as monitoring estimates it: kernels by tests
    emphasis: Floats
    persistent: bool
    size: float

    def with_fewest_terms(self) -> "_Replay":
        """With normal multipliers, any root of a period's covariance will do for its terms."""
        roots = [np.transpose(np.linalg.qr(each.table.T, mode="r")) for each in self.terms]
        ends = np.cumsum([root.shape[1] for root in roots])
        terms = [
            GroupTerms(np.arange(end - root.shape[1], end), root)
            for root, end in zip(roots, ends, strict=True)
        ]
        return replace(self, terms=terms, group_count=int(ends[-1]))

    def exact_inverse_sd(self) -> Floats:
        """1 / √(Σ_t coefficient_t² Var(score_t)), for periods whose multipliers are independent."""
        score_variance = np.array([(each.table**2).sum(axis=1) for each in self.terms]).T
        gap_variance = (self.coefficients**2 @ score_variance[:, :, None])[:, :, 0]
        comparable = (self.inverse_sd > 0) & (gap_variance > 0)
        return comparable / np.sqrt(np.maximum(gap_variance, 1e-300))

    def threshold(
        self, inverse_sd: Floats, multipliers: _Multipliers, arl: float, rng: np.random.Generator
    ) -> float:
        """The threshold for these multipliers, when the gaps are studentised by `inverse_sd`."""
        count, periods = len(self.terms), len(watched(len(self.terms)))
        # Independent periods can be watched from any start, so the batches take turns.
        starts = cycle([count - periods] if self.persistent else [k * count // 4 for k in range(4)])
        # float32 halves the memory of the replays, and its rounding is far below their own error.
        forms = (self.coefficients * inverse_sd[:, :, None] * self.emphasis[:, None, None]).astype(
            np.float32
        )

        def statistics(replays: int) -> Floats:
            draws = multipliers(rng, self.group_count, replays)
            scores = np.stack([each.replayed(draws) for each in self.terms], axis=1)
            ends = (next(starts) + np.arange(periods)) % count
            gaps = (
                forms.reshape(len(forms), count, -1)[:, ends].reshape(len(forms), -1, count)
                @ scores
            )
            over_kernels = np.abs(gaps, out=gaps).max(axis=0)
            return np.asarray(over_kernels.reshape(periods, len(WINDOWS), replays).max(axis=1))

        return calibrated(statistics, periods, arl, persistent=self.persistent)


def _effects(stored: Floats) -> Floats:
    """Under each kernel, the effect less the outcome model's."""
    return ratio(Sums.of(stored).score, Sums.of(stored).slope)


def _standard_normals(rng: np.random.Generator, groups: int, replays: int) -> Floats:
    return rng.standard_normal((groups, replays), np.float32)


def _window_membership(periods: int) -> Mask:
    """Is a period in a window? Last periods by windows by periods, wrapping round the start."""
    ends = np.arange(periods)
    periods_back = (ends[:, None, None] - np.arange(periods)) % periods
    return periods_back < WINDOWS[:, None]


def _gap_coefficients(inside: Mask, multiple: Floats) -> Floats:
    """A gap takes 1 of each score inside its window, and -multiple of each outside.

    `multiple` is last periods by windows by kernels. The result is kernels by tests by periods.
    """
    periods = inside.shape[-1]
    kernels = multiple.shape[-1]
    coefficients = np.where(inside[..., None], 1.0, -multiple[:, :, None])
    return np.moveaxis(coefficients, -1, 0).reshape(kernels, -1, periods)
