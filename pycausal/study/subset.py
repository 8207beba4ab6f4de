"""Which rows `subset=` chooses."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd
from pandas.api import types

from pycausal._errors import DataError, PycausalError
from pycausal._types import Mask
from pycausal.reading.columns import header_for, raw_column
from pycausal.study.condition_values import evaluate_condition
from pycausal.study.conditions import as_condition, on_rows


@dataclass(frozen=True)
class Chosen:
    """A subset of a frame's rows.

    Attributes
    ----------
    inside
        True for each row in the subset.
    unknown
        True for each row whose condition is missing. No such row is inside.
    text
        The expression, or the name of the column or Series. Empty if there is none.
    """

    inside: Mask
    unknown: Mask
    text: str


def chosen_rows(subset: object, frame: pd.DataFrame, context: Mapping[str, object]) -> Chosen:
    """Read a column's name, an expression, or a true or false for each row.

    A Series is aligned on the frame's index. `context` holds the variables and functions that an
    expression may use.
    """
    if not len(frame):
        raise DataError("The data have no rows.")
    text = _description(subset)
    what = "The subset"
    if text:
        what = f"The subset {text!r}"

    if isinstance(subset, str) and header_for(subset, frame.columns) in frame.columns:
        column = raw_column(frame, subset).set_axis(frame.index)
        condition = as_condition(on_rows(column, frame.index), what)
    elif isinstance(subset, str):
        condition = evaluate_condition(text, frame, context)
    elif types.is_list_like(subset, allow_sets=False) and not isinstance(subset, Mapping):
        condition = as_condition(on_rows(subset, frame.index), what)
    else:
        raise PycausalError(
            'subset must be a column\'s name, an expression such as "age > 50", or a true or false '
            f"for each row, not {type(subset).__name__}."
        )

    chosen = Chosen(
        inside=condition.to_numpy(dtype=bool, na_value=False, copy=True),
        unknown=condition.isna().to_numpy(),
        text=text,
    )
    _check_some_inside(chosen, what)
    return chosen


def _description(subset: object) -> str:
    if isinstance(subset, str):
        return subset.strip()
    if isinstance(subset, pd.Series) and subset.name is not None:
        return str(subset.name)
    return ""


def _check_some_inside(chosen: Chosen, what: str) -> None:
    if chosen.inside.any():
        return
    rows = len(chosen.inside)
    unknown = int(chosen.unknown.sum())
    if unknown:
        cause = f"it is false in {rows - unknown:,}, and missing in {unknown:,}"
    else:
        cause = "it is false in every one"
    raise DataError(
        f"{what} keeps none of the {rows:,} rows: {cause}. Check its values and units against "
        "the data, or widen it."
    )
