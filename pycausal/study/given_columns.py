"""Options that name a column may hold its values instead."""

from collections.abc import Mapping

import pandas as pd

from pycausal._checks import is_sequence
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


def with_columns(frame: pd.DataFrame, columns: Mapping[str, object]) -> pd.DataFrame:
    """A Series is aligned on the frame's index, and anything else is taken in order."""
    if not columns:
        return frame
    frame = frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = aligned(values, frame.index, what=repr(name)).array
    return frame
