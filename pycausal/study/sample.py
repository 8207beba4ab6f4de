"""Which of the user's rows are used."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some
from pycausal._types import Floats, Ints, Mask
from pycausal.reading.columns import Columns, clean, gaps_in, is_categorical, numbers_of, raw_column


@dataclass(frozen=True)
class Sample:
    """Which of the user's rows are used, and why the others are not.

    `outside` counts the rows that are not in the subset, and `subset` describes that. `trimmed`
    counts those with a propensity below `trim`.

    If missing outcomes are weighted for, `everyone` has the rows that lack one too, and `observed`
    marks those of `index` among them. `in_frame` marks everyone among the rows of the user's frame.
    """

    index: pd.Index
    dropped: pd.Index
    missing: Mapping[str, int]
    weightless: int = 0
    outside: int = 0
    subset: str = ""
    trimmed: int = 0
    trim: float = 0.0
    everyone: pd.Index | None = None
    observed: Mask | None = None
    in_frame: Mask | None = None

    @property
    def whole_index(self) -> pd.Index:
        return self.index if self.everyone is None else self.everyone

    @property
    def size(self) -> int:
        return len(self.whole_index)

    def take(self, rows: Ints) -> "Sample":
        return replace(self, index=self.index[rows], everyone=None, observed=None)

    def for_everyone(self, values: Floats, otherwise: float) -> Floats:
        """A copy of the rows' values, with `otherwise` for any row that has no outcome."""
        if self.observed is None:
            return values.copy()
        spread = np.full((self.size, *values.shape[1:]), otherwise)
        spread[self.observed] = values
        return spread


class CompleteRows(NamedTuple):
    columns: Columns
    sample: Sample
    used: Mask  # for each row of the frame


def complete_rows(
    frame: pd.DataFrame,
    names: Iterable[str],
    missing: str,
    identifiers: Iterable[str] = (),
    weights: str | None = None,
    allow_none: bool = False,
    undecided: Mask | None = None,
    tolerated: Collection[str] = (),
    labelled: Collection[str] = (),
    gaps_left: Callable[[Columns], Mapping[str, Mask]] = lambda _: {},
) -> CompleteRows:
    """Clean the named columns, then drop incomplete rows once, jointly, on the raw values.

    `identifiers` are read as labels, even if they look like numbers. Rows whose sampling weight
    is zero are left out too, but are not counted as dropped. With `allow_none`, it is no error
    if no row remains. `undecided` marks the rows that lack a value of the subset's condition.
    A gap in a `tolerated` column stays, and so does its row. `labelled` columns are read as labels.
    `gaps_left` gives, for the columns that terms fill, the gaps that still count.
    """
    columns = {
        name: clean(raw_column(frame, name), as_labels=name in labelled)
        for name in dict.fromkeys(names)
    }
    for name in identifiers:
        if name not in columns:
            columns[name] = clean(raw_column(frame, name), as_labels=True)
    if not len(frame):
        raise DataError("The data have no rows.")

    if weights is None:
        counted = np.ones(len(frame), dtype=bool)
    else:
        counted = ~_has_zero_weight(columns[weights])
    needed = {name: column for name, column in columns.items() if name not in tolerated}
    left = gaps_left(columns)
    incomplete, missing_counts = _find_gaps(needed, counted, left)
    if undecided is not None and (undecided & counted).any():
        incomplete |= undecided & counted
        missing_counts["subset"] = int((undecided & counted).sum())
    listed = ", ".join(f"{name!r} in {count:,} rows" for name, count in missing_counts.items())
    if missing_counts and missing == "raise":
        raise DataError(f'Values are missing: {listed}. Fill them, or pass missing="drop".')
    keep = counted & ~incomplete
    if not keep.any() and not allow_none:
        if missing_counts:
            cause = f"values are missing from {listed}"
        else:
            cause = f"every {weights!r} is zero"
        raise DataError(f"None of the {len(frame):,} rows can be used: {cause}.")

    # A factor keeps its unused levels if a term may fill its gaps with one, for their order counts.
    filled = [name for name in left if (gaps_in(columns[name]) & ~left[name] & keep).any()]
    index = frame.index
    if not keep.all():  # complete data are not copied
        columns = {name: column[keep].reset_index(drop=True) for name, column in columns.items()}
        index = index[keep]
    for name, column in columns.items():
        if is_categorical(column) and name not in filled:
            columns[name] = column.cat.remove_unused_categories()
    sample = Sample(
        index=index,
        dropped=frame.index[incomplete],
        missing=missing_counts,
        weightless=int((~counted).sum()),
    )
    return CompleteRows(columns, sample, keep)


def _has_zero_weight(weights: pd.Series) -> Mask:
    """A missing weight is not zero: its row is dropped like any other with a gap."""
    known = weights.notna().to_numpy()
    values = numbers_of(weights[known], "The sampling weight")
    if (values < 0).any():
        raise DataError(
            f"Sampling weights cannot be negative, but {weights.name!r} holds "
            f"{some(values[values < 0])}. Correct or remove those rows."
        )
    is_zero = np.zeros(len(weights), dtype=bool)
    is_zero[known] = values == 0
    return is_zero


def _find_gaps(
    columns: Columns, counted: Mask, left: Mapping[str, Mask]
) -> tuple[Mask, dict[str, int]]:
    """Among the counted rows: those that lack a value, and how many each column lacks."""
    incomplete = np.zeros(len(counted), dtype=bool)
    counts = {}
    for name, column in columns.items():
        gaps = left.get(name, gaps_in(column)) & counted
        if gaps.any():
            incomplete |= gaps
            counts[name] = int(gaps.sum())
    return incomplete, counts
