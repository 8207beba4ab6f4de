"""Which of the user's rows are used."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._errors import DataError, some
from pycausal.reading.columns import Columns, clean, is_categorical, numbers_of, raw_column


@dataclass(frozen=True)
class Sample:
    """Which of the user's rows are used, and why the others are not."""

    index: pd.Index
    dropped: pd.Index
    missing: Mapping[str, int]
    weightless: int = 0

    def describe(self) -> str:
        text = f"{len(self.index):,} used"
        if len(self.dropped):
            if len(self.missing) == 1:
                causes = f"{next(iter(self.missing))} missing"
            else:
                causes = "missing: " + ", ".join(f"{k} {v:,}" for k, v in self.missing.items())
            text += f"; {len(self.dropped):,} dropped ({causes})"
        return text + (f"; {self.weightless:,} with zero weight" if self.weightless else "")


def complete_rows(
    frame: pd.DataFrame,
    names: Iterable[str],
    missing: str,
    identifiers: Iterable[str] = (),
    weights: str | None = None,
    allow_none: bool = False,
) -> tuple[Columns, Sample]:
    """Clean the named columns, then drop incomplete rows once, jointly, on the raw values."""
    columns = {name: clean(raw_column(frame, name)) for name in dict.fromkeys(names)}
    for name in identifiers:
        if name not in columns:
            columns[name] = clean(raw_column(frame, name), as_labels=True)
    if not len(frame):
        raise DataError("The data have no rows.")
    counted = np.ones(len(frame), dtype=bool)
    if weights is not None:
        known = columns[weights].notna().to_numpy()
        values = numbers_of(columns[weights][known], "The sampling weight")
        if (values < 0).any():
            raise DataError(
                f"Sampling weights cannot be negative, but {weights!r} holds "
                f"{some(values[values < 0])}. Correct or remove those rows."
            )
        counted[known] = values > 0
    incomplete, counts = np.zeros(len(frame), dtype=bool), {}
    for name, column in columns.items():
        gaps = column.isna().to_numpy() & counted
        if gaps.any():
            incomplete |= gaps
            counts[name] = int(gaps.sum())
    listed = ", ".join(f"{name!r} in {count:,} rows" for name, count in counts.items())
    if counts and missing == "raise":
        raise DataError(f'Values are missing: {listed}. Fill them, or pass missing="drop".')
    keep = counted & ~incomplete
    if not keep.any() and not allow_none:
        cause = f"values are missing from {listed}" if counts else f"every {weights!r} is zero"
        raise DataError(f"None of the {len(frame):,} rows can be used: {cause}.")
    index = frame.index
    if not keep.all():
        columns = {name: column[keep].reset_index(drop=True) for name, column in columns.items()}
        index = index[keep]
    for name, column in columns.items():
        if is_categorical(column):
            columns[name] = column.cat.remove_unused_categories()
    return columns, Sample(index, frame.index[incomplete], counts, int((~counted).sum()))
