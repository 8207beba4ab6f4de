"""The covariance of tabulated influences when the rows are clustered or stratified.

A unit's total influence is its sums by bin, and its sums of the dense sources, times one table. So
the covariance is that table on either side of the sums' own covariance.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pycausal._ext import binning
from pycausal._types import Floats, Ints
from pycausal.inference.design import SamplingDesign
from pycausal.inference.influence import Influence, Lookup, width_of
from pycausal.inference.tabulation import stacked_dense

# Where more of the units' bins than this share are filled, dense products are the faster.
_DENSE_ABOVE = 0.03
_UNITS_AT_ONCE = 2_048
_LARGEST_DENSE_SUMS = 2**23  # numbers, or 67 MB

_Sums: TypeAlias = Floats | sparse.csr_array


def covariance_by_units(influences: Sequence[Influence], design: SamplingDesign) -> Floats:
    edges = np.cumsum([0, *map(width_of, influences)])
    columns = [slice(start, stop) for start, stop in pairwise(edges)]
    unit = np.arange(design.n) if design.cluster is None else design.cluster
    strata = design.strata
    root = np.full(design.units, np.sqrt(design.allowance_for_mean))
    if strata is not None:
        root = np.sqrt(strata.factor)[strata.of_unit]
    scale = root[unit]

    by_bin, bin_table = _sums_by_bin(influences, columns, unit, scale)
    sources, dense_table = stacked_dense(influences, columns)
    by_source = np.empty((design.units, len(dense_table)))
    stops = np.cumsum([source.width for source in sources], dtype=int)
    for source, stop in zip(sources, stops, strict=True):
        by_source[:, stop - source.width : stop] = source.sums_by_group(scale, unit, design.units)

    across = by_bin.T @ by_source
    gram = np.block([[_gram(by_bin), across], [across.T, by_source.T @ by_source]])
    if strata is not None:
        per_unit = 1 / np.sqrt(strata.sampled)[strata.of_unit]
        members = sparse.csr_array((per_unit, (strata.of_unit, np.arange(design.units))))
        centres = np.hstack([sparse.csr_array(members @ by_bin).toarray(), members @ by_source])
        gram -= centres.T @ centres
    table = np.vstack([bin_table, dense_table])
    return np.asarray(table.T @ gram @ table)


def _sums_by_bin(
    influences: Sequence[Influence], columns: Sequence[slice], unit: Ints, scale: Floats
) -> tuple[_Sums, Floats]:
    """Units by the bins of every look-up, and those bins' rows of the table."""
    lookups, tables = [], []
    for influence, own in zip(influences, columns, strict=True):
        for block in (block for block in influence if isinstance(block, Lookup)):
            lookups.append(block)
            tables.append(np.zeros((len(block.table), columns[-1].stop)))
            tables[-1][:, own] = block.table
    units, table = int(unit.max()) + 1, np.vstack(tables)
    if units * len(table) > min(_LARGEST_DENSE_SUMS, len(unit) / _DENSE_ABOVE):
        sparse_sums = [_sparse_sums(block, unit, scale, units) for block in lookups]
        return sparse.csr_array(sparse.hstack(sparse_sums)), table
    are_filled = [np.bincount(x.index, x.coefficient != 0, len(x.table)) > 0 for x in lookups]
    sums = np.zeros((units, sum(map(np.count_nonzero, are_filled)) + 1))
    start = 0
    for block, is_filled in zip(lookups, are_filled, strict=True):
        # A tail's bins are often empty. They share the last column, which is dropped.
        column = np.where(is_filled, start + np.cumsum(is_filled) - 1, sums.shape[1] - 1)
        binning.add_by_pair(unit, scale, column[block.index], block.coefficient, sums)
        start += int(is_filled.sum())
    return sums[:, :-1], table[np.concatenate(are_filled)]


def _sparse_sums(block: Lookup, unit: Ints, scale: Floats, units: int) -> sparse.csr_array:
    rows = np.flatnonzero(block.coefficient)
    values, places = block.coefficient[rows] * scale[rows], (unit[rows], block.index[rows])
    return sparse.csr_array((values, places), (units, len(block.table)))


def _gram(sums: _Sums) -> Floats:
    if isinstance(sums, np.ndarray):
        return sums.T @ sums
    units, bins = sums.shape
    if sums.nnz < _DENSE_ABOVE * units * bins:
        return np.asarray((sums.T @ sums).toarray())
    gram = np.zeros((bins, bins))
    for start in range(0, units, _UNITS_AT_ONCE):
        part = sums[start : start + _UNITS_AT_ONCE].toarray()
        gram += part.T @ part
    return gram
