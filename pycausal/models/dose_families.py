"""Parametric densities of a dose: normal, log-normal and beta.

Each is an exponential family, so its log density is c0 + c1 T1(dose) + c2 T2(dose) + base(dose).
The statistics depend only on the dose and the coefficients only on the covariates, which makes
the density of every row at every dose one matrix product.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from pycausal._ext import elementary
from pycausal._types import Floats

# The second axis of `forms`: the log density, and its derivatives in the two parameters.
LOG_DENSITY, BY_INDEX, BY_DISPERSION = range(3)
# The last column of `statistics`.
BASE = 3


class Family(Protocol):
    """A family in two parameters: a linear predictor `index`, and a log `dispersion`."""

    def statistics(self, dose: Floats) -> Floats:
        """Rows of (1, T1, T2, base)."""

    def forms(self, index: Floats, dispersion: float) -> Floats:
        """Per row, (c0, c1, c2) for the log density and for each of its two derivatives."""

    def information(self, index: Floats, dispersion: float) -> Floats:
        """Per row, Fisher's information for the index, for the pair, and for the dispersion."""

    def on_index_scale(self, dose: Floats) -> Floats:
        """The function of the dose that the index predicts."""

    def at_own(self, dose: Floats, index: Floats, dispersion: float) -> Floats:
        """Three rows: the log density of each dose under its own index, and its two derivatives."""


@dataclass(frozen=True)
class Normal:
    """The standardised dose, or its log, has mean `index` and variance exp(dispersion)."""

    centre: float
    scale: float
    log: bool

    def statistics(self, dose: Floats) -> Floats:
        t = self.on_index_scale(dose)
        return np.array([np.ones(len(t)), t, t * t, self._base(dose)]).T

    def on_index_scale(self, dose: Floats) -> Floats:
        if self.log:
            dose = elementary.log(dose)
        return (dose - self.centre) / self.scale

    def _base(self, dose: Floats) -> Floats:
        if self.log:
            return -np.log(self.scale * dose)
        return np.full(len(dose), -np.log(self.scale))

    def at_own(self, dose: Floats, index: Floats, dispersion: float) -> Floats:
        residual = self.on_index_scale(dose) - index
        by_index = residual * np.exp(-dispersion)
        half_square = residual * by_index / 2
        normaliser = (dispersion + np.log(2 * np.pi)) / 2
        return np.array([self._base(dose) - half_square - normaliser, by_index, half_square - 0.5])

    def forms(self, index: Floats, dispersion: float) -> Floats:
        precision = np.full(len(index), np.exp(-dispersion))
        slope = index * precision
        half_square = index * slope / 2
        normaliser = (dispersion + np.log(2 * np.pi)) / 2
        log_density = [-half_square - normaliser, slope, -precision / 2]
        by_index = [-slope, precision, np.zeros(len(index))]
        by_dispersion = [half_square - 0.5, -slope, precision / 2]
        return np.array([log_density, by_index, by_dispersion]).transpose(2, 0, 1)

    def information(self, index: Floats, dispersion: float) -> Floats:
        return np.broadcast_to([np.exp(-dispersion), 0, 0.5], (len(index), 3))


@dataclass(frozen=True)
class Beta:
    """On (low, high), with mean expit(index), and shapes a and b that add to exp(dispersion)."""

    low: float
    high: float

    def statistics(self, dose: Floats) -> Floats:
        span = self.high - self.low
        log_below = np.log((dose - self.low) / span)
        log_above = np.log((self.high - dose) / span)
        base = -log_below - log_above - np.log(span)
        return np.array([np.ones(len(dose)), log_below, log_above, base]).T

    def on_index_scale(self, dose: Floats) -> Floats:
        return np.log((dose - self.low) / (self.high - dose))

    def at_own(self, dose: Floats, index: Floats, dispersion: float) -> Floats:
        statistics = self.statistics(dose)
        values = np.einsum("ick,ik->ci", self.forms(index, dispersion), statistics[:, :BASE])
        values[LOG_DENSITY] += statistics[:, BASE]
        return np.asarray(values)

    def forms(self, index: Floats, dispersion: float) -> Floats:
        a, b, total = _beta_shapes(index, dispersion)
        rate = a * b / total  # of a in the index; b falls as fast
        psi_a, psi_b = special.digamma(a), special.digamma(b)
        log_density = [-special.betaln(a, b), a, b]
        by_index = [rate * (psi_b - psi_a), rate, -rate]
        by_dispersion = [total * special.digamma(total) - a * psi_a - b * psi_b, a, b]
        return np.array([log_density, by_index, by_dispersion]).transpose(2, 0, 1)

    def information(self, index: Floats, dispersion: float) -> Floats:
        a, b, total = _beta_shapes(index, dispersion)
        rate = a * b / total
        trigamma_a, trigamma_b = special.zeta(2, a), special.zeta(2, b)
        of_index = rate**2 * (trigamma_a + trigamma_b)
        of_pair = rate * (a * trigamma_a - b * trigamma_b)
        of_dispersion = a * a * trigamma_a + b * b * trigamma_b - total**2 * special.zeta(2, total)
        return np.array([of_index, of_pair, of_dispersion]).T


def _beta_shapes(index: Floats, dispersion: float) -> tuple[Floats, Floats, float]:
    total = float(np.exp(dispersion))
    return total * special.expit(index), total * special.expit(-index), total
