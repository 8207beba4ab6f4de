"""Kernel regression on a few estimated directions, as a scikit-learn estimator."""

from collections.abc import Iterator
from functools import partial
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

_LARGEST_CHOSEN = 4  # the most directions that dim="auto" considers
_STEPS_PER_BANDWIDTH = 10  # a numerical derivative steps by a tenth of the bandwidth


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
    degree : {"auto", 0, 1}
        Of the regression on the directions, as for `KernelRegressor`. Li, Zhou and Zhu's equation
        6 has 0. The directions and their number do not depend on it.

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

    degree: int | str = "auto"  # for a model that was pickled by 0.1.0, which had none

    def __init__(
        self,
        method: str = "mave",
        dim: int | str | None = "auto",
        bandwidth: str | ArrayLike = "cv",
        order: int = 2,
        degree: int | str = "auto",
    ) -> None:
        self.method = method
        self.dim = dim
        self.bandwidth = bandwidth
        self.order = order
        self.degree = degree

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate the directions, then fit the regression on them."""
        check_choice("method", self.method, ("mave", "sir", "save", "dr"))
        check_choice("degree", self.degree, ("auto", 0, 1))
        x, response, weight = training_rows(self, X, y, sample_weight, multi_output=False)
        whitener = Whitener.fit(len(x), lambda rows: x[rows], weight)
        with running():
            # The whitener's first column is the intercept.
            white_directions = self._reduce(whitener(x)[:, 1:], response, weight / weight.sum())
        directions = whitener.transform @ white_directions
        self.dim_ = directions.shape[1]
        self.directions_ = _orthonormal(directions)

        self._centre = whitener.centre
        self._unused = whitener.transform @ _complement(white_directions)
        if isinstance(self.bandwidth, str):
            # A searched bandwidth works on the whitened indices, which have no units.
            self._projection = directions
        else:
            self._projection = self.directions_

        bandwidth = self.bandwidth
        if self.dim_ == 0:
            bandwidth = 1.0  # the index is constant, so any bandwidth gives the mean
        self._regressor = KernelRegressor(bandwidth, order=self.order, degree=self.degree)
        self._regressor.fit(self._index(x), response, weight)
        lengths = np.linalg.norm(self._projection, axis=0)
        self.bandwidth_ = self._regressor.bandwidth_[: self.dim_] / lengths
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict from the reduced covariates."""
        check_is_fitted(self)
        index = self._index(validate_data(self, X, dtype=float, reset=False))
        return self._regressor.predict(index)

    def _given_dim(self) -> int | None:
        """The number of directions that the user asked for, or None if the data are to choose."""
        if self.dim in ("auto", None):
            return None
        if is_count(self.dim, 0) and self.dim <= self.n_features_in_:
            return int(self.dim)
        raise PycausalError(
            f'dim must be "auto" or a count from 0 to {self.n_features_in_}, not {self.dim!r}.'
        )

    def _reduce(self, z: Floats, y: Floats, share: Floats) -> Floats:
        """The directions, in the coordinates of the whitened covariates z."""
        size = z.shape[1]
        given_dim = self._given_dim()
        largest = min(size, _LARGEST_CHOSEN)
        if given_dim is not None:
            largest = min(size, given_dim)
        no_directions = np.empty((size, 0))
        if largest == 0 or y.min() == y.max():
            return no_directions
        standardised = (y - share @ y) / y.std()
        candidates = self._candidates(z, standardised, share, largest)
        if given_dim is not None:
            return next(candidates)
        error = partial(reduction.penalised_error, z, standardised, share)
        return min([no_directions, *candidates], key=error)

    def _candidates(self, z: Floats, y: Floats, share: Floats, largest: int) -> Iterator[Floats]:
        """The directions of dimension `largest`, then of each lower one, found as asked for."""
        if self.method == "mave":
            return reduction.mave(z, y, share, largest)
        ranked = reduction.inverse_regression(self.method, z, y, share)
        return (ranked[:, :dim] for dim in range(largest, 0, -1))

    def _index(self, x: Floats) -> Floats:
        """The reduced covariates. With no directions, they are one constant column."""
        if self.dim_ == 0:
            return np.zeros((len(x), 1))
        return (x - self._centre) @ self._projection

    def _smoother(
        self, query: Floats | None, source: Floats, weight: Floats, response: Floats | None = None
    ) -> tuple[LocalSmoother, Floats]:
        """As for `KernelRegressor`, on the reduced covariates, with the directions held fixed."""
        query_index = None
        if query is not None:
            query_index = self._index(query)
        return self._regressor._smoother(query_index, self._index(source), weight, response)

    def _direction_slopes(self, x: Floats) -> Floats:
        """The derivative of the predictions as each direction tilts out of the subspace.

        As direction k tilts towards an unused direction u, it is (∂m / ∂index_k) u'(x - centre).
        There is a column for each pair of k and u.
        """
        index = self._index(x)
        unused = (x - self._centre) @ self._unused
        slopes = [np.empty((len(x), 0))]
        for axis in range(self.dim_):
            slopes.append(self._partial_derivative(index, axis)[:, None] * unused)
        return np.hstack(slopes)

    def _partial_derivative(self, index: Floats, axis: int) -> Floats:
        """∂m / ∂index_k of the fitted regression m, by a central difference."""
        step = np.zeros(self.dim_)
        step[axis] = self._regressor.bandwidth_[axis] / _STEPS_PER_BANDWIDTH
        change = self._regressor.predict(index + step) - self._regressor.predict(index - step)
        return change / (2 * step[axis])


def _orthonormal(directions: Floats) -> Floats:
    """An orthonormal basis of the same span, signed so that each largest loading is positive."""
    basis, _ = np.linalg.qr(directions)
    largest_loadings = basis[np.abs(basis).argmax(axis=0), np.arange(basis.shape[1])]
    return basis * np.sign(largest_loadings)


def _complement(directions: Floats) -> Floats:
    """The orthogonal directions, which these can tilt towards. With none to tilt, it is empty."""
    if directions.shape[1] == 0:
        return directions
    return null_space(directions.T)
