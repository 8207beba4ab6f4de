"""The covariance of influences that depend on each row through a few bins."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

import numpy as np

from pycausal._ext import binning
from pycausal._runtime import row_blocks, thread_map
from pycausal._types import Floats
from pycausal.inference.design import SamplingDesign
from pycausal.inference.influence import Dense, Influence, Lookup, Product, side_by_side, width_of

# From this many rows, a covariance comes from cross-tabulated bins where the blocks allow it.
TABULATE_FROM_ROWS = 1_000
# The most bins that are cross-tabulated: a table of 4,000 by 4,000 takes 128 MB.
LARGEST_TABLE = 4_000
# Units need the bins' whole covariance, which pays only with this many rows to a bin.
_ROWS_A_BIN = 10
# The units' sums of the dense blocks are held at once, up to this many numbers (800 MB).
_MOST_UNIT_SUMS = 100_000_000
# With more rows than this, the cross-tabulations run on threads.
_THREADED_ABOVE_ROWS = 100_000


def can_tabulate(influences: Sequence[Influence], design: SamplingDesign) -> bool:
    """Tabulating needs many rows, and look-ups with nothing but dense blocks beside."""
    blocks = [block for influence in influences for block in influence]
    lookups = [block for block in blocks if isinstance(block, Lookup)]
    if design.n < TABULATE_FROM_ROWS:
        return False
    bins = sum(len(lookup.table) for lookup in lookups)
    if not design.is_simple and bins > min(LARGEST_TABLE, design.n / _ROWS_A_BIN):
        return False
    sources = {block.source for block in blocks if isinstance(block, Dense)}
    if not design.is_simple and design.units * sum(x.width for x in sources) > _MOST_UNIT_SUMS:
        return False
    return (
        len(lookups) > 0
        and all(len(lookup.table) <= LARGEST_TABLE for lookup in lookups)
        and all(isinstance(block, Dense | Lookup) for block in blocks)
    )


@dataclass(frozen=True)
class _PlacedLookup:
    """A look-up block, and the number of the influence that it belongs to."""

    block: Lookup
    owner: int


def tabulated_covariance(influences: Sequence[Influence], n: int) -> Floats:
    """The covariance from cross-tabulated bins: O(n), plus a term free of n.

    With D the sum of the dense blocks and L_1, L_2, ... the look-ups, it is H + H', where

        H = D'D / 2 + Σ_k (L_k'D + L_k'L_k / 2 + Σ_{j < k} L_k'L_j).
    """
    edges = np.cumsum([0, *map(width_of, influences)])
    columns = [slice(start, stop) for start, stop in pairwise(edges)]
    lookups = [
        _PlacedLookup(block=block, owner=owner)
        for owner, influence in enumerate(influences)
        for block in influence
        if isinstance(block, Lookup)
    ]
    sources, dense_table = stacked_dense(influences, columns)
    gram, by_bin = _source_sums(sources, [lookup.block for lookup in lookups], n)
    half = dense_table.T @ (gram / 2) @ dense_table

    def lookup_term(k: int) -> Floats:
        """The k-th term of the sum in H, in the rows of its owner's estimates."""
        table = lookups[k].block.table
        term = (table.T @ by_bin[k]) @ dense_table
        for owner, sums in _lookup_sums(lookups[k], lookups[:k]).items():
            term[:, columns[owner]] += table.T @ sums
        return np.asarray(term)

    longest_first = range(len(lookups))[::-1]
    terms: Iterable[Floats]
    if n > _THREADED_ABOVE_ROWS:
        terms = thread_map(lookup_term, longest_first, "Covariance")
    else:
        terms = map(lookup_term, longest_first)
    for k, term in zip(longest_first, terms, strict=True):
        half[columns[lookups[k].owner]] += term
    return np.asarray(half + half.T)


def stacked_dense(
    influences: Sequence[Influence], columns: Sequence[slice]
) -> tuple[list[Product], Floats]:
    """The sources, and one table, such that D is (the sources side by side) @ table."""
    estimates = columns[-1].stop
    tables: dict[Product, Floats] = {}
    for influence, own_columns in zip(influences, columns, strict=True):
        for block in influence:
            if isinstance(block, Dense):
                table = tables.setdefault(block.source, np.zeros((block.source.width, estimates)))
                table[:, own_columns] += block.table
    if not tables:
        return [], np.empty((0, estimates))
    return list(tables), np.vstack(list(tables.values()))


def _source_sums(
    sources: Sequence[Product], lookups: Sequence[Lookup], n: int
) -> tuple[Floats, list[Floats]]:
    """With S the sources side by side: S'S, and each look-up's sums of coefficient * S by bin."""
    if any(source.is_sparse for source in sources):
        return _sparse_source_sums(sources, lookups)
    width = sum(source.width for source in sources)
    gram = np.zeros((width, width))
    by_bin = [np.zeros((len(lookup.table), width)) for lookup in lookups]
    if not sources:
        return gram, by_bin
    for rows in row_blocks(n, width):
        values = side_by_side(sources, rows)
        gram += values.T @ values
        for lookup, sums in zip(lookups, by_bin, strict=True):
            binning.add_by_group(lookup.index[rows], lookup.coefficient[rows], values, sums)
    return gram, by_bin


def _sparse_source_sums(
    sources: Sequence[Product], lookups: Sequence[Lookup]
) -> tuple[Floats, list[Floats]]:
    """The same, a pair of sources at a time, so that none is filled in."""
    pairs = {
        (left, right): left.cross(right)
        for left, right in combinations_with_replacement(sources, 2)
    }
    pairs |= {(right, left): sums.T for (left, right), sums in pairs.items()}
    gram = np.block([[pairs[left, right] for right in sources] for left in sources])
    by_bin = [
        np.hstack([x.sums_by_group(each.coefficient, each.index, len(each.table)) for x in sources])
        for each in lookups
    ]
    return gram, by_bin


def _lookup_sums(lookup: _PlacedLookup, earlier: Sequence[_PlacedLookup]) -> dict[int, Floats]:
    """For each owner, the sums of coefficient_k * (L_k / 2 + Σ_{j < k} L_j) in look-up k's bins."""
    left = lookup.block
    squares = np.zeros((len(left.table), 1))
    binning.add_by_group(left.index, left.coefficient, left.coefficient[:, None], squares)
    by_owner = {lookup.owner: squares / 2 * left.table}
    for other in earlier:
        right = other.block
        crossed = binning.cross_tabulate(
            left.index,
            left.coefficient,
            right.index,
            right.coefficient,
            len(left.table),
            len(right.table),
        )
        if crossed.any():  # all 0 if the two have no row in common
            by_owner[other.owner] = by_owner.get(other.owner, 0.0) + crossed @ right.table
    return by_owner
