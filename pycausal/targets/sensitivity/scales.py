"""The two scales of a bound on the bias: the outcome's noise σ, and the weights' size ν."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pycausal._types import Floats
from pycausal.balancing.cohort import Cohort
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.inference.covariance import variances
from pycausal.inference.influence import Explicit
from pycausal.inference.matrices import Matrix
from pycausal.models import glm
from pycausal.study.design import Design
from pycausal.study.study import Arms

_SMALLEST_PROPENSITY = 1e-12


class Mean(NamedTuple):
    """The mean of some rows' values, and its influence. Each quantity has a column."""

    value: Floats
    influence: Floats


@dataclass(frozen=True)
class Scales:
    """They come from the fit's own weights if it has any, and else from regressions on `terms`."""

    cohort: Cohort
    arms: Arms
    diagnostics: Diagnostics | None
    terms: Sequence[str]

    @classmethod
    def of(cls, cohort: Cohort, arms: Arms, diagnostics: Diagnostics | None) -> "Scales":
        return cls(cohort, arms, diagnostics, list(cohort.terms))

    def by_regressions(self, without: Collection[str] = ()) -> "Scales":
        """With no term that holds one of these variables."""
        sources = self.cohort.variables.sources
        terms = [term for term in self.terms if not set(sources.get(term, ())) & set(without)]
        return Scales(self.cohort, self.arms, None, terms)

    @cached_property
    def share(self) -> Floats:
        return self.cohort.share

    @cached_property
    def _design(self) -> Matrix:
        terms = {term: self.cohort.terms[term] for term in self.terms}
        return Design.of_terms(terms, len(self.share)).matrix

    def residuals(self, response: Floats, arm: int) -> Floats:
        """From the arm's linear regression, and 0 outside it. Each response has a column."""
        own = self.cohort.treatment == arm
        coefficients, _ = glm.fit_linear(self._design, response, self.share * own)
        return np.asarray((response - self._design @ coefficients) * own[:, None])

    def mean(self, values: Floats) -> Mean:
        value = self.share @ values
        return Mean(value, self.share[:, None] * (values - value))

    def std_errors(self, influence: Floats) -> Floats:
        return np.sqrt(variances([Explicit(influence)], self.cohort.sampling))

    def weight_moments(self, pair: Sequence[int]) -> Mean:
        """ν² of each of two arms, which add up to that of their contrast.

        With α an arm's weight and t a row's weight in the population, the mean of 2 t α - α² is
        free of the propensity's error to first order. But one large weight can sink it. It cannot
        truly be below a trial's, the sum of 1 / P(arm), and if it is, the mean of α² is used.
        """
        in_arm = self.cohort.treatment[:, None] == np.array(pair)
        propensity = self._propensity
        if propensity is None:
            assert self.diagnostics is not None
            own = in_arm * (self.diagnostics.after / self.share)[:, None]
            return self.mean(np.square(own / (self.share @ own)))
        tilt, target = self._population(propensity)
        weights = tilt[:, None] / propensity[:, pair] / (self.share @ target)
        squares = in_arm * weights**2
        debiased = self.mean(2 * (target / (self.share @ target))[:, None] * weights - squares)
        in_a_trial = np.sum(1 / (self.share @ in_arm))
        if debiased.value.min() > 0 and debiased.value.sum() >= in_a_trial:
            return debiased
        return self.mean(squares)

    @cached_property
    def _propensity(self) -> Floats | None:
        """None for weights that are not inverse propensities, as balancing ones are not."""
        diagnostics, treatment = self.diagnostics, self.cohort.treatment
        if diagnostics is None:
            model = glm.fit_classes(self._design, treatment, len(self.arms), self.share)
            return np.maximum(model.predict(self._design), _SMALLEST_PROPENSITY)
        if (
            diagnostics.propensity is None or diagnostics.propensity.min() < 0
        ):  # a linear one may be
            return None
        propensity = np.maximum(diagnostics.propensity, _SMALLEST_PROPENSITY)
        own = propensity[np.arange(len(treatment)), treatment]
        ratio = diagnostics.after / self.share * own / self._population(propensity)[0]
        return propensity if np.allclose(ratio, ratio[0], rtol=1e-6, atol=0) else None

    def _population(self, propensity: Floats) -> tuple[Floats, Floats]:
        """The numerator of the weights, and each row's weight in the population."""
        population = self.cohort.population
        if population.focal is not None:
            return propensity[:, population.focal], (
                self.cohort.treatment == population.focal
            ) * 1.0
        tilt = np.ones(len(propensity))
        if population.is_overlap:
            tilt = 1 / (1 / propensity).sum(axis=1)
        return tilt, tilt


def root_of_product(noise: Mean, weights: Mean) -> Mean:
    """σ ν, from σ² and ν²."""
    value = np.sqrt(noise.value * weights.value)
    influence = noise.influence * weights.value + noise.value * weights.influence
    return Mean(value, influence / np.where(value > 0, 2 * value, np.inf))


def summed(parts: Mean) -> Mean:
    return Mean(parts.value.sum(keepdims=True), parts.influence.sum(axis=1, keepdims=True))


def noise_of(scales: Scales, response: Floats, pair: Sequence[int]) -> Mean:
    """σ² of one response, from the regressions in two arms."""
    first, second = (scales.residuals(response[:, None], arm) for arm in pair)
    return scales.mean((first + second) ** 2)
