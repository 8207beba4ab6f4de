"""Kernel regression as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from pycausal._checks import check_choice, is_positive
from pycausal._errors import PycausalError
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal.models.training import training_rows
from pycausal.smoothing.descriptive import silverman
from pycausal.smoothing.kernels import KERNELS, ORDERS, Kernel
from pycausal.smoothing.plug_in import plug_in_bandwidth
from pycausal.smoothing.regression import LocalSmoother, local_smoother
from pycausal.smoothing.search import search_bandwidth


class KernelRegressor(RegressorMixin, BaseEstimator):
    """Local constant or local linear regression under a product kernel.

    Parameters
    ----------
    bandwidth : {"cv", "rsw", "silverman"}, float or one float per column
        The standard deviation of the order-2 kernel, in each column's units. "rsw" is Ruppert,
        Sheather and Wand's plug-in rule, for one column and with no weights. "cv" minimises the
        leave-one-out error, between 0.01 and 50 standard deviations of each column. Of several
        minima it takes the lowest that it finds, unless the gain is within one standard error.
    kernel : {"gaussian", "epanechnikov", "biweight"}
    order : {2, 4, 6}
    degree : {"auto", 0, 1}
        0 is Nadaraya-Watson and 1 is local linear. "auto" is 1, except for a 0/1 response,
        several responses or a kernel of higher order.
    n_jobs : int, optional
        Threads; all cores by default. It never changes a result.

    Attributes
    ----------
    bandwidth_ : ndarray
        One bandwidth per column.
    degree_ : int

    Examples
    --------
    >>> x = np.linspace(0, 3, 200)[:, None]
    >>> KernelRegressor().fit(x, np.sin(x[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    def __init__(
        self,
        bandwidth: str | ArrayLike = "cv",
        kernel: str = "gaussian",
        order: int = 2,
        degree: int | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.kernel = kernel
        self.order = order
        self.degree = degree
        self.n_jobs = n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Keep the rows and choose the bandwidths."""
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("order", self.order, ORDERS)
        check_choice("degree", self.degree, ("auto", 0, 1))
        rows = training_rows(self, X, y, sample_weight, multi_output=True)
        self._x = rows.x
        self._y = rows.y
        self._weight = rows.weight
        self._kernel = Kernel(self.kernel, self.order)
        response = self._response_columns()
        self.degree_ = self._choose_degree(response)
        with running(self.n_jobs):
            self.bandwidth_ = self._choose_bandwidth(response)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict. A point with no data within reach takes the nearest row's value, and warns."""
        check_is_fitted(self)
        query = validate_data(self, X, dtype=float, reset=False)
        _, fitted = self._smoother(query, self._x, self._weight, self._response_columns())
        if self._y.ndim == 1:
            return fitted[:, 0]
        return fitted

    def _response_columns(self) -> Floats:
        """The training response as a matrix, even if it was given as a vector."""
        return self._y.reshape(len(self._y), -1)

    def _choose_degree(self, response: Floats) -> int:
        if self.degree != "auto":
            return int(self.degree)
        several_responses = response.shape[1] > 1
        higher_order = self.order > 2
        if several_responses or higher_order or np.isin(response, (0, 1)).all():
            return 0
        return 1

    def _choose_bandwidth(self, response: Floats) -> Floats:
        if not isinstance(self.bandwidth, str):
            return _given_bandwidth(self.bandwidth, dim=self._x.shape[1])
        rule = check_choice("bandwidth", self.bandwidth, ("cv", "rsw", "silverman"))
        if rule == "rsw":
            if self._x.shape[1] > 1 or response.size > len(response):
                raise PycausalError('bandwidth="rsw" is for one column and one response. Use "cv".')
            return np.array([plug_in_bandwidth(self._x[:, 0], response.ravel())])
        if rule == "cv":
            return search_bandwidth(self._x, response, self._weight, self._kernel, self.degree_)
        return _silverman_bandwidth(self._x)

    def _smoother(
        self, query: Floats | None, source: Floats, weight: Floats, response: Floats | None = None
    ) -> tuple[LocalSmoother, Floats]:
        """The fitted kernel, bandwidth and degree as a smoother of any rows, and its fit.

        Standard errors use it to follow the noise of `source` into the predictions at `query`.
        With no `query`, each source is fitted from all the others.
        """
        with running(self.n_jobs):
            return local_smoother(
                query, source, weight, self._kernel, self.bandwidth_, self.degree_, response
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _silverman_bandwidth(x: Floats) -> Floats:
    """Silverman's rule for each column."""
    n, dim = x.shape
    scales = x.std(axis=0)
    scales[scales == 0] = 1.0  # any positive bandwidth serves a constant column
    return np.array([silverman(scale, n, dim) for scale in scales])


def _given_bandwidth(bandwidth: ArrayLike, dim: int) -> Floats:
    """Check the user's bandwidth, and repeat a single number for each column."""
    usable = is_positive(bandwidth) and not isinstance(bandwidth, Mapping)
    if not usable or np.size(bandwidth) not in (1, dim):
        raise PycausalError(
            f"bandwidth must be positive: one number, or one for each of the {dim} columns."
        )
    return np.ones(dim) * np.asarray(bandwidth, dtype=float)
