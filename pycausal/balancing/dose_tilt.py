"""The exponential tilting of `calibration`, on a dose's basis, which is too large to hold.

A dose has twice as many terms as covariates. So they are made afresh for each block of rows, and
their sums are whitened in place of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pycausal._ext import elementary
from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.balancing.calibration import EXACT, Calibration
from pycausal.inference.matrices import gram
from pycausal.models.newton import Evaluation, maximise
from pycausal.study.design import Whitener
from pycausal.study.dose_basis import DoseBasis

# Of Newton's method. Its gain is about the squared imbalance, which is what its last step leaves.
_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Tilting:
    """With b a row's whitened basis, whose first entry is 1, its factor is f = exp(b'λ).

    λ maximises wanted'λ - Σ mass f, and so the sum of mass f b is `wanted`.
    """

    basis: DoseBasis
    whitener: Whitener
    dose: Floats
    mass: Floats
    wanted: Floats

    def solve(self) -> Calibration:
        start = np.zeros(len(self.wanted))
        start[0] = -np.log(self.mass.sum())
        coefficients = maximise(self._objective, start, tolerance=_TOLERANCE).point

        factor, reached = np.empty(len(self.dose)), np.zeros(len(self._to_white))
        with np.errstate(all="ignore"):
            for rows, centred, index in self._blocks(coefficients):
                factor[rows] = elementary.exp(index)
                reached += centred @ (self.mass[rows] * factor[rows])
            imbalance = np.abs(reached @ self._to_white - self.wanted).max()
        return Calibration(factor, coefficients, is_exact=bool(imbalance < EXACT))

    @cached_property
    def _to_white(self) -> Floats:
        """The map from 1 and the centred terms to b."""
        return np.asarray(linalg.block_diag(1, self.whitener.transform))

    def _blocks(self, coefficients: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some rows, an array with a column of 1 and the centred terms for each, and their b'λ."""
        size, slopes = len(self._to_white), self._to_white @ coefficients
        for rows in row_blocks(len(self.dose), size):
            terms = self.basis.fitted_terms(self.dose, rows)
            centred = np.empty((size, len(terms)))
            centred[0] = 1
            np.subtract(terms.T, self.whitener.centre[:, None], out=centred[1:])
            yield rows, centred, slopes @ centred

    def _objective(self, coefficients: Floats) -> Evaluation:
        products = np.zeros(())
        for rows, centred, index in self._blocks(coefficients):
            products = products + gram(centred.T, self.mass[rows] * elementary.exp(index))
        products = self._to_white.T @ products @ self._to_white  # Σ mass f b b'
        return Evaluation(
            value=self.wanted @ coefficients - products[0, 0],
            gradient=self.wanted - products[0],
            curvature=products,
        )
