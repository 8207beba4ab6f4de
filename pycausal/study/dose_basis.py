"""Terms in a dose and covariates, each kept as (a function of the dose) x (one of the rest).

In this form a term can be averaged over the covariates at any dose in O(n).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pycausal._ext import pieces
from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.matrices import Matrix, Sparse, as_array, beside, subset
from pycausal.inference.rowwise import column_products, rows_of
from pycausal.study.design import Design, Whitener

# The highest power of the dose in the default basis.
DEGREE = 3


@dataclass(frozen=True)
class DoseShape:
    """Curves in the dose beyond its powers: a spline with these `knots`, and a jump at each mass.

    The spline is a natural cubic one, or else `is_broken` into lines. It leaves out the line.
    """

    masses: tuple[float, ...]
    knots: tuple[float, ...] = ()
    is_broken: bool = False

    def spline_names(self, name: str) -> list[str]:
        return [f"{name}[knot {knot:.6g}]" for knot in self.knots[1:-1]]

    def columns(self, dose: Floats) -> Floats:
        """A row for each curve. The spline's are 1 at one inner knot, and 0 at all the others."""
        jumps = np.equal.outer(self.masses, dose)
        if len(self.knots) < 3:
            return jumps.astype(float)
        knots = np.array(self.knots)
        if self.is_broken:
            spline = [np.interp(dose, knots, peak) for peak in np.eye(len(knots))[1:-1]]
            return np.vstack([spline, jumps])
        piece = pieces.count_below(knots, dose)
        offset = dose - np.r_[knots[0], knots][piece]
        return np.vstack([pieces.piecewise_cubics(piece, offset, self._cubics), jumps])

    @cached_property
    def _cubics(self) -> Floats:
        """Curves by pieces by rising powers of the distance from a piece's first knot.

        The pieces before and after all the knots are lines.
        """
        steps = np.diff(self.knots)[:, None]
        values = np.eye(len(self.knots))[:, 1:-1]
        chords = np.diff(values, axis=0) / steps
        # Half the second derivatives at the knots, which make the slopes agree. The ends' are 0.
        inner = steps[1:-1, 0]
        system = (
            np.diag(2 * (steps[:-1] + steps[1:])[:, 0]) + np.diag(inner, 1) + np.diag(inner, -1)
        )
        bends = np.zeros(values.shape)
        bends[1:-1] = np.linalg.solve(system, 3 * np.diff(chords, axis=0))
        slopes = chords - steps * (2 * bends[:-1] + bends[1:]) / 3
        table = np.zeros((4, len(values) + 1, values.shape[1]))
        table[:, 1:-1] = values[:-1], slopes, bends[:-1], np.diff(bends, axis=0) / (3 * steps)
        table[1, 0], table[1, -1] = slopes[0], chords[-1] + steps[-1] * bends[-2] / 3
        return np.ascontiguousarray(table.T)


@dataclass(frozen=True, eq=False)
class DoseBasis:
    """The basis B(a, x) of Lee, Ma and de Luna. Here a "curve" is a term's part in the dose, and
    a "factor" its part in the covariates.

    Term j is curves(dose)[j] * factors[:, which[j]], and factors[:, 0] is 1.

    The curves take one of two forms. With `table`, curve j is interpolated in its column j, which
    has a row for each dose in `nodes`. With `powers`, curve j is the standardised dose to the
    power powers[j], and `nodes` holds the dose's mean and standard deviation.

    The terms at the positions `offsets` have a coefficient of 1 in a log-link model.
    """

    names: tuple[str, ...]
    factors: Matrix
    which: Ints
    nodes: Floats
    table: Floats | None = None
    powers: Ints | None = None
    offsets: tuple[int, ...] = ()
    covariates: Whitener | None = None  # if the factors are whitened, as the default ones are
    shape: DoseShape | None = None  # its curves are numbered on from the last of `powers`

    @property
    def is_offset(self) -> Mask:
        return np.isin(np.arange(len(self.names)), self.offsets)

    def offset(self, dose: Floats) -> Floats:
        """Each row's sum of the offsets, at its own dose."""
        if not self.offsets:
            return np.zeros(len(dose))
        blocks = row_blocks(len(dose), len(self.names))
        return np.concatenate([self.terms(dose[rows], rows) @ self.is_offset for rows in blocks])

    def curves(self, dose: Floats, terms: Rows = slice(None)) -> Floats:
        """A row for each dose, and a contiguous column for each term (hence the transposes)."""
        distinct, of_term = self.distinct_curves(dose, terms)
        return distinct[of_term].T

    def distinct_curves(self, dose: Floats, terms: Rows) -> tuple[Floats, Ints]:
        """Curves by doses, and the row of each of these terms."""
        if self.table is not None:
            inside = np.clip(dose, self.nodes[0], self.nodes[-1])
            step = pieces.count_below(self.nodes[1:], inside)
            table = self.table.T[terms]
            curves = np.diff(table).take(step, axis=1)
            curves *= (inside - self.nodes[step]) / np.diff(self.nodes)[step]
            curves += table.take(step, axis=1)
            return curves, np.arange(len(curves))
        assert self.powers is not None
        mean, sd = self.nodes
        of_term = self.powers[terms]
        highest = min(int(of_term.max(initial=1)), DEGREE)
        distinct = np.empty((highest + 1, len(dose)))
        distinct[0] = 1
        np.multiply(dose - mean, 1 / sd, out=distinct[1])
        for power in range(2, highest + 1):
            np.multiply(distinct[power - 1], distinct[1], out=distinct[power])
        if self.shape is not None and highest == DEGREE:
            distinct = np.vstack([distinct, self.shape.columns(dose)])
        return distinct, of_term

    def with_shape(self, shape: DoseShape) -> "DoseBasis":
        """The default terms, with any spline in place of the square and the cube.

        Each jump may differ with the covariates.
        """
        assert self.powers is not None and self.covariates is not None
        dose, count = self.names[0], len(self.covariates.kept)
        terms = list(map(_Monomial, self.names, self.powers.tolist(), self.which.tolist()))
        covariates = terms[DEGREE : DEGREE + count]
        if shape.knots:
            del terms[1:DEGREE]
        offsets = tuple(range(len(terms) - len(self.offsets), len(terms)))
        spline = shape.spline_names(dose)
        terms += [_Monomial(name, curve, 0) for curve, name in enumerate(spline, DEGREE + 1)]
        for curve, mass in enumerate(shape.masses, DEGREE + 1 + len(spline)):
            jump = f"{dose}[{mass:.6g}]"
            terms.append(_Monomial(jump, curve, 0))
            terms += [_Monomial(f"{jump}:{each.name}", curve, each.factor) for each in covariates]
        return replace(
            self,
            names=tuple(term.name for term in terms),
            which=np.array([term.factor for term in terms]),
            powers=np.array([term.power for term in terms]),
            offsets=offsets,
            shape=shape,
        )

    def terms(self, dose: Floats, rows: Rows) -> Floats:
        """The terms of these rows at their doses."""
        curves, of_term = self.distinct_curves(dose, slice(None))
        return column_products(curves.T, of_term, rows_of(self.factors, rows), self.which)

    def fitted_terms(self, dose: Floats, rows: Rows) -> Floats:
        """From every row's `dose`. An offset has no coefficient to fit, so it is 0."""
        terms = self.terms(dose[rows], rows)
        for offset in self.offsets:
            terms[:, offset] = 0
        return terms

    def as_sparse(self, dose: Floats) -> Sparse | None:
        """A column of 1 and then the terms, if the factors are sparse.

        It stores each distinct curve and, for those that meet a covariate, that curve times all
        that the factors store.
        """
        factors = self.factors
        if not isinstance(factors, Sparse):
            return None
        curves, of_term = self.distinct_curves(dose, slice(None))
        is_plain = self.which == 0
        to_terms = np.eye(len(curves))[:, np.r_[0, of_term]] * np.r_[True, is_plain]
        parts: list[Matrix] = [curves.T]
        tables = [to_terms]
        for curve in np.unique(of_term[~is_plain]):
            is_own = np.r_[False, ~is_plain & (of_term == curve)]
            parts.append(factors.scaled(curves[curve]))
            tables.append(np.eye(factors.shape[1])[:, np.r_[0, self.which]] * is_own)
        together = beside(parts)
        assert isinstance(together, Sparse)
        return together.mapped(np.vstack(tables))

    def take(self, rows: Rows) -> "DoseBasis":
        return replace(self, factors=subset(self.factors, rows))


class _Monomial(NamedTuple):
    """A power of the dose, times one column of the whitened design."""

    name: str
    power: int
    factor: int


def default_basis(covariates: Design, dose: Floats, name: str) -> DoseBasis:
    """The basis (a, a², a³, x, a x) in the dose a and the covariates x, and any offset."""
    intercept = 0
    numbered = list(enumerate(covariates.names, start=1))
    terms = [
        _Monomial(name, power=1, factor=intercept),
        _Monomial(f"{name}^2", power=2, factor=intercept),
        _Monomial(f"{name}^3", power=3, factor=intercept),
    ]
    terms += [_Monomial(covariate, power=0, factor=j) for j, covariate in numbered]
    terms += [_Monomial(f"{name}:{covariate}", power=1, factor=j) for j, covariate in numbered]
    factors = covariates.matrix
    offsets: tuple[int, ...] = ()
    if covariates.offset is not None:
        offsets = (len(terms),)
        terms.append(_Monomial("offset", power=0, factor=factors.shape[1]))
        factors = np.vstack([as_array(factors).T, covariates.offset]).T
    return DoseBasis(
        names=tuple(term.name for term in terms),
        factors=factors,
        which=np.array([term.factor for term in terms]),
        nodes=np.array([dose.mean(), dose.std()]),
        powers=np.array([term.power for term in terms]),
        offsets=offsets,
        covariates=covariates.whitener,
    )
