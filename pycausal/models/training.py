"""What the two scikit-learn regressors share: reading their training rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from pycausal._errors import PycausalError
from pycausal._types import Floats


class TrainingRows(NamedTuple):
    x: Floats
    y: Floats
    weight: Floats


def training_rows(
    estimator: BaseEstimator,
    x: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    multi_output: bool,
) -> TrainingRows:
    """Validate the rows, drop the weightless, sort the rest and merge any copies."""
    rows = _validated(estimator, x, y, sample_weight, multi_output)
    rows = _sorted_with_weight(rows)
    return _copies_merged(rows)


def _validated(
    estimator: BaseEstimator,
    x: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None,
    multi_output: bool,
) -> TrainingRows:
    """Apply scikit-learn's checks, which also record the columns on the estimator."""
    covariates, response = validate_data(
        estimator, x, y, dtype=float, y_numeric=True, multi_output=multi_output
    )
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(len(covariates), 1.0 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weight.shape != (len(covariates),):
        raise PycausalError("sample_weight must have one number for each row.")
    if weight.min() < 0 or not weight.any():
        raise PycausalError("sample_weight must not be negative, nor zero in every row.")
    return TrainingRows(x=covariates, y=np.asarray(response, dtype=float), weight=weight)


def _sorted_with_weight(rows: TrainingRows) -> TrainingRows:
    """The rows that have weight, by x, then y, then weight, so that their order cannot matter."""
    kept = np.flatnonzero(rows.weight)
    # lexsort takes its last key first.
    order = kept[np.lexsort(np.column_stack([rows.x, rows.y, rows.weight])[kept].T[::-1])]
    return TrainingRows(x=rows.x[order], y=rows.y[order], weight=rows.weight[order])


def _copies_merged(rows: TrainingRows) -> TrainingRows:
    """Merge sorted rows into weights, if equal x always comes with equal y.

    Such rows are copies, as in a bootstrap sample. Left apart, a copy would predict its twin, and
    cross-validation would shrink the bandwidth to 0.
    """
    same_x = (rows.x[1:] == rows.x[:-1]).all(axis=1)
    same_y = rows.y[1:] == rows.y[:-1]
    if not same_y[same_x].all():
        return rows
    first_copies = np.flatnonzero(np.r_[True, ~same_x])
    return TrainingRows(
        x=rows.x[first_copies],
        y=rows.y[first_copies],
        weight=np.add.reduceat(rows.weight, first_copies),
    )
