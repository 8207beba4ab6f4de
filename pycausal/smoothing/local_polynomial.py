"""Weighted local polynomials at a set of points, within groups, with optional linear terms.

A polynomial about any point spans the same functions as one about the origin. So all points share
one basis, and each pass over the rows is a few matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import special

from pycausal._ext import cells as compiled
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.smoothing.cells import ByCell, Cells
from pycausal.smoothing.heavy_rows import HeavyRows, rows_above
from pycausal.smoothing.local_equations import LocalEquations
from pycausal.smoothing.regression import LEAST_NET_WEIGHT, pair_products, unpack
from pycausal.smoothing.windows import Places, Window

# The leverage correction inflates a residual at most tenfold.
MOST_LEVERAGE = 0.9
# Among many rows, a leverage is worked out only if the polynomial alone would give the row more
# than this. A standard error is then short by a smaller share of itself, and even a band of fifty
# of them, as on two degrees of freedom, by under a hundredth of one.
_SLIGHT_LEVERAGE = 0.0002
# A window with fewer effective rows gives no estimate.
_FEWEST_EFFECTIVE_ROWS = 1.5
# Nor does a point of a surface that is more standard deviations than this from its window's rows,
# in any direction. A plane through them has over ten times the variance there as at their mean.
_FURTHEST = 3.0
_NO_SPREAD = 1e-9  # in squared bandwidths, for a window whose rows all have one value
# A window is empty if its squared weights add to no more than this, which is near underflow.
_LEAST_SQUARED_WEIGHT = 1e-250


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
    # Cells give these if there are linear terms. K is the kernel, without the row's own weight.
    squared_moments: Floats | None = None  # Σ k² b b'
    leverage_moments: Floats | None = None  # Σ k² K b b'


@dataclass(frozen=True)
class LocalProblem:
    """Regress y on a polynomial of up to `degree`, and on `terms`, about each of the points.

    Problems on the same rows and points may have `shared_cells`.
    """

    rows: Places
    y: Floats
    weight: Floats
    window: Window
    points: Places
    degree: int
    terms: Callable[[Rows], Floats] | None = None
    shared_cells: Cells | None = None

    @cached_property
    def exponents(self) -> Ints:
        return _exponents(self.rows.x.shape[1], self.degree)

    @cached_property
    def _frame(self) -> _Frame:
        # A point far outside the rows gets no estimate, and must not cost the others their digits.
        inside = np.clip(self.points.x, self.rows.x.min(axis=0), self.rows.x.max(axis=0))
        return _Frame(
            origin=np.median(inside, axis=0),
            unit=np.minimum(self.window.bandwidth, self.rows.x.std(axis=0)),
            mean_y=float(np.average(self.y, weights=self.weight)),
        )

    def monomials(self, x: Floats) -> Floats:
        # Built transposed, so that each column is contiguous for the products that follow.
        coordinates = ((x - self._frame.origin) / self._frame.unit).T
        monomials = np.ones((len(self.exponents), len(x)))
        for monomial, powers in zip(monomials, self.exponents, strict=True):
            for coordinate, power in zip(coordinates, powers, strict=True):
                for _ in range(power):
                    monomial *= coordinate
        return monomials.T

    def basis_and_y(self, rows: Rows) -> Floats:
        """The shared basis at these rows, which is the monomials and the linear terms, and then y.

        As a last column, y lets one product give moments and totals.
        """
        columns = [self.monomials(self.rows.x[rows]).T]
        if self.terms is not None:
            columns.append(self.terms(rows).T)
        return np.vstack([*columns, self.response(rows)]).T

    def basis(self, rows: Rows) -> Floats:
        return self.basis_and_y(rows)[:, :-1]

    def response(self, rows: Rows) -> Floats:
        """y less its weighted mean."""
        return self.y[rows] - self._frame.mean_y

    def kernel(self, rows: Rows) -> Floats:
        """Each row's weight at each point: the kernel times the row's own weight."""
        values = self.window.weights(self.rows.take(rows), self.points)
        values *= self.weight[rows, None]
        return values

    @cached_property
    def cells(self) -> Cells | None:
        if self.shared_cells is not None:
            return self.shared_cells
        return Cells.of(self.rows, self.weight, self.window, self.points, self.terms is not None)

    @cached_property
    def sums(self) -> _WindowSums:
        if self.cells is None:
            return self._sums_by_row()
        return self._sums_by_cell(self.cells)

    def _sums_by_cell(self, cells: Cells) -> _WindowSums:
        squared_moments, leverage_moments = None, None
        if self.terms is None:
            matrices = cells.moments(self.weight, self.basis_and_y)
            squared_weight = cells.totals(np.square(self.weight)) @ np.square(cells.kernel)
        else:
            matrices, squares, cubes = cells.higher_moments(self.weight, self.basis_and_y)
            squared_moments, leverage_moments = squares[:, :-1, :-1], cubes[:, :-1, :-1]
            squared_weight = squares[:, 0, 0]
        return _WindowSums(
            moments=matrices[:, :-1, :-1],
            totals=matrices[:, :-1, -1],
            absolute_weight=np.zeros(len(self.points)),
            squared_weight=squared_weight,
            squared_moments=squared_moments,
            leverage_moments=leverage_moments,
        )

    def _sums_by_row(self) -> _WindowSums:
        size = self.basis_and_y(slice(0, 1)).shape[1]
        pairs = size * (size + 1) // 2
        count = len(self.points)
        products = np.zeros((count, pairs))
        absolute_weight = np.zeros(count)
        squared_weight = np.zeros(count)
        for rows in row_blocks(len(self.y), count + pairs):
            kernel = self.kernel(rows)
            products += kernel.T @ pair_products(self.basis_and_y(rows))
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
        sums = self.sums
        mass = sums.moments[:, 0, 0]
        usable = mass > LEAST_NET_WEIGHT * sums.absolute_weight
        usable &= sums.squared_weight > _LEAST_SQUARED_WEIGHT
        return np.where(usable, mass**2 / np.where(usable, sums.squared_weight, 1), 0)

    def solve(self, degree: int) -> "LocalFit":
        """Fit a polynomial of this degree, which is at most the problem's, about each point."""
        usable, totals = self.effective_size >= _FEWEST_EFFECTIVE_ROWS, self.sums.totals
        equations = LocalEquations(self.sums.moments, self._recentring(degree), usable)
        equivalent, coefficients = equations.solve(totals)
        estimate = self._frame.mean_y + (equivalent * totals).sum(axis=1)
        return LocalFit(
            problem=self,
            estimate=np.where(usable, estimate, np.nan),
            equivalent=equivalent,
            coefficients=coefficients,
            equations=equations,
        )

    def is_off_the_rows(self) -> Mask:
        """Is a point far from its window's rows, by Mahalanobis's distance?

        Related columns can each be in range where the rows have no such combination.
        """
        if self.rows.x.shape[1] < 2 or not self.degree or self.window.kernel.order > 2:
            return np.zeros(len(self.points), dtype=bool)
        line = 1 + self.rows.x.shape[1]
        about_point = self._recentring(1)[:, :, :line]
        moments = about_point @ self.sums.moments[:, :line, :line] @ about_point.transpose(0, 2, 1)
        moments /= np.where(self.effective_size > 0, moments[:, 0, 0], np.inf)[:, None, None]
        mean = moments[:, 1:, :1]
        spread = moments[:, 1:, 1:] - mean * mean.transpose(0, 2, 1) + _NO_SPREAD * np.eye(line - 1)
        return np.asarray((mean * np.linalg.solve(spread, mean)).sum(axis=(1, 2)) > _FURTHEST**2)

    def _recentring(self, degree: int) -> Floats:
        """Per point, a matrix whose rows write the monomials about it in the shared ones.

        In each coordinate, (u + offset)^p is the sum over q of C(p, q) offset^(p - q) u^q.
        Monomials above `degree` get no row.
        """
        p = self.exponents[self.exponents.sum(axis=1) <= degree][:, None]
        q = self.exponents[None, :]
        offset = ((self._frame.origin - self.points.x) / self._frame.unit)[:, None, None]
        return (special.comb(p, q) * offset ** np.maximum(p - q, 0)).prod(axis=-1)


@dataclass(frozen=True)
class LocalFit:
    """The estimate at point g is the sum of weights[i, g] * y[i]. It is NaN in an empty window.

    The arrays have a row for each point, and are in the problem's shared basis b.
    """

    problem: LocalProblem
    estimate: Floats
    equivalent: Floats  # the equivalent kernel is the kernel times b @ equivalent[g]
    coefficients: Floats  # the local fit of the centred response is b @ coefficients[g]
    equations: LocalEquations

    @cached_property
    def inverse(self) -> Floats:
        """Of the moments, within the span of the terms that were fitted."""
        return self.equations.inverse()

    def weights(self, rows: Rows) -> Floats:
        """The equivalent kernel: each row's weight in each estimate."""
        return self.problem.kernel(rows) * (self.problem.basis(rows) @ self.equivalent.T)

    def effective_size(self) -> Floats:
        """The number of equally weighted rows that would give each estimate its precision."""
        squared_moments = self.problem.sums.squared_moments
        if squared_moments is None:
            blocks = row_blocks(len(self.problem.y), len(self.estimate))
            square = np.sum([np.square(self.weights(rows)).sum(axis=0) for rows in blocks], axis=0)
        else:
            square = np.einsum("gj,gjk,gk->g", self.equivalent, squared_moments, self.equivalent)
        return np.asarray(1 / np.where(square > 0, square, np.inf))

    def powers(self, factor: Floats, combinations: Floats | None = None) -> Floats:
        """Σ (c f)² and Σ (c f)³, with f a row's `factor` and c its weight in each estimate.

        With `combinations`, the estimates are those of the points that its columns give.
        """

        def combined(weights: Floats) -> Floats:
            return weights if combinations is None else weights @ combinations

        if self.is_tabulated:
            by_cell = self.weights_by_cell()
            table, own = combined(by_cell.tables[:, 0]), self.problem.weight * factor
            squares, cubes = by_cell.cells.totals(own * own), by_cell.cells.totals(own * own * own)
            return np.array([squares @ table**2, cubes @ table**3])
        sums = np.zeros(())
        for rows in row_blocks(len(factor), len(self.estimate)):
            terms = combined(self.weights(rows)) * factor[rows, None]
            squares = terms * terms
            sums = sums + np.array([squares.sum(axis=0), np.einsum("ig,ig->g", squares, terms)])
        return sums

    def errors(self, rows: Rows, hc3: bool = False) -> Floats:
        """Weights times residuals, each over 1 - leverage if `hc3`."""
        if self.problem.cells is None:
            return self._exact_errors(rows, hc3)
        if self.is_tabulated:
            errors = self.errors_by_cell.take(rows)
        else:
            errors = self._errors_with_terms(self.problem.cells, rows, hc3)
        if hc3:
            self.heavy.inflate(errors, rows)
        return errors

    def _exact_errors(self, rows: Rows, hc3: bool) -> Floats:
        # The arrays are rows by points, so the arithmetic is in place to spare copies.
        columns, kernel = self.problem.basis_and_y(rows), self.problem.kernel(rows)
        basis, errors = columns[:, :-1], columns @ self._to_residuals
        if hc3:
            errors /= _one_minus(kernel * (pair_products(basis) @ self._leverage_form))
        errors *= kernel
        errors *= basis @ self.equivalent.T
        return errors

    def _errors_with_terms(self, cells: Cells, rows: Rows, hc3: bool) -> Floats:
        columns = self.problem.basis_and_y(rows)
        errors, polynomial = columns @ self._to_residuals, columns[:, :-1] @ self.equivalent.T
        position, weight = cells.position[rows], self.problem.weight[rows]
        usual = self._usual_leverage if hc3 else None
        compiled.weigh_residuals(
            position, weight, cells.kernel, usual, MOST_LEVERAGE, polynomial, errors
        )
        return errors

    @property
    def is_tabulated(self) -> bool:
        """Is a row's weight in each estimate its own weight times a function of its cell?"""
        return self.problem.cells is not None and self.problem.terms is None

    def weights_by_cell(self) -> ByCell:
        """`weights`, if the fit `is_tabulated`."""
        problem, cells = self.problem, self.problem.cells
        assert cells is not None
        table = cells.kernel * (problem.monomials(cells.nodes) @ self.equivalent.T)
        return ByCell(cells, problem.weight, table[:, None])

    @cached_property
    def errors_by_cell(self) -> ByCell:
        """`errors`, if the fit `is_tabulated`.

        With m a blend of the local fits, the residual about a point's fit f is (y - m) + (m - f).
        The first part is the row's own, and the second is its cell's.
        """
        problem, weights = self.problem, self.weights_by_cell()
        cells, table = weights.cells, weights.tables[:, 0]
        fitted = problem.monomials(cells.nodes) @ self.coefficients.T
        nearness = np.square(cells.kernel) * np.isfinite(self.estimate)
        blend = (nearness * fitted).sum(axis=1) / np.maximum(nearness.sum(axis=1), 1e-300)
        residual = np.empty(len(problem.y))
        for rows in row_blocks(len(residual), 8):
            residual[rows] = problem.response(rows) - cells.interpolate(blend, rows)
        tables = np.stack([table * (blend[:, None] - fitted), table], axis=1)
        return ByCell(cells, problem.weight, tables, residual)

    @cached_property
    def _to_residuals(self) -> Floats:
        """Turns the basis and y into the residual about each point's fit."""
        return np.vstack([-self.coefficients.T, np.ones(len(self.estimate))])

    @cached_property
    def _usual_leverage(self) -> Floats | None:
        """The mean of b' M⁻¹ b at each point, which stands in for a light row's own.

        A row adds k² times its leverage, k b' M⁻¹ b, to a variance. So the mean is under k² K. The
        polynomial's part is slight, and so there is none without linear terms.
        """
        moments = self.problem.sums.leverage_moments
        if moments is None:
            return None
        mass = np.where(moments[:, 0, 0] > 0, moments[:, 0, 0], np.inf)
        return np.asarray(np.einsum("gjk,gjk->g", self.inverse, moments) / mass)

    @cached_property
    def heavy(self) -> HeavyRows:
        """Among many rows, those whose own leverages are put in place of the usual.

        The weights in an estimate add up to 1, so a point has at most several thousand.
        """
        problem, cells = self.problem, self.problem.cells
        assert cells is not None
        at_points = problem.monomials(problem.points.x)
        of_polynomial = (at_points * self.equivalent[:, : at_points.shape[1]]).sum(axis=1)
        by_cell = ByCell(cells, problem.weight, (cells.kernel * of_polynomial)[:, None])
        largest = by_cell.largest_in_cells(np.ones(len(at_points)))
        candidates = rows_above(len(problem.y), partial(by_cell.bound, largest), _SLIGHT_LEVERAGE)
        usual = self._usual_leverage
        if usual is None:
            usual = np.zeros(len(at_points))

        rows, factors = [], []
        for point, inverse in enumerate(self.inverse):
            kernel = problem.weight[candidates] * cells.interpolate(
                cells.kernel[:, point], candidates
            )
            is_heavy = kernel * of_polynomial[point] > _SLIGHT_LEVERAGE
            kernel, form = kernel[is_heavy], np.empty(0)
            rows.append(candidates[is_heavy])
            if is_heavy.any():
                basis = problem.basis(rows[-1])
                form = np.einsum("ij,ij->i", basis @ inverse, basis)
            factors.append(_one_minus(kernel * usual[point]) / _one_minus(kernel * form))
        return HeavyRows.of(rows, factors)

    @cached_property
    def _leverage_form(self) -> Floats:
        """The matrix that turns pair_products(b) into b' M⁻¹ b at each point."""
        left, right = np.triu_indices(self.inverse.shape[1])
        times_counted = np.where(left == right, 1, 2)
        return np.asarray(self.inverse[:, left, right] * times_counted).T


def _one_minus(leverage: Floats) -> Floats:
    np.clip(leverage, 0, MOST_LEVERAGE, out=leverage)
    return np.subtract(1, leverage, out=leverage)
