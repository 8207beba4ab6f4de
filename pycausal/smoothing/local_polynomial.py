"""Weighted local polynomials at a set of points, within groups, with optional linear terms.

A polynomial about any point spans the same functions as one about the origin. So all points share
one basis, and each pass over the rows is a few matrix products.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy import special

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Rows
from pycausal.smoothing.kernels import Kernel
from pycausal.smoothing.regression import pair_products, unpack

_RIDGE = 1e-10
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Places:
    """Positions in zero or more continuous coordinates, each in a group."""

    x: Floats
    group: Ints | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Rows) -> "Places":
        return Places(self.x[rows], None if self.group is None else self.group[rows])

    def join(self, other: "Places") -> "Places":
        groups = (
            None if self.group is None or other.group is None else np.r_[self.group, other.group]
        )
        return Places(np.vstack([self.x, other.x]), groups)


@dataclass(frozen=True)
class Window:
    kernel: Kernel
    bandwidth: Floats

    def weights(self, rows: Places, points: Places) -> Floats:
        values = self.kernel.product(rows.x, points.x, self.bandwidth)
        if rows.group is not None:
            values *= rows.group[:, None] == points.group
        return values


def _exponents(dim: int, degree: int) -> Ints:
    powers = sorted(
        (p for p in product(range(degree + 1), repeat=dim) if sum(p) <= degree), key=sum
    )
    return np.array(powers, dtype=np.intp).reshape(len(powers), dim)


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

    @cached_property
    def exponents(self) -> Ints:
        return _exponents(self.rows.x.shape[1], self.degree)

    @cached_property
    def _frame(self) -> tuple[Floats, Floats, float]:
        """An origin and units among the points, and y's origin, which keep the sums accurate."""
        unit = np.minimum(self.window.bandwidth, self.rows.x.std(axis=0))
        return (
            np.median(self.points.x, axis=0),
            unit,
            float(np.average(self.y, weights=self.weight)),
        )

    def basis(self, rows: Rows) -> Floats:
        origin, unit, _ = self._frame
        u = ((self.rows.x[rows] - origin) / unit).T
        columns = np.ones((len(self.exponents), u.shape[1]))
        for column, powers in zip(columns, self.exponents, strict=True):
            for axis in np.repeat(np.arange(len(u)), powers):
                column *= u[axis]
        return columns.T if self.terms is None else np.vstack([columns, self.terms(rows).T]).T

    def response(self, rows: Rows) -> Floats:
        return self.y[rows] - self._frame[2]

    def kernel(self, rows: Rows) -> Floats:
        values = self.window.weights(self.rows.take(rows), self.points)
        values *= self.weight[rows, None]
        return values

    @cached_property
    def _sums(self) -> tuple[Floats, Floats, Floats]:
        """Per point: cross-products of (basis, y), and sums of |weights| and their squares."""
        size = self.basis(slice(0, 1)).shape[1] + 1
        total = np.zeros((len(self.points), size * (size + 1) // 2))
        absolute, square = np.zeros((2, len(self.points)))
        for rows in row_blocks(len(self.y), sum(total.shape)):
            kernel = self.kernel(rows)
            total += kernel.T @ pair_products(
                np.vstack([self.basis(rows).T, self.response(rows)]).T
            )
            square += np.einsum("ig,ig->g", kernel, kernel)
            if self.window.kernel.order > 2:
                absolute += np.abs(kernel).sum(axis=0)
        return unpack(total, size), absolute, square

    @cached_property
    def effective_size(self) -> Floats:
        """Kish's effective number of rows in each window; 0 where negative weights cancel it."""
        moments, absolute, square = self._sums
        mass = moments[:, 0, 0]
        usable = (mass > 0.05 * absolute) & (square > 1e-250)
        return np.where(usable, mass**2 / np.where(usable, square, 1), 0)

    def solve(self, degree: int) -> "LocalFit":
        origin, unit, level = self._frame
        moments, count = self._sums[0], len(self.exponents)
        size, usable = moments.shape[1] - 1, self.effective_size >= 1.5
        # Row r of `shift` writes the r-th monomial about a point in the shared basis.
        high, low = self.exponents[:, None], self.exponents[None, :]
        offset = ((origin - self.points.x) / unit)[:, None, None]
        shift = np.tile(np.eye(size), (len(self.points), 1, 1))
        terms = special.comb(high, low) * offset ** np.maximum(high - low, 0)
        shift[:, :count, :count] = terms.prod(axis=-1)
        shift = shift[
            :, np.r_[self.exponents.sum(axis=1) <= degree, [True] * (size - count)].astype(bool)
        ]

        normal = shift @ moments[:, :-1, :-1] @ shift.transpose(0, 2, 1)
        normal[~usable] = np.eye(shift.shape[1])
        # The intercept is never shrunk, so a term that is constant in a window drops out.
        diagonal = np.abs(np.einsum("gjj->gj", normal))
        ridge = _RIDGE * (diagonal + 1e-4 * diagonal[:, :1]) * (np.arange(shift.shape[1]) > 0)
        scale = 1 / np.sqrt(diagonal + ridge)
        shift = shift * scale[:, :, None] * usable[:, None, None]
        normal = normal * scale[:, :, None] * scale[:, None, :]
        solved = np.linalg.solve(normal + (ridge * scale**2)[:, None] * np.eye(len(ridge.T)), shift)
        inverse = shift.transpose(0, 2, 1) @ solved
        equivalent, totals = solved[:, 0] * scale[:, :1], moments[:, :-1, -1]
        estimate = np.where(usable, level + (equivalent * totals).sum(axis=1), np.nan)
        return LocalFit(
            self, estimate, equivalent, np.einsum("gjk,gk->gj", inverse, totals), inverse
        )


@dataclass(frozen=True)
class LocalFit:
    """The estimate at point g is the sum of weights[i, g] * y[i]. It is NaN in an empty window."""

    problem: LocalProblem
    estimate: Floats
    equivalent: Floats
    coefficients: Floats
    inverse: Floats

    def weights(self, rows: Rows) -> Floats:
        return self.problem.kernel(rows) * (self.problem.basis(rows) @ self.equivalent.T)

    def effective_size(self) -> Floats:
        """The number of equally weighted rows that would give each estimate its precision."""
        blocks = row_blocks(len(self.problem.y), len(self.estimate))
        square = np.sum([np.square(self.weights(rows)).sum(axis=0) for rows in blocks], axis=0)
        return np.asarray(1 / np.where(square > 0, square, np.inf))

    def errors(self, rows: Rows, corrected: bool = False) -> Floats:
        """Weights times residuals, each over 1 - leverage if `corrected`, as in HC3."""
        basis, values = self.problem.basis(rows), self.problem.kernel(rows)
        residual = basis @ -self.coefficients.T
        residual += self.problem.response(rows)[:, None]
        if corrected:
            leverage = pair_products(basis) @ self._leverage_form
            leverage *= values
            residual /= np.subtract(
                1, np.clip(leverage, 0, _MOST_LEVERAGE, out=leverage), out=leverage
            )
        values *= basis @ self.equivalent.T
        values *= residual
        return values

    @cached_property
    def _leverage_form(self) -> Floats:
        left, right = np.triu_indices(self.inverse.shape[1])
        return np.asarray(self.inverse[:, left, right] * np.where(left == right, 1, 2)).T
