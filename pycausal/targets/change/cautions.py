"""Warnings about a baseline: a row that swamps the others, and units that seem to recur."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pycausal._errors import some, warn
from pycausal._types import Floats, Ints
from pycausal.models import glm
from pycausal.smoothing.order import order_of
from pycausal.study.study import Study

_FEWEST_ROWS = 100  # in fewer, one ordinary row may hold half of a sum of squares
# A correlation this many errors from 0 is no accident, even with a hundred columns to try.
_CLEAR = 4.0
_MOST_COLUMNS_TRIED = 100


def warn_of_outliers(study: Study, outcome_matters: bool) -> None:
    """The baseline's covariates set the kernels' widths. Its outcomes may set the noise too."""
    columns = study.covariates.terms
    if outcome_matters:
        columns = {study.outcome_name: study.y} | columns
    for name, column in columns.items():
        values = np.asarray(column)
        squares = np.square(values - values.mean())
        row = int(squares.argmax())
        is_indicator = np.isin(values, (0, 1)).all()
        if study.n >= _FEWEST_ROWS and squares[row] > squares.sum() / 2 and not is_indicator:
            warn(
                f"The baseline's row {some([study.sample.index[row]])} has "
                f"{name} = {values[row]:.6g}, "
                f"which is {squares[row] / squares.sum():.0%} of that column's variation. It can "
                "blind the detector to a change. Correct it or leave it out, or use a logarithm."
            )


def warn_of_recurring_units(study: Study, frame: pd.DataFrame, period: Ints) -> None:
    """If some way of matching rows from one period to the next matches their residuals too.

    `frame` has the study's rows, and `period` numbers each one's.
    """
    x, residual = study.covariates.matrix, study.y.copy()
    for arm in range(len(study.arms)):
        own = study.treatment == arm
        residual -= own * (x @ glm.fit_linear(x, study.y, study.share * own)[0])
    cell = 2 * period + study.treatment
    residual -= (np.bincount(cell, residual) / np.maximum(np.bincount(cell), 1))[cell]
    for what, key in _keys(study, frame, period):
        products = _products_with_the_period_before(residual, key, period)
        if products.sum() > _CLEAR * np.sqrt(products @ products) > 0:
            warn(
                f"Rows with the same {what} recur from period to period, with related outcomes. If "
                "they are the same units, false alarms may come too often: pass their column as "
                "unit=."
            )
            return


def _keys(study: Study, frame: pd.DataFrame, period: Ints) -> Iterator[tuple[str, Ints]]:
    """What might mark a unit, as codes."""
    for name, column in frame.iloc[:, :_MOST_COLUMNS_TRIED].items():
        is_label = column.dtype.kind in "iuf" or pd.api.types.is_string_dtype(column)
        if (is_label or column.dtype == "category") and name not in study.outcome_names:
            yield repr(name), pd.factorize(column, use_na_sentinel=False)[0]
    yield "place in their period", pd.Series(period).groupby(period).cumcount().to_numpy()
    if study.covariates.names:
        index = study.covariates.matrix @ np.sqrt(np.arange(2, len(study.covariates.names) + 3))
        yield "covariates", pd.factorize(index.round(9))[0]


def _products_with_the_period_before(residual: Floats, key: Ints, period: Ints) -> Floats:
    """Of the rows that a key matches. It must be unique within nearly every row's period."""
    place = key.astype(np.int64) * (int(period.max()) + 2) + period
    order = order_of(place.astype(float))
    steps = np.diff(place[order])
    if np.mean(steps == 0) > 0.1:
        return np.empty(0)
    follows = np.flatnonzero(steps == 1)
    return residual[order[follows]] * residual[order[follows + 1]]
