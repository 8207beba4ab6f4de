"""What an L1 result keeps so that it can be drawn, and redone at other bandwidths."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._options import Options
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal.smoothing.search import spaced
from pycausal.study.study import Arms, Study
from pycausal.targets.l1 import sites
from pycausal.targets.l1.density import arm_densities, choose_nodes
from pycausal.targets.l1.distance import Errors, distance_table
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.model import Fitted
from pycausal.targets.l1.space import WIDEST_FACTOR, Space

_RUG_MARKS = 300


@dataclass(frozen=True)
class Sensitivity:
    space: Space
    fits: list[Fitted]
    arms: Arms
    options: Options
    site: str | None

    @classmethod
    def of(cls, study: Study, space: Space, fits: list[Fitted], options: Options) -> "Sensitivity":
        # A user's learner need not pickle, and is not needed again.
        plain = replace(options, propensity_model=None, outcome_model=None, seed=None, grid=None)
        return cls(space, fits, study.arms, plain, study.site.name if study.site else None)

    def outcomes(self, arm: int | None = None) -> Floats:
        """The smoothed rows' outcomes, in one arm or in all."""
        rows = [f.values[f.smooth & (arm is None or f.treatment == arm)] for f in self.fits]
        return self.space.restore(np.vstack(rows))

    def rug(self, arm: int) -> Floats:
        values = np.sort(self.outcomes(arm)[:, 0])
        return values[spaced(len(values), _RUG_MARKS)]

    def margins(self) -> Iterator[tuple[tuple[int, int], list[Floats], list[Floats]]]:
        """For each pair of outcomes, their lattice axes and each arm's joint density."""
        grid = make_grid(self.space, self.fits)
        lattice, dim = grid.lattice, self.space.dim
        joint = sum(
            np.array([each.folded for each in arm_densities(self.space, fit, grid)])
            for fit in self.fits
        ) / np.float64(len(self.fits))
        for pair in combinations(range(dim), 2):
            others = [j for j in range(dim) if j not in pair]
            margin = np.sum(joint, axis=tuple(j + 1 for j in others)) * lattice.step[others].prod()
            steps = [
                lattice.origin[j] + lattice.step[j] * np.arange(lattice.shape[j]) for j in pair
            ]
            axes = [self.space.axes[j].restore(x) for j, x in zip(pair, steps, strict=True)]
            yield pair, axes, list(margin)

    def path(self) -> pd.DataFrame:
        """The tidy rows at other bandwidths, with the same working models and multiplier draws."""
        if not self.space.dim:
            raise PycausalError("A discrete outcome is not smoothed, so it has no bandwidth.")
        widest = WIDEST_FACTOR if self.space.dim == 1 else 1.6
        tables = []
        with running(self.options.n_jobs, self.options.progress):
            for factor in np.geomspace(1 / widest, widest, 9 if self.space.dim == 1 else 5):
                single = self.space.dim == 1 and self.space.common_bandwidth
                at = factor * (self.space.bandwidth[0, 0] if single else 1)
                tables.append(self._table(self.space.scaled(factor)).assign(bandwidth=at))
        return pd.concat(tables, ignore_index=True)

    def _table(self, space: Space) -> pd.DataFrame:
        if self.site is not None:
            return sites.site_tables(sites.SiteJob(space, self.fits, self.arms, self.options))[0]
        densities = arm_densities(space, self.fits[0], make_grid(space, self.fits))
        return distance_table(Errors(densities, choose_nodes(densities), self.options), self.arms)
