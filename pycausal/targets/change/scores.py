"""Our detector: doubly robust scores under many kernels, recent periods against all earlier ones.

In each period and under each kernel K, with e = A - propensity and r = Y - prediction, both less
their K-weighted means, the score is the sum of K e r. An effect that differs from the baseline's by
d gives it the mean d * (the sum of K e A), and a drift that is common to the arms gives it none.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pycausal._ext import binning
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.search import spaced
from pycausal.targets.change.detector import (
    Finding,
    Period,
    calibrated,
    random_signs,
    sign_groups,
    watched,
)

WINDOWS = np.array([1, 2, 4, 8, 16])
_MEMORY = 16
_PRIOR_ROWS = 60.0
_DISCOUNT = 0.88
_LEAST_SLOPE = 0.01  # one row of each arm at the anchor gives 0.5
_JOINT_ANCHORS = 16
_MOST_SINGLE_COLUMNS = 40
_SHORTEST_REPLAY = 24
# A period's sums: the score, its mean per unit effect, its variance per unit noise, three terms
# of the squared contributions as a quadratic in the effect, their mean per unit noise, and the
# effective number of rows.
_SCORE, _SLOPE, _UNIT_VARIANCE, _RR, _RA, _AA, _UNIT_SQUARES, _ROWS = range(8)


def choose_anchors(
    x: Floats, kernel: Kernel, given: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """Anchors, their bandwidths (infinite in a column that one ignores), and the joint bandwidth.

    The first kernel is flat. Then each column has a low and a high anchor of its own, and the rest
    are k-means centres whose kernels weigh a quarter of the rows, on average.
    """
    from scipy.cluster.vq import vq

    mean, scale, dim = x.mean(axis=0), x.std(axis=0), x.shape[1]
    anchors, widths = [mean], [np.full(dim, np.inf)]
    for axis in range(min(dim, _MOST_SINGLE_COLUMNS)):
        ends = np.quantile(x[:, axis], [0.1, 0.9], method="inverted_cdf")
        for value in ends if ends[0] < ends[1] else (x[:, axis].min(), x[:, axis].max()):
            own = np.arange(dim) == axis
            anchors.append(np.where(own, value, mean))
            widths.append(np.where(own, 0.7 * scale if given is None else given, np.inf))
    if not dim:
        return np.array(anchors), np.array(widths), scale
    z = (x[np.lexsort(x.T)][spaced(len(x), 2000)] - mean) / scale
    centres = np.unique(z[spaced(len(z), _JOINT_ANCHORS)], axis=0)
    for _ in range(10):
        nearest = vq(z, centres)[0]
        centres = np.array([z[nearest == k].mean(axis=0) for k in np.unique(nearest)])
    factors = np.geomspace(0.3, 3 * np.sqrt(dim), 16)
    reach = [kernel.product(z, centres, np.full(dim, factor)).mean() for factor in factors]
    joint = np.interp(0.25, reach, factors) * scale if given is None else given
    return (
        np.vstack([anchors, mean + centres * scale]),
        np.vstack([widths, [joint] * len(centres)]),
        joint,
    )


def _squares(sums: Floats, effect: Floats | float) -> Floats:
    square = sums[..., _RR, :] - 2 * effect * sums[..., _RA, :] + effect**2 * sums[..., _AA, :]
    return np.asarray(np.maximum(square, 0))


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.asarray(top / np.where(bottom > 1e-12, bottom, np.inf))


def _noise(sums: Floats, effect: Floats | float, prior: Floats) -> Floats:
    """The noise variance of some periods, shrunk towards `prior` where their rows are few."""
    own, rows = _ratio(_squares(sums, effect), sums[..., _UNIT_SQUARES, :]), sums[..., _ROWS, :]
    return np.asarray((rows * own + _PRIOR_ROWS * prior) / (rows + _PRIOR_ROWS))


def _comparison(
    late: Floats, total: Floats, recent: Floats, prior: Floats
) -> tuple[Floats, Floats]:
    """The multiple of the earlier score that the late one should equal, and 1 / sd of the gap."""
    early = total - late
    comparable = (
        (early[..., _ROWS, :] >= 1) & (early[..., _SLOPE, :] > 1e-6) & (late[..., _ROWS, :] > 0.1)
    )
    effect = _ratio(early[..., _SCORE, :], early[..., _SLOPE, :]) * comparable
    multiple = _ratio(late[..., _SLOPE, :], early[..., _SLOPE, :]) * comparable
    usual = _noise(recent, effect, prior)
    variance = _noise(late, effect, usual) * late[..., _UNIT_VARIANCE, :]
    variance += _noise(early, effect, usual) * early[..., _UNIT_VARIANCE, :] * multiple**2
    return multiple, comparable / np.sqrt(np.where(variance > 0, variance, np.inf))


@dataclass(frozen=True)
class ScoreDetector:
    """`total` sums the periods since any restart; `recent` holds the last 16, newest first."""

    kernel: Kernel
    anchors: Floats
    widths: Floats
    bandwidth: Floats
    prior: Floats
    total: Floats
    recent: Floats

    @classmethod
    def fit(cls, baseline: Sequence[Period], kernel: Kernel, bandwidth: Floats | None) -> Self:
        anchors, widths, joint = choose_anchors(
            np.vstack([p.x for p in baseline]), kernel, bandwidth
        )
        empty = np.zeros((8, len(anchors)))
        detector = cls(kernel, anchors, widths, joint, empty[0], empty, empty[None][:0])
        for period in baseline:
            detector = detector.step(period)
        noise = _ratio(detector.total[_RR], detector.total[_UNIT_SQUARES])
        return replace(detector, prior=_noise(detector.total, 0.0, noise[0]))

    def _sums(self, period: Period) -> tuple[Floats, Floats]:
        """A period's sums under each kernel, and each row's contribution to the score."""
        weight = np.ones((len(period.y), len(self.anchors)))
        if not 0 < period.treated.sum() < len(period.y):
            return np.zeros((8, len(self.anchors))), 0 * weight
        for x, at, unit in zip(
            period.x.T, self.anchors.T, self.widths.T * self.kernel.width(), strict=True
        ):
            weight *= self.kernel.profile(((x[:, None] - at) / unit) ** 2)
        share = _ratio(weight, weight.sum(axis=0))
        values = np.array(
            [period.treated - period.chance, period.y - period.fitted, period.treated]
        )
        e, r, a = values[:, :, None] - (values @ share)[:, None, :]
        e *= weight
        squared, left = e * e, 1 - 2 * share + (share * share).sum(axis=0)
        er, ea = e * r, e * a
        sums = np.array(
            [er, ea, squared, er * er, er * ea, ea * ea, squared * left, squared**2]
        ).sum(axis=1)
        rows = sums[_UNIT_VARIANCE] * sums[_UNIT_SQUARES] / np.maximum(sums[_ROWS], 1e-200)
        sums[_ROWS] = rows * np.minimum(weight.sum(axis=0), 1)
        # A kernel that does not reach both arms holds only its tails' residue, which studentising
        # would blow up to the size of real evidence.
        sums *= (sums[_SLOPE] > _LEAST_SLOPE) & (sums[_UNIT_SQUARES] > _LEAST_SLOPE**2)
        return sums, er * np.sqrt(_ratio(sums[_UNIT_VARIANCE], sums[_UNIT_SQUARES]))

    def step(self, period: Period) -> Self:
        sums = self._sums(period)[0]
        return replace(
            self, total=self.total + sums, recent=np.vstack([sums[None], self.recent])[:_MEMORY]
        )

    @property
    def _emphasis(self) -> Floats:
        """Narrower kernels are many, so they count for less and leave the threshold lower."""
        return np.asarray(_DISCOUNT ** np.minimum(np.isfinite(self.widths).sum(axis=1), 2))

    def restarted(self) -> Self:
        return replace(self, total=0 * self.total, recent=self.recent[:0])

    def finding(self, threshold: float) -> Finding:
        late = np.cumsum(self.recent, axis=0)
        multiple, precision = _comparison(late, self.total, late[-1], self.prior)
        gaps = (late[:, _SCORE] - multiple * (self.total[_SCORE] - late[:, _SCORE])) * precision
        gaps *= self._emphasis
        tested = gaps[WINDOWS[len(late) >= WINDOWS] - 1]
        statistic = float(np.abs(tested).max())
        if statistic < threshold:
            return Finding(statistic)
        window, best = np.unravel_index(np.abs(tested).argmax(), tested.shape)
        sign = np.sign(tested[window, best])
        age = int((sign * gaps[:, best]).argmax())
        local = 1 + int((sign * gaps[age, 1:]).argmax()) if len(self.anchors) > 1 else 0
        place = best or local
        focus = tuple(np.flatnonzero(np.isfinite(self.widths[best])).tolist())
        return Finding(statistic, age + 1, bool(sign > 0), self.anchors[place], focus)

    def threshold(
        self,
        baseline: Sequence[Period],
        units: Sequence[Ints] | None,
        arl: float,
        rng: np.random.Generator,
    ) -> float:
        """Replay the baseline with random signs and, in case periods grow, with normal scores."""
        groups, count = sign_groups(baseline, units)
        sums, shares = [], []
        for period, group in zip(baseline, groups, strict=True):
            (total, rows), (used, slots) = self._sums(period), np.unique(group, return_inverse=True)
            table = np.zeros((len(used), len(self.anchors)))
            binning.add_by_group(slots, np.ones(len(slots)), rows, table)
            sums.append(total)
            shares.append((used, table))
        # A short baseline is repeated, with new signs, until the longest window fits.
        laps = -(-_SHORTEST_REPLAY // len(baseline))
        shares = [(used + lap * count, table) for lap in range(laps) for used, table in shares]
        stacked, ends = np.array(sums * laps), np.array(watched(len(baseline) * laps))
        back = (ends[:, None, None] - np.arange(len(stacked))) % len(stacked)
        inside = back < WINDOWS[:, None]
        late = np.tensordot(inside, stacked, 1)
        multiple, precision = _comparison(late, stacked.sum(axis=0), late[:, -1:], self.prior)
        # Per kernel, each statistic is a linear form in the periods' scores.
        forms = np.where(inside[..., None], 1.0, -multiple[:, :, None]).transpose(3, 0, 1, 2)
        forms = forms.reshape(len(self.anchors), -1, len(stacked))

        def limit(scale: Floats, multipliers: Any) -> float:
            scaled = (forms * scale * self._emphasis[:, None, None]).astype(np.float32)

            def replay(replays: int) -> Floats:
                draws = multipliers(replays)
                scores = np.stack(
                    [table.T.astype(np.float32) @ draws[used] for used, table in shares], axis=1
                )
                gaps = np.abs(scaled @ scores).max(axis=0)
                return np.asarray(gaps.reshape(len(ends), len(WINDOWS), -1).max(axis=1))

            return calibrated(replay, len(ends), arl, persistent=units is not None)

        scale = precision.reshape(-1, len(self.anchors)).T[:, :, None]
        found = limit(scale, lambda replays: random_signs(rng, count * laps, replays))
        if units is None:  # periods are independent, so each statistic's variance is known
            spread = np.array([(table**2).sum(axis=0) for _, table in shares]).T[:, :, None]
            scale = (scale > 0) / np.sqrt(np.maximum(forms**2 @ spread, 1e-300))
        return max(
            found, limit(scale, lambda k: rng.standard_normal((count * laps, k), np.float32))
        )

    def arrays(self) -> dict[str, Any]:
        names = ("anchors", "widths", "bandwidth", "prior", "total", "recent")
        return {name: getattr(self, name) for name in names}
