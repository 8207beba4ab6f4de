"""The ranges of the outcome that an arm makes more likely than the reference arm does."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._types import Floats, Unchecked
from pycausal.study.study import Arms
from pycausal.targets.l1.density import Density
from pycausal.targets.l1.grid import Grid
from pycausal.targets.l1.space import Space

_SMALLEST_GAIN = 1e-5


class _Region(NamedTuple):
    low: Unchecked
    high: Unchecked
    gain: float


def region_table(arms: Arms, by_arm: Sequence[Sequence[Density]]) -> pd.DataFrame:
    """`by_arm` holds each arm's density in each site, or in the one study."""
    reference = by_arm[arms.reference]
    space, grid = reference[0].space, reference[0].grid
    rows = []
    for arm in arms.others:
        gains = _mean_masses(by_arm[arm]) - _mean_masses(reference)
        regions = [_Region(at, at, gain) for at, gain in zip(space.atom_labels, gains, strict=True)]
        if grid is not None:
            gap = mean_density(by_arm[arm]) - mean_density(reference)
            regions += _connected(space, grid, gap)
        regions = [region for region in regions if region.gain > _SMALLEST_GAIN]
        if space.whole:
            regions = _joined(regions)
        rows += [(arms.term(arm), *region) for region in regions]
    return pd.DataFrame(rows, columns=["term", "low", "high", "probability_gain"])


def _joined(regions: list[_Region]) -> list[_Region]:
    """Runs of whole numbers, whether they were point masses or smoothed."""
    runs: list[_Region] = []
    for region in sorted(regions):
        if runs and region.low <= runs[-1].high + 1:
            last = runs.pop()
            region = _Region(last.low, max(last.high, region.high), last.gain + region.gain)
        runs.append(region)
    return runs


def _mean_masses(densities: Sequence[Density]) -> Floats:
    return np.mean([each.masses for each in densities], axis=0)


def mean_density(densities: Sequence[Density]) -> Floats:
    return np.mean([each.folded for each in densities], axis=0)


def _connected(space: Space, grid: Grid, gap: Floats) -> list[_Region]:
    """The connected parts of the lattice on which the gap is positive, beyond rounding."""
    from scipy import ndimage

    volume = grid.inside()
    rounding = 1e-9 * max(np.abs(gap).max(), 1e-6 / volume.sum())
    labels, count = ndimage.label(gap > rounding)
    gains = np.bincount(labels.ravel(), (gap * volume).ravel(), count + 1)[1:]
    reach = 0.0 if space.whole else 0.5  # of a region, past its last lattice points
    regions = []
    for box, gain in zip(ndimage.find_objects(labels), gains, strict=True):
        corners = np.array([(side.start - reach, side.stop - 1 + reach) for side in box]).T
        ends = space.restore(grid.lattice.origin + corners * grid.lattice.step)
        low, high = np.clip(ends, space.bounds[0], space.bounds[1]).tolist()
        if space.dim == 1:
            regions.append(_Region(low[0], high[0], gain))
        else:
            regions.append(_Region(tuple(low), tuple(high), gain))
    return regions
