"""What an L1 result keeps so that it can be drawn, and redone at other bandwidths."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._options import InferenceOptions
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal.inference.multiplicity import smallest_ranks
from pycausal.inference.uncertainty import Test
from pycausal.smoothing.search import spaced
from pycausal.study.study import Arms
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.l1.axis import WIDEST_FACTOR
from pycausal.targets.l1.density import Density, arm_densities, choose_nodes, density_of
from pycausal.targets.l1.distance import distance_table
from pycausal.targets.l1.errors import Errors
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.joint import joint_test
from pycausal.targets.l1.regions import mean_density
from pycausal.targets.l1.sites import Sites, site_tables
from pycausal.targets.l1.space import Space

_RUG_MARKS = 300
# Multiples of the bandwidth. A vector outcome's lattice grows too fast for the wider range.
_PATH_ON_THE_LINE = np.geomspace(1 / WIDEST_FACTOR, WIDEST_FACTOR, 9)
_PATH_FOR_VECTORS = np.geomspace(1 / 1.6, 1.6, 5)


@dataclass(frozen=True)
class Margin:
    """Each arm's joint density of two of the outcomes, on their lattice `axes`."""

    pair: tuple[int, int]
    axes: list[Floats]
    by_arm: list[Floats]


@dataclass(frozen=True)
class KeptFit:
    """`fits` has the working models of each site, or of the one study."""

    space: Space
    fits: list[Fitted]
    arms: Arms
    inference: InferenceOptions
    site: str | None
    n_jobs: int | None = None
    progress: bool | None = None
    focal: int | None = None
    refits: Floats | None = None  # at the nodes of `space`

    def outcomes(self, arm: int | None = None) -> Floats:
        """The smoothed rows' outcomes, in one arm or in all."""
        parts = []
        for fit in self.fits:
            rows = fit.outcomes.smooth
            if arm is not None:
                rows = rows & (fit.treatment == arm)
            parts.append(fit.outcomes.values[rows])
        return self.space.restore(np.vstack(parts))

    def rug(self, arm: int) -> Floats:
        values = np.sort(self.outcomes(arm)[:, 0])
        return values[spaced(len(values), _RUG_MARKS)]

    def tails(self) -> tuple[float, float]:
        """The outcomes below and above which a hundredth of the smoothed rows lie."""
        low, high = np.quantile(self.outcomes(), [0.01, 0.99])
        return float(low), float(high)

    def body(self) -> Floats:
        """The low and the high end of each outcome, less any long thin tail."""
        outcomes, bandwidth = self.outcomes(self.focal), self.space.bandwidth.max(axis=0)
        if not len(outcomes):
            outcomes = self.outcomes()
        if self.space.transform is not None:
            bandwidth = np.zeros(1)  # it is not in the outcome's units
        levels = [0.004, 0.08, 0.25, 0.75, 0.92, 0.996]
        least, low, first, third, high, most = np.quantile(outcomes, levels, axis=0)
        fence = np.maximum(4 * (third - first), 10 * bandwidth)
        low = np.minimum(np.maximum(least, first - fence), low) - bandwidth
        high = np.maximum(np.minimum(most, third + fence), high) + bandwidth
        return np.clip([low, high], self.space.bounds[0], self.space.bounds[1])

    def share_beyond(self, low: float, high: float) -> float:
        outcomes = self.outcomes()
        return float(np.mean((outcomes < low) | (outcomes > high)))

    def margins(self) -> list[Margin]:
        """A margin for each pair of outcomes."""
        space = self.space
        grid = make_grid(space, self.fits)
        assert grid is not None
        lattice = grid.lattice
        joint = [
            mean_density([density_of(space, fit, arm, grid) for fit in self.fits])
            for arm in range(len(self.arms))
        ]
        axes = [
            space.axes[j].restore(lattice.origin[j] + lattice.step[j] * np.arange(lattice.shape[j]))
            for j in range(space.dim)
        ]
        margins = []
        for pair in combinations(range(space.dim), 2):
            others = [j for j in range(space.dim) if j not in pair]
            by_arm = [each.sum(axis=tuple(others)) * lattice.step[others].prod() for each in joint]
            margins.append(Margin(pair, [axes[j] for j in pair], by_arm))
        return margins

    def path(self) -> pd.DataFrame:
        """The tidy rows at other bandwidths, with the same working models and multiplier draws.

        Its column `bandwidth` is a multiple, unless there is only one bandwidth to multiply.
        """
        space = self.space
        if not space.dim:
            raise PycausalError("A discrete outcome is not smoothed, so it has no bandwidth.")
        factors, unit = _PATH_FOR_VECTORS, 1.0
        if space.dim == 1:
            factors = _PATH_ON_THE_LINE
            if space.common_bandwidth:
                unit = space.bandwidth[0, 0]
        with running(self.n_jobs, self.progress):
            tables = [self._tidy(space.scaled(f)).assign(bandwidth=f * unit) for f in factors]
        return pd.concat(tables, ignore_index=True)

    def _tidy(self, space: Space) -> pd.DataFrame:
        if self.site is not None:
            return site_tables(Sites(space, self.fits, self.arms, self.inference))[0]
        return distance_table(self._errors(space), self.arms)

    def _errors(self, space: Space) -> Errors:
        densities = arm_densities(space, self.fits[0], make_grid(space, self.fits))
        refits = self.refits if space is self.space else None
        return Errors(densities, choose_nodes(densities), self.inference, refits)

    def densities(self) -> list[Density]:
        return self._errors(self.space).densities

    def at_level(self, level: float) -> pd.DataFrame:
        with running(self.n_jobs, self.progress):
            return replace(self, inference=replace(self.inference, level=level))._tidy(self.space)

    def smallest_p_values(self) -> Floats:
        """Draws of the least of the contrasts' p-values, were the arms all alike.

        Over sites each contrast is permuted by itself, so they are taken to be independent.
        """
        others, reference = self.arms.others, self.arms.reference
        if self.site is not None or len(others) == 1:
            return 1 - np.linspace(0, 1, 100_001) ** (1 / len(others))
        errors = self._errors(self.space)
        by_arm = errors.of_all_arms()
        sizes = [np.abs(by_arm[arm] - by_arm[reference]) @ errors.nodes.volume for arm in others]
        return smallest_ranks(np.array(sizes).T)

    def test_joint(self, tidy: pd.DataFrame) -> Test:
        """`tidy` has the fit's own contrasts, and with two arms their test is the joint one."""
        if not self.space.common_bandwidth:
            raise PycausalError(
                "Unequal bandwidths part even equal distributions, so there is no test. Give all "
                "the arms one bandwidth."
            )
        if len(self.arms) == 2:
            return Test(float(tidy["estimate"].iloc[0]), float(tidy["p_value"].iloc[0]))
        with running(self.n_jobs, self.progress):
            if self.site is not None:
                return self._joint_over_sites()
            return joint_test(self._errors(self.space))

    def _joint_over_sites(self) -> Test:
        """Each pair is permuted by itself, so the pairs' tests are joined by Bonferroni's rule."""
        tables = []
        for versus in range(len(self.arms) - 1):
            arms = replace(self.arms, reference=versus)
            table = site_tables(Sites(self.space, self.fits, arms, self.inference))[0]
            tables.append(table.iloc[versus:])  # the arms after the reference
        pairs = pd.concat(tables)
        return Test(pairs["estimate"].mean(), min(len(pairs) * pairs["p_value"].min(), 1.0))
