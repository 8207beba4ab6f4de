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
from pycausal.inference.matrices import as_array
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.search import spaced
from pycausal.smoothing.sums import kernel_sums
from pycausal.targets.change.detector import Finding, Period
from pycausal.targets.change.permutation import Groups, chance_per_period, permutation_test

_MOST_POINTS = 2_000  # at which the windows are compared, so that the cost is linear in the rows
_TESTED_POINTS = 100  # of those, for the permutation test: neighbours within a kernel add little
_NO_WEIGHT = 1e-12  # a point with no more kernel weight than this in some fit is left out

# A period is stored as one matrix, in saved monitors too. Its columns are the covariates, the
# response, and the row's weights in two regressions.
_TRAILING_COLUMNS = 3
_COVARIATES = slice(None, -_TRAILING_COLUMNS)
_RESPONSE = -3
_WEIGHTS = slice(-2, None)

# The effect is the first regression less the second.
_CONTRAST = np.array([1, -1])
NO_LABEL = -1
_LEAST_THRESHOLD = 1e-300  # a gap of 0 is never an alarm


@dataclass(frozen=True)
class _WindowFits:
    """The regressions on the earlier and the later window, at the points that they all reach."""

    points: Floats
    fitted: Floats  # Σ K w y / Σ K w: windows by points by regressions

    def gaps(self) -> Floats:
        """The later window's effect less the earlier one's, at each point."""
        earlier, later = self.fitted
        regressions = earlier.shape[1]
        return (later - earlier) @ _CONTRAST[:regressions]


@dataclass(frozen=True)
class WindowDetector:
    """The last two windows of periods. `form` says how a window's effect is estimated.

    - "weighted" (Algorithm 1) regresses Y (A/π - (1 - A)/(1 - π)), and needs no second regression.
    - "normalised" regresses Y within each arm, with the weights 1/π and 1/(1 - π).
    - "arms" (DK) regresses Y within each arm, with no weights.

    With a `chance`, each period has its own threshold, which is passed that often with no change.
    """

    form: str
    window: int  # in periods
    kernel: Kernel
    bandwidth: Floats  # empty if there are no covariates
    recent: tuple[Floats, ...] = ()  # the stored periods, oldest first
    chance: float = 0.0
    labels: tuple[Ints, ...] = ()  # for each stored period, its rows' clusters and units

    def step(self, period: Period) -> Self:
        recent = (*self.recent, self._stored(period))
        labels = (*self.labels, _labels(period))
        return replace(self, recent=recent[-2 * self.window :], labels=labels[-2 * self.window :])

    def restarted(self, finding: Finding) -> Self:
        return replace(self, recent=(), labels=())

    def finding(self, threshold: float, rng: np.random.Generator) -> Finding:
        """The largest gap and its place, which costs nothing more to find below the threshold."""
        if len(self.recent) != 2 * self.window:
            return Finding(threshold)
        fits = self._fits(self.recent)
        if fits is None:
            return Finding(threshold)
        gaps = fits.gaps()
        largest = int(np.abs(gaps).argmax())
        covariates = len(self.bandwidth)
        finding = Finding(
            threshold=threshold,
            statistic=float(abs(gaps[largest])),
            age=self.window,
            increase=bool(gaps[largest] > 0),
            where=fits.points[largest, :covariates],
            focus=tuple(range(covariates)),
        )
        return self._tested(finding, rng) if self.chance else finding

    def calibrated(
        self, baseline: Sequence[Period], arl: float, rng: np.random.Generator
    ) -> tuple[Self, float]:
        detector = replace(self, chance=chance_per_period(self.window, arl))
        return detector, detector.finding(_LEAST_THRESHOLD, rng).threshold

    def arrays(self) -> dict[str, Floats]:
        no_rows = np.empty((0, len(self._stored_bandwidth) + _TRAILING_COLUMNS))
        return {
            "bandwidth": self.bandwidth,
            "rows": np.vstack([no_rows, *self.recent]),
            "sizes": np.array([len(period) for period in self.recent], dtype=np.int64),
            "chance": np.array(self.chance),
            "labels": np.vstack([np.empty((0, 2), dtype=np.int64), *self.labels]),
        }

    def restored(self, arrays: dict[str, Floats]) -> Self:
        """This detector, in the state that `arrays` saved."""
        # The last cut is at the end of the rows, and leaves an empty piece after it.
        recent, labels = (
            tuple(np.split(arrays[name], np.cumsum(arrays["sizes"]))[:-1])
            for name in ("rows", "labels")
        )
        chance = float(arrays["chance"])
        return replace(
            self, bandwidth=arrays["bandwidth"], recent=recent, labels=labels, chance=chance
        )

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
        x = as_array(period.x)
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

    def _groups(self, rng: np.random.Generator) -> Groups:
        """A unit's rows move together, in both windows. A cluster's do, within its period.

        Units that would split a cluster give way to it.
        """
        halves = self.labels[: self.window], self.labels[self.window :]
        blocks = []
        for half in halves:
            starts = np.cumsum([0, *(labels[:, 0].max(initial=-1) + 1 for labels in half)])
            blocks.append(np.concatenate([a[:, 0] + b for a, b in zip(half, starts, strict=False)]))
        units = [np.vstack(half)[:, 1] for half in halves]
        if all(map(_holds_whole_blocks, units, blocks)):
            return Groups.of_units(*units)
        return Groups.of_blocks(blocks[0], blocks[1], rng)

    def _tested(self, finding: Finding, rng: np.random.Generator) -> Finding:
        """The finding under the permutation test.

        Its threshold is what the largest gap would be, if all gaps were scaled to just pass.
        """
        rows, groups = np.vstack(self.recent), self._groups(rng)
        points = rows[np.lexsort(rows[:, _COVARIATES].T), _COVARIATES]
        points = points[spaced(len(points), _TESTED_POINTS if len(self.bandwidth) else 1)]
        quiet = replace(finding, threshold=max(finding.threshold, 2 * finding.statistic))
        # In float32 the response must be near 1 in size, and its origin cancels from every gap.
        response = rows[:, _RESPONSE] - np.median(rows[:, _RESPONSE])
        unit = np.abs(response).max()
        if unit <= 1e-12 * np.abs(rows[:, _RESPONSE]).max():
            return quiet
        mass, total = np.zeros((2, self._regressions, groups.count, len(points)))
        # In blocks, so that a large period's rows-by-points matrix is never formed.
        for block in row_blocks(len(rows), len(points)):
            kernel = self.kernel.product(rows[block, _COVARIATES], points, self._stored_bandwidth)
            group, y = groups.of_row[block], response[block] / unit
            for place in range(self._regressions):
                weight = np.ascontiguousarray(rows[block, _WEIGHTS][:, place])
                binning.add_by_group(group, weight, kernel, mass[place])
                binning.add_by_group(group, weight * y, kernel, total[place])
        verdict = permutation_test(mass, total, groups, _NO_WEIGHT, self.chance, rng)
        if verdict.strength == 0 or finding.statistic == 0:
            return quiet
        if verdict.strength > 1:
            finding = replace(finding, age=self._age(points[verdict.point]))
        return replace(
            finding,
            threshold=finding.statistic / verdict.strength,
            increase=verdict.increase,
            where=points[verdict.point, : len(self.bandwidth)],
        )

    def _age(self, point: Floats) -> int:
        """The number of last periods that differ most clearly from the rest, at this point.

        A large change is found before it fills the later window.
        """
        sums = np.zeros((len(self.recent), 2 * self._regressions))
        for place, rows in enumerate(self.recent):
            if len(rows):
                sums[place] = self._kernel_sums(point[None], rows)[0]
        ages = np.arange(1, self.window + 1)
        later = sums[::-1].cumsum(axis=0)[: self.window]
        mass, total = np.split(np.array([sums.sum(axis=0) - later, later]), 2, axis=2)
        mass = np.where(mass > _NO_WEIGHT, mass, np.nan)
        gaps = _WindowFits(point, total / mass).gaps()
        clearness = np.abs(gaps) / np.sqrt((1 / mass).sum(axis=(0, 2)))
        return int(ages[np.nan_to_num(clearness).argmax()])


def _labels(period: Period) -> Ints:
    """Each row's cluster, which is else the row itself, and its unit."""
    rows = np.arange(len(period.y))
    cluster = rows if period.cluster is None else period.cluster
    unit = np.full(len(rows), NO_LABEL) if period.unit is None else period.unit
    return np.column_stack([cluster, unit]).astype(np.int64)


def default_bandwidth(x: Floats, rows_in_window: float) -> Floats:
    """Twice Scott's rule: a maximum over points is at the mercy of the sparsest window."""
    return np.asarray(2 * x.std(axis=0) * rows_in_window ** (-1 / (4 + x.shape[1])))


def _holds_whole_blocks(unit: Ints, block: Ints) -> bool:
    """Has every row a unit, and the same one as the rest of its block?"""
    of_block = np.empty(block.max(initial=0) + 1, unit.dtype)
    of_block[block] = unit
    return bool((unit != NO_LABEL).all() and (of_block[block] == unit).all())
