"""Balance at each dose: our analogue of equation 10 of Lee, Ma and de Luna.

The basis's covariate terms, less their population means, are added to the curve's local
polynomial. The intercept of that fit is a weighted mean of the outcome, whose weights give each
added term the mean 0: near that dose, they make the covariates look like the whole population's.
Unlike the paper's, these weights use the curve's own bandwidth, and may be negative.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pycausal._runtime import row_blocks
from pycausal._types import Floats, Ints, Mask, Rows
from pycausal.inference.influence import Block, Dense, Product
from pycausal.inference.matrices import gram
from pycausal.inference.rowwise import column_products, rows_of
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.local_polynomial import LocalFit
from pycausal.smoothing.order import plain_quantiles
from pycausal.study.dose_basis import DoseBasis

_CUBIC = 4  # columns


@dataclass(frozen=True)
class LocalBalance:
    """The added terms: each centred factor, then each product of one with a curve in the dose.

    Rows that are all `at_one_dose` need no products.
    """

    basis: DoseBasis
    dose: Floats
    share: Floats
    at_one_dose: bool = False

    def terms(self, rows: Rows) -> Floats:
        centred = rows_of(self.basis.factors, rows) - self._factor_means
        distinct, _ = self.basis.distinct_curves(self.dose[rows], self._is_crossed)
        means, curve_of_term = self._distinct_curves
        curves = np.empty((len(distinct) + 1, len(centred)))
        np.subtract(distinct, means[:, None], out=curves[:-1])
        curves[-1] = 1  # for the plain factors
        return column_products(centred, self._factor_of_term, curves.T, curve_of_term)

    def influence(self, fit: LocalFit) -> Block:
        """The error of the population means that the terms were centred on."""
        means = self._factor_means
        slopes = fit.coefficients[:, len(fit.problem.exponents) :]
        of_factors, of_products = np.split(slopes, [len(means) - 1], axis=1)
        # At each point, the fit's slope in each factor. The first factor is the constant.
        by_factor = np.vstack([np.zeros(len(slopes)), of_factors.T])
        curves = (
            self.basis.curves(fit.problem.points.x[:, 0], self._is_crossed) - self._crossed_means
        )
        np.add.at(by_factor, self._crossed_factors, (of_products * curves).T)
        by_factor[0] = -means @ by_factor
        return Dense(Product(self.share, self.basis.factors), by_factor)

    def adjusted_outcome(self, y: Floats, weight: Floats) -> Floats:
        """The outcome less what the terms explain beside a cubic in the dose."""
        centre, scale = self.dose.mean(), self.dose.std()
        blocks = row_blocks(len(y), len(self.basis.names))
        products = np.zeros(())
        for rows in blocks:
            t = (self.dose[rows] - centre) / scale
            cubic = [t * t * t, t * t, t, np.ones(len(t))]
            columns = np.vstack([*cubic, self.terms(rows).T, y[rows] - y[0]]).T
            products = products + gram(columns, weight[rows])
        moments, totals = products[:-1, :-1], products[:-1, -1]
        unit = np.sqrt(np.diag(moments)) + 1e-300
        coefficients = pseudo_inverse(moments / np.outer(unit, unit)) @ (totals / unit) / unit
        adjusted = np.array(y, dtype=float)
        for rows in blocks:
            adjusted[rows] -= self.terms(rows) @ coefficients[_CUBIC:]
        return adjusted

    @cached_property
    def _factor_means(self) -> Floats:
        return self.share @ self.basis.factors

    @cached_property
    def _curves_at_percentiles(self) -> Floats:
        return self.basis.curves(plain_quantiles(self.dose, np.linspace(0, 1, 101)))

    @cached_property
    def _is_crossed(self) -> Mask:
        """Which terms of the basis vary with both the dose and the covariates."""
        curves = self._curves_at_percentiles
        varies_with_dose = np.ptp(curves, axis=0) > 1e-12 * np.abs(curves).max(axis=0)
        return varies_with_dose & (self.basis.which > 0) & (not self.at_one_dose)

    @cached_property
    def _crossed_factors(self) -> Ints:
        return self.basis.which[self._is_crossed]

    @cached_property
    def _factor_of_term(self) -> Ints:
        return np.r_[1 : self.basis.factors.shape[1], self._crossed_factors]

    @cached_property
    def _distinct_curves(self) -> tuple[Floats, Ints]:
        """Their means, and each term's place among them. The plain factors' is after the last."""
        distinct, of_crossed = self.basis.distinct_curves(self.dose[:1], self._is_crossed)
        means = np.zeros(len(distinct))
        means[of_crossed] = self._crossed_means
        of_plain = np.full(self.basis.factors.shape[1] - 1, len(distinct))
        return means, np.r_[of_plain, of_crossed]

    @cached_property
    def _crossed_means(self) -> Floats:
        return self._curves_at_percentiles.mean(axis=0)[self._is_crossed]
