"""Kernel regression on a few estimated directions, as a scikit-learn estimator."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pycausal._checks import check_choice, is_count
from pycausal._errors import PycausalError
from pycausal._runtime import running
from pycausal._types import Floats
from pycausal.models import reduction
from pycausal.models.kernel import KernelRegressor
from pycausal.models.training import training_rows
from pycausal.smoothing.regression import LocalSmoother
from pycausal.study.design import Whitener

_LARGEST_CHOSEN = 4


class SDRRegressor(RegressorMixin, BaseEstimator):
    """Sufficient dimension reduction, then kernel regression on the reduced covariates.

    Parameters
    ----------
    method : {"mave", "sir", "save", "dr"}
        Minimum average variance estimation, sliced inverse regression, sliced average variance
        estimation, or directional regression.
    dim : "auto" or int
        The number of directions. "auto" chooses from 0 to 4 by penalised leave-one-out error.
    bandwidth : {"cv", "silverman"}, float or one float per direction
        As for `KernelRegressor`, in the units of `X @ directions_`.
    order : {2, 4, 6}
        The order of the Gaussian kernel.

    Attributes
    ----------
    dim_ : int
    directions_ : ndarray of shape (n_features, dim_)
        Orthonormal columns that span the estimated subspace, in the units of X.
    bandwidth_ : ndarray

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=(400, 3))
    >>> model = SDRRegressor().fit(x, np.sin(0.8 * x[:, 0] + 0.6 * x[:, 1]))
    >>> model.dim_, abs(model.directions_.T).round(1)
    (1, array([[0.8, 0.6, 0. ]]))
    """

    def __init__(
        self,
        method: str = "mave",
        dim: int | str | None = "auto",
        bandwidth: str | ArrayLike = "cv",
        order: int = 2,
    ) -> None:
        self.method = method
        self.dim = dim
        self.bandwidth = bandwidth
        self.order = order

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the directions, then fit the regression on them."""
        check_choice("method", self.method, ("mave", "sir", "save", "dr"))
        x, response, weight = training_rows(self, X, y, sample_weight, False)
        whitener = Whitener.fit(len(x), x.__getitem__, weight)
        with running():
            found = self._reduce(whitener(x)[:, 1:], response, weight / weight.sum())
        self.dim_ = found.shape[1]
        directions = np.linalg.qr(whitener.transform @ found)[0]
        largest = directions[np.abs(directions).argmax(axis=0), np.arange(self.dim_)]
        self.directions_ = directions * np.sign(largest)
        # A searched bandwidth works on the whitened indices, which have no units.
        searched = isinstance(self.bandwidth, str)
        self._projection = whitener.transform @ found if searched else self.directions_
        self._centre = whitener.centre
        self._unused = whitener.transform @ (null_space(found.T) if self.dim_ else found)
        bandwidth = self.bandwidth if self.dim_ else 1.0
        self._regressor = KernelRegressor(bandwidth, order=self.order)
        self._regressor.fit(self._index(x), response, weight)
        lengths = np.linalg.norm(self._projection, axis=0)
        self.bandwidth_ = self._regressor.bandwidth_[: self.dim_] / lengths
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict from the reduced covariates."""
        check_is_fitted(self)
        return self._regressor.predict(
            self._index(validate_data(self, X, dtype=float, reset=False))
        )

    def _reduce(self, z: Floats, y: Floats, share: Floats) -> Floats:
        chosen, size = self.dim in ("auto", None), z.shape[1]
        if not chosen and not (is_count(self.dim, 0) and int(self.dim or 0) <= self.n_features_in_):
            raise PycausalError(
                f'dim must be "auto" or a count from 0 to {self.n_features_in_}, not {self.dim!r}.'
            )
        largest = min(size, _LARGEST_CHOSEN if chosen else int(self.dim or 0))
        none = np.empty((size, 0))
        if not largest or y.min() == y.max():
            return none
        y = (y - share @ y) / y.std()
        if self.method == "mave":
            candidates = reduction.mave(z, y, share, largest)
        else:
            ranked = reduction.inverse_regression(self.method, z, y, share)
            candidates = (ranked[:, :dim] for dim in range(largest, 0, -1))
        if not chosen:
            return next(candidates)
        return min([none, *candidates], key=lambda b: reduction.penalised_error(z, y, share, b))

    def _index(self, x: Floats) -> Floats:
        return (x - self._centre) @ self._projection if self.dim_ else np.zeros((len(x), 1))

    def _smoother(
        self, query: Floats | None, source: Floats, weight: Floats, response: Floats | None = None
    ) -> tuple[LocalSmoother, Floats]:
        at = None if query is None else self._index(query)
        return self._regressor._smoother(at, self._index(source), weight, response)

    def _direction_slopes(self, x: Floats) -> Floats:
        """The derivative of the predictions as each direction tilts out of the subspace."""
        index, unused = self._index(x), (x - self._centre) @ self._unused
        slopes = [np.empty((len(x), 0))]
        for step in np.diag(self._regressor.bandwidth_ / 10)[: self.dim_]:
            change = self._regressor.predict(index + step) - self._regressor.predict(index - step)
            slopes.append(change[:, None] / (2 * step.sum()) * unused)
        return np.hstack(slopes)
