"""The paper's detectors: the largest gap between kernel fits of the effect on two windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.search import spaced
from pycausal.smoothing.sums import kernel_sums
from pycausal.targets.change.detector import (
    Finding,
    Period,
    calibrated,
    random_signs,
    sign_groups,
    watched,
)

_MOST_POINTS = 2_000
_NO_WEIGHT = 1e-12


@dataclass(frozen=True)
class WindowDetector:
    """`form` is "weighted" (Algorithm 1), "normalised" (the same, within arms) or "arms" (DK).

    Each of `recent` is a period's rows: covariates, response, and weights in two regressions. The
    effect is the first regression less the second.
    """

    form: str
    window: int
    kernel: Kernel
    bandwidth: Floats
    recent: tuple[Floats, ...] = ()

    def _rows(self, period: Period) -> Floats:
        treated, y = period.treated, period.y
        weights = np.array([treated, 1 - treated])
        if self.form != "arms":
            weights = weights / [period.chance, 1 - period.chance]
        if self.form == "weighted":
            y, weights = (
                y * (weights[0] - weights[1]),
                np.array([np.ones(len(y)), np.zeros(len(y))]),
            )
        x = period.x if period.x.shape[1] else np.zeros((len(y), 1))
        return np.column_stack([x, y, *weights])

    @property
    def _parts(self) -> int:
        return 1 if self.form == "weighted" else 2

    @property
    def _width(self) -> Floats:
        return self.bandwidth if len(self.bandwidth) else np.ones(1)

    def step(self, period: Period) -> Self:
        return replace(self, recent=(*self.recent, self._rows(period))[-2 * self.window :])

    def restarted(self) -> Self:
        return replace(self, recent=())

    def _sums(self, periods: Sequence[Floats]) -> tuple[Floats, Floats, Floats] | None:
        """The points where both windows have weight, and per window their weights and fits."""
        halves = np.vstack(periods[: self.window]), np.vstack(periods[self.window :])
        if not (len(halves[0]) and len(halves[1])):
            return None
        points = np.vstack(halves)[:, :-3]
        if len(points) > _MOST_POINTS or not len(self.bandwidth):
            points = np.unique(points, axis=0)
            points = points[spaced(len(points), _MOST_POINTS)]
        sums = []
        for rows in halves:
            weights = rows[:, -2:][:, : self._parts]
            values = np.hstack([weights, weights * rows[:, -3:-2]])
            sums.append(kernel_sums(points, rows[:, :-3], values, self.kernel, self._width))
        mass, total = np.split(np.array(sums), 2, axis=2)
        reached = (mass > _NO_WEIGHT).all(axis=(0, 2))
        if not reached.any():
            return None
        return points[reached], mass[:, reached], total[:, reached] / mass[:, reached]

    def finding(self, threshold: float) -> Finding:
        found = self._sums(self.recent) if len(self.recent) == 2 * self.window else None
        if found is None:
            return Finding()
        points, _, fits = found
        gaps = (fits[1] - fits[0]) @ np.array([1, -1])[: self._parts]
        best, focus = int(np.abs(gaps).argmax()), tuple(range(len(self.bandwidth)))
        return Finding(
            float(abs(gaps[best])),
            self.window,
            bool(gaps[best] > 0),
            points[best, : len(focus)],
            focus,
        )

    def threshold(
        self,
        baseline: Sequence[Period],
        units: Sequence[Ints] | None,
        arl: float,
        rng: np.random.Generator,
    ) -> float:
        periods, (groups, count) = (
            [self._rows(each) for each in baseline],
            sign_groups(baseline, units),
        )
        ends = watched(len(periods))
        spans = [np.arange(end + 1 - 2 * self.window, end + 1) for end in ends]
        shares = [self._shares([periods[t] for t in s], [groups[t] for t in s]) for s in spans]

        def replay(replays: int) -> Floats:
            signs = random_signs(rng, count, replays)
            return np.array(
                [np.abs(table @ signs[used]).max(axis=0, initial=0) for used, table in shares]
            )

        return calibrated(replay, len(ends), arl)

    def _shares(self, periods: Sequence[Floats], groups: Sequence[Ints]) -> tuple[Ints, Floats]:
        """The sign groups in two windows, and what each adds to the gap at each point."""
        used, found = np.unique(np.concatenate(groups)), self._sums(periods)
        if found is None:
            return used, np.empty((0, len(used)), dtype=np.float32)
        points, mass, fits = found
        pooled, table = (
            (mass * fits).sum(axis=0) / mass.sum(axis=0),
            np.zeros((len(used), len(points))),
        )
        for place, (period, group) in enumerate(zip(periods, groups, strict=True)):
            half, slots = place // self.window, np.searchsorted(used, group)
            for rows in row_blocks(len(period), len(points)):
                kernel = self.kernel.product(period[rows, :-3], points, self._width)
                for part in range(self._parts):
                    values = kernel * (period[rows, -3:-2] - pooled[:, part]) / mass[half, :, part]
                    binning.add_by_group(
                        slots[rows], (-1.0) ** (half + part) * period[rows, part - 2], values, table
                    )
        return used, table.T.astype(np.float32)

    def arrays(self) -> dict[str, Any]:
        rows = np.vstack([np.empty((0, len(self._width) + 3)), *self.recent])
        sizes = np.array([len(period) for period in self.recent], dtype=np.int64)
        return {"bandwidth": self.bandwidth, "rows": rows, "sizes": sizes}

    def restored(self, arrays: dict[str, Any]) -> Self:
        recent = np.split(arrays["rows"], np.cumsum(arrays["sizes"]))[:-1]
        return replace(self, bandwidth=arrays["bandwidth"], recent=tuple(recent))


def default_bandwidth(x: Floats, rows_in_window: float) -> Floats:
    """Twice Scott's rule: a maximum over points is at the mercy of the sparsest window."""
    return np.asarray(2 * x.std(axis=0) * rows_in_window ** (-1 / (4 + x.shape[1])))
