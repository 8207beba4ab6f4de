"""The covariance of estimates, from their influence and the sampling design."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pycausal._ext import binning, row_powers
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.inference.design import SamplingDesign
from pycausal.inference.influence import Influence, merged, take, width_of
from pycausal.inference.tabulation import can_tabulate, tabulated_covariance
from pycausal.inference.unit_tabulation import covariance_by_units

# Tabulating forms the whole covariance, so the variances of more estimates come from the rows.
_MOST_TABULATED_VARIANCES = 1_024
# Up to this many numbers (32 MB), all the clusters' totals are held at once, which spares a sort.
_LARGEST_TABLE_OF_TOTALS = 4_000_000
_FEWEST_IN_A_PRODUCT = 200


def covariance(influences: Sequence[Influence], design: SamplingDesign) -> Floats:
    """The joint covariance of the estimates."""
    influences, design = [design.extended(each) for each in influences], design.whole
    if can_tabulate(influences, design):
        if design.is_simple:
            return tabulated_covariance(influences, design.n)
        return covariance_by_units(influences, design)
    units = _ScaledUnits(influences, design)
    total = sum(rows.T @ rows for rows in _gathered(units))
    return np.asarray(total - units.centres.T @ units.centres)


def variances(influence: Influence, design: SamplingDesign) -> Floats:
    """The diagonal of the covariance alone."""
    influence, design = design.extended(influence), design.whole
    if width_of(influence) <= _MOST_TABULATED_VARIANCES and can_tabulate([influence], design):
        return np.maximum(np.diag(covariance([influence], design)), 0)
    units = _ScaledUnits([influence], design)
    total = sum(np.einsum("ig,ig->g", rows, rows) for rows in units)
    return np.maximum(total - np.square(units.centres).sum(axis=0), 0)


def covariance_and_df(influence: Influence, design: SamplingDesign) -> tuple[Floats, Floats]:
    """The covariance, and Satterthwaite's degrees of freedom for each variance.

    They are 3 (sum of squares)^2 / (sum of fourth powers): few where a few rows decide.
    """
    influence, design = design.extended(influence), design.whole
    total = np.zeros(())
    fourth_powers = np.zeros(width_of(influence))
    # Fourth powers must stay in range whatever the outcome's units. So they are taken relative
    # to the largest entry in the first rows that are not all 0.
    scale = 0.0
    units = _ScaledUnits([influence], design)
    for rows in units:
        total = total + rows.T @ rows
        if scale == 0:
            scale = np.nanmax(np.abs(rows), initial=0)
        if scale > 0:
            fourth_powers += row_powers.fourth_powers(np.ascontiguousarray(rows), scale)
    squares = np.diag(total)
    if scale > 0:
        squares = squares / scale**2
    varies = fourth_powers > 0
    df = np.where(varies, 3 * squares**2 / np.where(varies, fourth_powers, 1), np.inf)
    return total - units.centres.T @ units.centres, df


def _gathered(parts: Iterable[Floats]) -> Iterator[Floats]:
    """A batch of rows may complete only a few clusters, too few for a fast matrix product."""
    waiting: list[Floats] = []
    for part in parts:
        waiting.append(part)
        if sum(map(len, waiting)) >= _FEWEST_IN_A_PRODUCT:
            yield waiting[0] if len(waiting) == 1 else np.vstack(waiting)
            waiting = []
    if waiting:
        yield np.vstack(waiting)


class _ScaledUnits:
    """The units' totals, a few at a time, each times the root of its factor in the covariance.

    Once they have all been read, `centres` has a row for each stratum: its sum over the root of
    its count. The covariance is the units' outer products less those of the centres.
    """

    def __init__(self, influences: Sequence[Influence], design: SamplingDesign) -> None:
        self._influences, self._design = influences, design
        strata = 0
        if design.strata is not None:
            strata = len(design.strata.sampled)
        self.centres = np.zeros((strata, sum(map(width_of, influences))))

    def __iter__(self) -> Iterator[Floats]:
        design, strata = self._design, self._design.strata
        totals = _unit_totals(self._influences, design)
        if design.is_simple:
            yield from totals
        elif strata is None:
            root = np.sqrt(design.allowance_for_mean)
            yield from (rows * root for rows in totals)
        else:
            roots, per_unit, start = np.sqrt(strata.factor), 1 / np.sqrt(strata.sampled), 0
            for rows in totals:
                stratum = strata.of_unit[start : start + len(rows)]
                start += len(rows)
                rows *= roots[stratum, None]
                binning.add_by_group(stratum, per_unit[stratum], rows, self.centres)
                yield rows


def _unit_totals(influences: Sequence[Influence], design: SamplingDesign) -> Iterator[Floats]:
    """Yield the influences side by side, a few independent units at a time and in their order."""
    influences = [merged(influence) for influence in influences]
    width = sum(map(width_of, influences))
    batches = row_blocks(design.n, width)
    if design.cluster is None:
        for rows in batches:
            yield _together(influences, rows)
    elif design.units * width <= _LARGEST_TABLE_OF_TOTALS:
        totals, ones = np.zeros((design.units, width)), np.ones(batches[0].stop)
        for rows in batches:
            values = _together(influences, rows)
            binning.add_by_group(design.cluster[rows], ones[: len(values)], values, totals)
        yield totals
    else:
        yield from _cluster_sums(influences, batches, design.cluster)


def _together(influences: Sequence[Influence], rows: Rows) -> Floats:
    parts = [take(influence, rows) for influence in influences]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _cluster_sums(
    influences: Sequence[Influence], batches: Sequence[slice], cluster: Ints
) -> Iterator[Floats]:
    """Go through the rows in order of cluster, and yield the sums of the clusters completed."""
    order = np.argsort(cluster, kind="stable")
    # One entry longer than the rows: the end of the data counts as a start.
    starts_cluster = np.diff(cluster[order], prepend=-1, append=-1) != 0
    unfinished: Floats | float = 0.0  # the sum so far of a cluster that runs on into this batch
    for rows in batches:
        values = _together(influences, order[rows])
        starts = np.union1d(0, np.flatnonzero(starts_cluster[rows]))
        totals = np.add.reduceat(values, starts)
        totals[0] += unfinished
        if starts_cluster[rows.stop]:
            unfinished = 0.0
            yield totals
        else:
            unfinished = totals[-1].copy()
            yield totals[:-1]
