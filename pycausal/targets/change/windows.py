"""The paper's detectors: the largest gap between kernel fits of the effect on two windows.

They are Algorithm 1 of Madrid Padilla and Yu, and the difference-based kernel method (DK) that
they compare it with. Every fit is a weighted Nadaraya-Watson regression, Σ K w y / Σ K w.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.search import spaced
from pycausal.smoothing.sums import kernel_sums
from pycausal.targets.change.detector import (
    Finding,
    GroupTerms,
    Period,
    calibrated,
    random_signs,
    sign_groups,
    watched,
)

_MOST_POINTS = 2_000  # at which the windows are compared, so that the cost is linear in the rows
_NO_WEIGHT = 1e-12  # a point with no more kernel weight than this in some fit is left out

# A period is stored as one matrix, in saved monitors too. Its columns are the covariates, the
# response, and the row's weights in two regressions.
_TRAILING_COLUMNS = 3
_COVARIATES = slice(None, -_TRAILING_COLUMNS)
_RESPONSE = -3
_WEIGHTS = slice(-2, None)

# The effect is the first regression less the second.
_CONTRAST = np.array([1, -1])


@dataclass(frozen=True)
class _WindowFits:
    """The regressions on the earlier and the later window, at the points that they all reach."""

    points: Floats
    mass: Floats  # Σ K w: windows by points by regressions
    fitted: Floats  # Σ K w y / Σ K w, in the same shape

    def gaps(self) -> Floats:
        """The later window's effect less the earlier one's, at each point."""
        earlier, later = self.fitted
        regressions = earlier.shape[1]
        return (later - earlier) @ _CONTRAST[:regressions]

    def pooled(self) -> Floats:
        """The regressions on both windows together, as under no change."""
        return (self.mass * self.fitted).sum(axis=0) / self.mass.sum(axis=0)


@dataclass(frozen=True)
class WindowDetector:
    """The last two windows of periods. `form` says how a window's effect is estimated.

    - "weighted" (Algorithm 1) regresses Y (A/π - (1 - A)/(1 - π)), and needs no second regression.
    - "normalised" regresses Y within each arm, with the weights 1/π and 1/(1 - π).
    - "arms" (DK) regresses Y within each arm, with no weights.
    """

    form: str
    window: int  # in periods
    kernel: Kernel
    bandwidth: Floats  # empty if there are no covariates
    recent: tuple[Floats, ...] = ()  # the stored periods, oldest first

    def step(self, period: Period) -> Self:
        recent = (*self.recent, self._stored(period))
        return replace(self, recent=recent[-2 * self.window :])

    def restarted(self) -> Self:
        return replace(self, recent=())

    def finding(self, threshold: float) -> Finding:
        """The largest gap and its place, which costs nothing more to find below the threshold."""
        if len(self.recent) != 2 * self.window:
            return Finding()
        fits = self._fits(self.recent)
        if fits is None:
            return Finding()
        gaps = fits.gaps()
        largest = int(np.abs(gaps).argmax())
        covariates = len(self.bandwidth)
        return Finding(
            statistic=float(abs(gaps[largest])),
            age=self.window,
            increase=bool(gaps[largest] > 0),
            where=fits.points[largest, :covariates],
            focus=tuple(range(covariates)),
        )

    def threshold(
        self,
        baseline: Sequence[Period],
        units: Sequence[Ints] | None,
        arl: float,
        rng: np.random.Generator,
    ) -> float:
        """Replay the baseline with random signs on its residuals."""
        periods = [self._stored(period) for period in baseline]
        groups, group_count = sign_groups(baseline, units)
        terms = []
        for end in watched(len(periods)):
            # A negative position wraps round to the baseline's end.
            span = range(end + 1 - 2 * self.window, end + 1)
            terms.append(self._gap_terms([periods[t] for t in span], [groups[t] for t in span]))

        def statistics(replays: int) -> Floats:
            signs = random_signs(rng, group_count, replays)
            return np.array([np.abs(each.replayed(signs)).max(axis=0, initial=0) for each in terms])

        return calibrated(statistics, len(terms), arl)

    def arrays(self) -> dict[str, Floats]:
        no_rows = np.empty((0, len(self._stored_bandwidth) + _TRAILING_COLUMNS))
        return {
            "bandwidth": self.bandwidth,
            "rows": np.vstack([no_rows, *self.recent]),
            "sizes": np.array([len(period) for period in self.recent], dtype=np.int64),
        }

    def restored(self, arrays: dict[str, Floats]) -> Self:
        """This detector, in the state that `arrays` saved."""
        # The last cut is at the end of the rows, and leaves an empty piece after it.
        recent = np.split(arrays["rows"], np.cumsum(arrays["sizes"]))[:-1]
        return replace(self, bandwidth=arrays["bandwidth"], recent=tuple(recent))

    @property
    def _regressions(self) -> int:
        if self.form == "weighted":
            return 1
        return 2

    @property
    def _stored_bandwidth(self) -> Floats:
        """The bandwidth of the stored covariates, which are one constant column if none exist."""
        if len(self.bandwidth) == 0:
            return np.ones(1)
        return self.bandwidth

    def _stored(self, period: Period) -> Floats:
        """The period as one matrix: covariates, response, and weights in the two regressions."""
        n = len(period.y)
        x = period.x
        if x.shape[1] == 0:
            x = np.zeros((n, 1))
        treated = period.treated
        untreated = 1 - period.treated
        if self.form == "arms":
            return np.column_stack([x, period.y, treated, untreated])
        treated_weight = treated / period.chance
        untreated_weight = untreated / (1 - period.chance)
        if self.form == "weighted":
            weighted_outcome = period.y * (treated_weight - untreated_weight)
            return np.column_stack([x, weighted_outcome, np.ones(n), np.zeros(n)])
        return np.column_stack([x, period.y, treated_weight, untreated_weight])

    def _fits(self, periods: Sequence[Floats]) -> _WindowFits | None:
        """Fit both windows, unless there is no point at which they both have weight."""
        earlier = np.vstack(periods[: self.window])
        later = np.vstack(periods[self.window :])
        if len(earlier) == 0 or len(later) == 0:
            return None
        points = self._points(earlier, later)
        sums = np.array([self._kernel_sums(points, earlier), self._kernel_sums(points, later)])
        mass, total = np.split(sums, 2, axis=2)
        reached = (mass > _NO_WEIGHT).all(axis=(0, 2))
        if not reached.any():
            return None
        return _WindowFits(
            points=points[reached],
            mass=mass[:, reached],
            fitted=total[:, reached] / mass[:, reached],
        )

    def _points(self, earlier: Floats, later: Floats) -> Floats:
        """The windows' own covariate values, thinned if they are many or all the same."""
        points = np.vstack([earlier, later])[:, _COVARIATES]
        if len(points) > _MOST_POINTS or len(self.bandwidth) == 0:
            distinct = np.unique(points, axis=0)
            return distinct[spaced(len(distinct), _MOST_POINTS)]
        return points

    def _kernel_sums(self, points: Floats, rows: Floats) -> Floats:
        """At each point, Σ K w for each regression and then Σ K w y for each, from one pass."""
        weights = rows[:, _WEIGHTS][:, : self._regressions]
        values = np.hstack([weights, weights * rows[:, _RESPONSE, None]])
        return kernel_sums(
            points, rows[:, _COVARIATES], values, self.kernel, self._stored_bandwidth
        )

    def _gap_terms(self, periods: Sequence[Floats], groups: Sequence[Ints]) -> GroupTerms:
        """What each sign group in two windows adds to the gap at each point, up to a common sign.

        A row adds ± K w (y - pooled fit) / Σ K w, with the sign of its window and its regression.
        """
        present = np.unique(np.concatenate(groups))
        fits = self._fits(periods)
        if fits is None:
            return GroupTerms(groups=present, table=np.empty((0, len(present)), dtype=np.float32))
        pooled = fits.pooled()
        table = np.zeros((len(present), len(fits.points)))
        for place, (period, group) in enumerate(zip(periods, groups, strict=True)):
            half = place // self.window  # 0 in the earlier window, and 1 in the later
            slots = np.searchsorted(present, group)
            # In blocks, so that a large period's rows-by-points matrix is never formed.
            for block in row_blocks(len(period), len(fits.points)):
                rows = period[block]
                response = rows[:, _RESPONSE, None]
                kernel = self.kernel.product(
                    rows[:, _COVARIATES], fits.points, self._stored_bandwidth
                )
                for regression in range(self._regressions):
                    mass = fits.mass[half, :, regression]
                    terms = kernel * (response - pooled[:, regression]) / mass
                    signed_weight = (-1.0) ** (half + regression) * rows[:, _WEIGHTS][:, regression]
                    binning.add_by_group(slots[block], signed_weight, terms, table)
        # A table is kept for every watched period, and float32 halves their memory.
        return GroupTerms(groups=present, table=table.T.astype(np.float32))


def default_bandwidth(x: Floats, rows_in_window: float) -> Floats:
    """Twice Scott's rule: a maximum over points is at the mercy of the sparsest window."""
    return np.asarray(2 * x.std(axis=0) * rows_in_window ** (-1 / (4 + x.shape[1])))
