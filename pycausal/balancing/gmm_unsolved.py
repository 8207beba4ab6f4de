"""One-step GMM whose moments cannot be brought to zero, as under a wrong propensity model.

The fit solves G' W g = 0, where G is the Jacobian of the moments g. Gauss-Newton steps and the
sandwich of Lee, Ma and de Luna's Theorem 1 both drop every term that has the factor W g. Those
terms are here. W g is called the multipliers.
"""

from dataclasses import dataclass

import numpy as np

from pycausal._types import Floats
from pycausal.inference.first_stage import Stage
from pycausal.inference.influence import Dense, Product
from pycausal.study.population import Population
from pycausal.study.study import Study

_LARGEST_EXPONENT = 100  # the compiled moments' cap, which keeps a wild step's weights finite


@dataclass(frozen=True)
class UnsolvedMoments:
    """`design` holds the propensity's terms, and `basis` those to be balanced."""

    study: Study
    population: Population
    design: Floats
    basis: Floats

    def curvature(self, coefficients: Floats, multipliers: Floats) -> Floats:
        """The second derivative of multipliers' g in the coefficients."""
        arms = len(self.study.arms)
        by_logit = np.eye(arms)[:, 1:]  # the first arm has no coefficients
        parts = self._weight_parts(coefficients) * self._pull(multipliers)[:, None]
        total = np.zeros((coefficients.size, coefficients.size))
        for own in range(arms):
            rows = self.study.treatment == own
            design = self.design[rows]
            for arm in range(arms):
                direction = by_logit[arm] - by_logit[own]
                total += np.kron(
                    np.outer(direction, direction), (design.T * parts[rows, arm]) @ design
                )
        return total

    def stage(
        self,
        coefficients: Floats,
        moments: Floats,
        jacobian: Floats,
        weight_matrix: Floats,
        row_moments: Product,
    ) -> Stage:
        """Each row's influence on the coefficients, through g, through G and through W.

        W has a part because the basis is whitened on the same rows.
        """
        study, multipliers = self.study, weight_matrix @ moments
        hessian = jacobian.T @ weight_matrix @ jacobian + self.curvature(coefficients, multipliers)
        inverse = -np.linalg.pinv(hessian, hermitian=True)

        parts = self._weight_parts(coefficients)
        in_arm = study.treatment[:, None] == np.arange(len(study.arms))
        weight_slopes = (parts - in_arm * parts.sum(axis=1, keepdims=True))[:, 1:]
        row_jacobians = Product(weight_slopes * self._pull(multipliers)[:, None], self.design)
        row_whitening = Product(self._loadings(multipliers) * -study.share[:, None], self.basis)
        return (
            Dense(row_moments, weight_matrix @ jacobian @ inverse),
            Dense(row_jacobians, inverse),
            Dense(row_whitening, jacobian @ inverse),
        )

    def _weight_parts(self, coefficients: Floats) -> Floats:
        """p_k / p_own for each arm k of the population. A row's weight is their sum."""
        study = self.study
        logits = np.column_stack([np.zeros(study.n), self.design @ coefficients.T])
        own = logits[np.arange(study.n), study.treatment]
        parts = np.exp(np.minimum(logits - own[:, None], _LARGEST_EXPONENT))
        if self.population.focal is not None:
            parts *= np.arange(len(study.arms)) == self.population.focal
        return np.asarray(parts)

    def _loadings(self, multipliers: Floats) -> Floats:
        """Rows by arms: the row's basis times the arm's multipliers."""
        return self.basis @ multipliers.reshape(len(self.study.arms), -1).T

    def _pull(self, multipliers: Floats) -> Floats:
        """The derivative of multipliers' g in each row's weight."""
        study = self.study
        return study.share * self._loadings(multipliers)[np.arange(study.n), study.treatment]
