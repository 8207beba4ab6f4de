"""What the two scikit-learn regressors share: reading their training rows."""

from typing import Any

import numpy as np
from sklearn.utils.validation import _check_sample_weight, validate_data

from pycausal._errors import PycausalError
from pycausal._types import Floats


def training_rows(
    estimator: Any, x: Any, y: Any, sample_weight: Any, multi_output: bool
) -> tuple[Floats, Floats, Floats]:
    """Validate the rows, drop the weightless, and sort them so that their order cannot matter.

    Where equal x always comes with equal y, the rows are copies, as in a bootstrap sample. They
    are merged into weights: a copy would otherwise predict its twin, and shrink the bandwidth to 0.
    """
    x, y = validate_data(estimator, x, y, dtype=float, y_numeric=True, multi_output=multi_output)
    weight = _check_sample_weight(sample_weight, x, dtype=np.float64)
    if weight.min() < 0 or not weight.any():
        raise PycausalError("sample_weight must not be negative, nor zero in every row.")
    rows = np.flatnonzero(weight)
    y = np.asarray(y, dtype=float)
    rows = rows[np.lexsort(np.column_stack([x, y, weight])[rows].T[::-1])]
    x, y, weight = x[rows], y[rows], weight[rows]
    new = np.r_[True, (x[1:] != x[:-1]).any(axis=1)]
    if (y[1:] == y[:-1])[~new[1:]].all():
        return x[new], y[new], np.add.reduceat(weight, np.flatnonzero(new))
    return x, y, weight
