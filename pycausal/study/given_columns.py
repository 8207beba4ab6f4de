"""Options that name a column may hold its values instead."""

from collections.abc import Mapping

import pandas as pd

from pycausal._checks import is_sequence
from pycausal.reading.frames import as_frame
from pycausal.study.conditions import aligned

_OPTIONS = ("sampling_weights", "cluster", "strata")


def columns_given_as_values(
    keywords: Mapping[str, object],
) -> tuple[dict[str, object], dict[str, object]]:
    """The keywords with a name for each such column, and the columns by those names."""
    keywords = dict(keywords)
    columns: dict[str, object] = {}
    for option in _OPTIONS:
        values = keywords.get(option)
        is_names = isinstance(values, list | tuple) and len(values) < 4  # too few to be rows
        if is_sequence(values) and not is_names:
            label = getattr(values, "name", None) or option.replace("_", " ")
            keywords[option] = name = f"{label} (as given)"
            columns[name] = values
    return keywords, columns


def frame_with(data: object, columns: Mapping[str, object]) -> pd.DataFrame:
    """A Series is matched to a pandas frame by its index. All else is taken in order."""
    frame = as_frame(data)
    if not columns:
        return frame
    has_index = isinstance(data, pd.DataFrame) or not isinstance(frame.index, pd.RangeIndex)
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        if isinstance(values, pd.Series) and not has_index:
            values = values.array
        frame[name] = aligned(values, frame.index, what=name).array
    return frame
