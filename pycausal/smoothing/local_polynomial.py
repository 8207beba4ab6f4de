"""Weighted local polynomials at a set of points, within groups, with optional linear terms.

A polynomial about any point spans the same functions as one about the origin. So all points share
one basis, and each pass over the rows is a few matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.smoothing import cells
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import LEAST_NET_WEIGHT, pair_products, unpack
from pycausal.smoothing.stretch import Stretch

# Each term but the intercept gets a ridge of _RIDGE times its own sum of squares. A term that is 0
# throughout a window has none, so _RIDGE_FLOOR times the window's weight is added to that sum.
_RIDGE = 1e-10
_RIDGE_FLOOR = 1e-4
# The leverage correction inflates a residual at most tenfold.
MOST_LEVERAGE = 0.9
# Among many rows, a window's leverages may average less than this. Each is then taken to be in
# proportion to its row's weight, which moves an error by a small part of so much.
_SLIGHT_LEVERAGE = 0.04
_NO_LEVERAGE = 0.001  # and one of this much is left out
# A window with fewer effective rows gives no estimate.
_FEWEST_EFFECTIVE_ROWS = 1.5
# A window is empty if its squared weights add to no more than this, which is near underflow.
_LEAST_SQUARED_WEIGHT = 1e-250


@dataclass(frozen=True)
class Places:
    """Positions in zero or more continuous coordinates, each in a group."""

    x: Floats
    group: Ints | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Rows) -> "Places":
        if self.group is None:
            return Places(self.x[rows])
        return Places(self.x[rows], self.group[rows])

    def join(self, other: "Places") -> "Places":
        x = np.vstack([self.x, other.x])
        if self.group is None or other.group is None:
            return Places(x)
        return Places(x, np.concatenate([self.group, other.group]))


@dataclass(frozen=True)
class Window:
    """A kernel, and a bandwidth for each coordinate. On the line, the window may `stretch`."""

    kernel: Kernel
    bandwidth: Floats
    stretch: Stretch | None = None

    def axis(self, x: Floats) -> Floats:
        """Positions on the scale of the bandwidth."""
        if self.stretch is None:
            return x
        return self.stretch.apply(x)

    def weights(self, rows: Places, points: Places) -> Floats:
        """The kernel between each row and each point, or 0 if they are in different groups."""
        values = self.kernel.product(self.axis(rows.x), self.axis(points.x), self.bandwidth)
        if rows.group is not None:
            values *= rows.group[:, None] == points.group
        return values


def _exponents(dim: int, degree: int) -> Ints:
    """The powers of the coordinates in each monomial, by rising degree from the constant."""
    powers = [each for each in product(range(degree + 1), repeat=dim) if sum(each) <= degree]
    powers.sort(key=sum)
    return np.array(powers, dtype=np.intp).reshape(len(powers), dim)


@dataclass(frozen=True)
class _Frame:
    """The origin and units of the shared basis, and y's origin, which keep the sums accurate."""

    origin: Floats
    unit: Floats
    mean_y: float


@dataclass(frozen=True)
class _WindowSums:
    """Sums over the rows for each point, with k a row's weight there and b its shared basis."""

    moments: Floats  # Σ k b b'
    totals: Floats  # Σ k b y
    absolute_weight: Floats  # Σ |k|, or 0 for a kernel of order 2, whose weights cannot cancel
    squared_weight: Floats  # Σ k²


@dataclass(frozen=True)
class LocalProblem:
    """Regress y on a polynomial of up to `degree`, and on `terms`, about each of the points."""

    rows: Places
    y: Floats
    weight: Floats
    window: Window
    points: Places
    degree: int
    terms: Callable[[Rows], Floats] | None = None
    is_squared: bool = False  # every row's weight at every point

    @cached_property
    def exponents(self) -> Ints:
        return _exponents(self.rows.x.shape[1], self.degree)

    @cached_property
    def _frame(self) -> _Frame:
        return _Frame(
            origin=np.median(self.points.x, axis=0),
            unit=np.minimum(self.window.bandwidth, self.rows.x.std(axis=0)),
            mean_y=float(np.average(self.y, weights=self.weight)),
        )

    def basis(self, rows: Rows) -> Floats:
        """The shared basis at these rows: the monomials, and then the linear terms."""
        # Built transposed, so that each column is contiguous for the products that follow.
        coordinates = ((self.rows.x[rows] - self._frame.origin) / self._frame.unit).T
        monomials = np.ones((len(self.exponents), coordinates.shape[1]))
        for monomial, powers in zip(monomials, self.exponents, strict=True):
            for coordinate, power in zip(coordinates, powers, strict=True):
                for _ in range(power):
                    monomial *= coordinate
        if self.terms is None:
            return monomials.T
        return np.vstack([monomials, self.terms(rows).T]).T

    def response(self, rows: Rows) -> Floats:
        """y less its weighted mean."""
        return self.y[rows] - self._frame.mean_y

    def kernel(self, rows: Rows) -> Floats:
        """Each row's weight at each point: the kernel times the row's own weight."""
        values = self.window.weights(self.rows.take(rows), self.points)
        values *= self.weight[rows, None]
        return np.square(values) if self.is_squared else values

    def _basis_and_y(self, rows: Rows) -> Floats:
        """y joins the basis as a last column, so that one product gives moments and totals."""
        return np.vstack([self.basis(rows).T, self.response(rows)]).T

    @property
    def is_large(self) -> bool:
        """Are there many rows, all on one line?"""
        is_line = self.rows.x.shape[1] == 1 and self.rows.group is None
        return is_line and len(self.y) >= cells.FEWEST_ROWS

    @cached_property
    def _sums(self) -> _WindowSums:
        return (self._sums_by_cell() if self.is_large else None) or self._sums_by_row()

    def effective_size_of(self, equivalent: Floats) -> Floats:
        """1 / Σ (k b @ equivalent)², which is a quadratic form in the moments under k²."""
        moments = replace(self, is_squared=True)._sums.moments
        square = np.einsum("gj,gjk,gk->g", equivalent, moments, equivalent)
        return np.asarray(1 / np.where(square > 0, square, np.inf))

    def _sums_by_cell(self) -> _WindowSums | None:
        window = self.window
        x, points = window.axis(self.rows.x)[:, 0], window.axis(self.points.x)
        reach = window.kernel.reach() * window.bandwidth[0]
        span = (points.min() - reach, points.max() + reach)
        weight = np.square(self.weight) if self.is_squared else self.weight
        found = cells.CellMoments.of(x, weight, self._basis_and_y, window.bandwidth[0], span)
        if found is None:
            return None
        kernel = window.kernel.product(found.nodes[:, None], points, window.bandwidth).T
        if self.is_squared:
            kernel = np.square(kernel)
        matrices = unpack(kernel @ found.products, self._basis_and_y(slice(0, 1)).shape[1])
        return _WindowSums(
            moments=matrices[:, :-1, :-1],
            totals=matrices[:, :-1, -1],
            absolute_weight=np.abs(kernel) @ found.absolute_weight * (window.kernel.order > 2),
            squared_weight=np.square(kernel) @ found.squared_weight,
        )

    def _sums_by_row(self) -> _WindowSums:
        size = self._basis_and_y(slice(0, 1)).shape[1]
        pairs = size * (size + 1) // 2
        count = len(self.points)
        products = np.zeros((count, pairs))
        absolute_weight = np.zeros(count)
        squared_weight = np.zeros(count)
        for rows in row_blocks(len(self.y), count + pairs):
            kernel = self.kernel(rows)
            products += kernel.T @ pair_products(self._basis_and_y(rows))
            squared_weight += np.einsum("ig,ig->g", kernel, kernel)
            if self.window.kernel.order > 2:
                absolute_weight += np.abs(kernel).sum(axis=0)
        matrices = unpack(products, size)
        return _WindowSums(
            moments=matrices[:, :-1, :-1],
            totals=matrices[:, :-1, -1],
            absolute_weight=absolute_weight,
            squared_weight=squared_weight,
        )

    @cached_property
    def effective_size(self) -> Floats:
        """Kish's (Σ k)² / Σ k² in each window; 0 if it is empty or negative weights cancel it."""
        sums = self._sums
        mass = sums.moments[:, 0, 0]
        usable = mass > LEAST_NET_WEIGHT * sums.absolute_weight
        usable &= sums.squared_weight > _LEAST_SQUARED_WEIGHT
        return np.where(usable, mass**2 / np.where(usable, sums.squared_weight, 1), 0)

    @cached_property
    def typical_weight(self) -> Floats:
        """Σ k² / Σ k in each window, and 1 in an empty one."""
        return np.where(self.effective_size > 0, self._sums.moments[:, 0, 0], 1) / np.maximum(
            self.effective_size, 1
        )

    def solve(self, degree: int) -> "LocalFit":
        """Fit a polynomial of this degree, which is at most the problem's, about each point.

        With A the map from the shared basis to a point's own, M the moments and T the totals, the
        local coefficients are (A M A')⁻¹ A T. The first of them is the estimate.
        """
        usable = self.effective_size >= _FEWEST_EFFECTIVE_ROWS
        recentre = self._recentring(degree)
        identity = np.eye(recentre.shape[1])
        normal = recentre @ self._sums.moments @ recentre.transpose(0, 2, 1)
        normal[~usable] = identity  # any solvable system will do: its answer is zeroed below

        # Scale the equations to a unit diagonal, so that no term is lost in rounding.
        diagonal = np.abs(np.einsum("gjj->gj", normal))
        ridge = _ridge(diagonal)
        scale = 1 / np.sqrt(diagonal + ridge)
        recentre = recentre * scale[:, :, None]
        recentre[~usable] = 0
        normal = normal * scale[:, :, None] * scale[:, None, :]
        solved = np.linalg.solve(normal + (ridge * scale**2)[:, None] * identity, recentre)

        inverse = recentre.transpose(0, 2, 1) @ solved
        # With collinear terms its rounding errors are large, and cancel only over both triangles.
        inverse = (inverse + inverse.transpose(0, 2, 1)) / 2
        equivalent = solved[:, 0] * scale[:, :1]  # the intercept's row, with its scaling undone
        totals = self._sums.totals
        estimate = self._frame.mean_y + (equivalent * totals).sum(axis=1)
        return LocalFit(
            problem=self,
            estimate=np.where(usable, estimate, np.nan),
            equivalent=equivalent,
            coefficients=np.einsum("gjk,gk->gj", inverse, totals),
            inverse=inverse,
        )

    def _recentring(self, degree: int) -> Floats:
        """Per point, a matrix whose rows write the monomials about it in the shared basis.

        In each coordinate, (u + offset)^p is the sum over q of C(p, q) offset^(p - q) u^q. The
        linear terms stay as they are, and monomials above `degree` get no row.
        """
        size = self._sums.moments.shape[1]
        monomials = len(self.exponents)
        p = self.exponents[:, None]
        q = self.exponents[None, :]
        offset = ((self._frame.origin - self.points.x) / self._frame.unit)[:, None, None]
        by_coordinate = special.comb(p, q) * offset ** np.maximum(p - q, 0)
        matrices = np.tile(np.eye(size), (len(self.points), 1, 1))
        matrices[:, :monomials, :monomials] = by_coordinate.prod(axis=-1)
        kept = np.ones(size, dtype=bool)
        kept[:monomials] = self.exponents.sum(axis=1) <= degree
        return matrices[:, kept]


def _ridge(diagonal: Floats) -> Floats:
    """Each term's ridge at each point, from the diagonals of the normal equations."""
    ridge = _RIDGE * (diagonal + _RIDGE_FLOOR * diagonal[:, :1])
    # The intercept is never shrunk, so a term that is constant in a window drops out.
    ridge[:, 0] = 0
    return ridge


@dataclass(frozen=True)
class LocalFit:
    """The estimate at point g is the sum of weights[i, g] * y[i]. It is NaN in an empty window.

    The arrays have a row for each point, and are in the problem's shared basis b.
    """

    problem: LocalProblem
    estimate: Floats
    equivalent: Floats  # the equivalent kernel is the kernel times b @ equivalent[g]
    coefficients: Floats  # the local fit of the centred response is b @ coefficients[g]
    inverse: Floats  # of the moments, within the span of the terms that were fitted

    def weights(self, rows: Rows) -> Floats:
        """The equivalent kernel: each row's weight in each estimate."""
        return self.problem.kernel(rows) * (self.problem.basis(rows) @ self.equivalent.T)

    def effective_size(self) -> Floats:
        """The number of equally weighted rows that would give each estimate its precision."""
        problem = self.problem
        if problem.is_large:
            return problem.effective_size_of(self.equivalent)
        blocks = row_blocks(len(problem.y), len(self.estimate))
        square = np.sum([np.square(self.weights(rows)).sum(axis=0) for rows in blocks], axis=0)
        return np.asarray(1 / np.where(square > 0, square, np.inf))

    def errors(self, rows: Rows, hc3: bool = False) -> Floats:
        """Weights times residuals, each over 1 - leverage if `hc3`."""
        # The arrays are rows by points, so the arithmetic is in place to spare copies.
        basis = self.problem.basis(rows)
        kernel = self.problem.kernel(rows)
        residual = basis @ -self.coefficients.T
        residual += self.problem.response(rows)[:, None]
        if hc3:
            self._inflate(residual, basis, kernel)
        errors = np.multiply(kernel, basis @ self.equivalent.T, out=kernel)
        errors *= residual
        return errors

    def _inflate(self, residual: Floats, basis: Floats, kernel: Floats) -> None:
        """Divide by 1 - k b' M⁻¹ b, for each row at each point."""
        exact = self._is_exact
        if exact.all():
            residual /= _one_minus(kernel * (pair_products(basis) @ self._leverage_form))
            return
        if self._mean_leverage[~exact].max() > _NO_LEVERAGE:
            by_weight = np.where(exact, 0, self._mean_leverage / self.problem.typical_weight)
            residual /= _one_minus(kernel * by_weight)
        for point in np.flatnonzero(exact):
            own = np.flatnonzero(kernel[:, point])
            form = np.einsum("ij,ij->i", basis[own] @ self.inverse[point], basis[own])
            residual[own, point] /= _one_minus(kernel[own, point] * form)

    @cached_property
    def _mean_leverage(self) -> Floats:
        """The terms over the effective rows, at each point."""
        return self.inverse.shape[1] / np.maximum(self.problem.effective_size, 1)

    @cached_property
    def _is_exact(self) -> Mask:
        problem = self.problem
        if not problem.is_large:
            return np.ones(len(self.estimate), dtype=bool)
        # The polynomial's own part of the leverage is greatest where the residuals count most.
        is_thin = len(problem.exponents) > _NO_LEVERAGE * problem.effective_size
        return is_thin | (self._mean_leverage > _SLIGHT_LEVERAGE)

    @cached_property
    def _leverage_form(self) -> Floats:
        """The matrix that turns pair_products(b) into b' M⁻¹ b at each point."""
        left, right = np.triu_indices(self.inverse.shape[1])
        times_counted = np.where(left == right, 1, 2)
        return np.asarray(self.inverse[:, left, right] * times_counted).T


def _one_minus(leverage: Floats) -> Floats:
    np.clip(leverage, 0, MOST_LEVERAGE, out=leverage)
    return np.subtract(1, leverage, out=leverage)
