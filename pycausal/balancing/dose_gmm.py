"""A parametric dose model fitted to the balancing moments of Lee, Ma and de Luna's equation 11.

At a dose a, the moment is mean((K(A - a) / density(a | X) - 1) * basis(a, X)), with K an
Epanechnikov window. The objective adds up its squares, weighted by the dose's density. The paper
takes a at every row's dose; a grid of quantiles gives the same sum at a cost linear in the rows.

The square of a mean holds each row's own square, the terms i = i'. Those add up to the moments'
variance, which flatter weights lower, so the minimiser keeps some confounding. By default we take
one Gauss-Newton step from the likelihood fit without them.
"""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._ext import balancing as compiled
from pycausal._runtime import row_blocks
from pycausal._types import Floats
from pycausal.balancing.facts import GmmDoses
from pycausal.balancing.least_squares import least_squares
from pycausal.inference.first_stage import Stage, through
from pycausal.inference.influence import Dense, Product
from pycausal.inference.matrices import Matrix
from pycausal.models.dose_default import likelier_family
from pycausal.models.dose_density import DoseModel, DoseWeights, fit_dose_model, model_weights
from pycausal.models.dose_families import BASE, BY_DISPERSION, BY_INDEX, LOG_DENSITY
from pycausal.models.dose_outcome import basis_whitener
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.descriptive import quantiles
from pycausal.study.design import Whitener
from pycausal.study.dose_basis import DoseBasis
from pycausal.study.study import Study

_KNOTS = 100
_LARGEST_LOG_WEIGHT = 100  # a row far outside a window must give 0, and not 0 times infinity


def gmm_dose_weights(family: str, half_width: float, as_printed: bool, study: Study) -> DoseWeights:
    if family == "glm" and not as_printed:
        family, start = likelier_family(study)
    else:
        start = fit_dose_model(study, family)
    objective = DoseObjective.of(study, start, half_width)
    with np.errstate(all="ignore"):
        if as_printed:
            parameters = least_squares(objective, start.parameters)
            stage = objective.stage(parameters)
        else:
            parameters, stage = _one_step(objective)
    weights = model_weights(study, replace(start, parameters=parameters, stage=stage), family)
    return replace(weights, facts=(*weights.facts, GmmDoses(_KNOTS, half_width, as_printed)))


def _one_step(objective: "DoseObjective") -> tuple[Floats, Stage]:
    """With m the terms and J their Jacobian, the step is -(J'J)⁻¹ (J'm - Σ J_i'm_i).

    The expected slope of that gradient is J'J - Σ J_i'J_i. So the step falls a little short, and
    keeps the share (J'J)⁻¹ Σ J_i'J_i of the likelihood fit's error.
    """
    start = objective.model
    terms, jacobian = objective(start.parameters)
    own_gradient, own_curvature = objective.own_squares()
    inverse = pseudo_inverse(jacobian.T @ jacobian)
    parameters = start.parameters - inverse @ (terms @ jacobian - own_gradient)
    kept = through(start.stage, own_curvature @ inverse)
    return parameters, (*objective.stage(start.parameters), *kept)


@dataclass(frozen=True)
class DoseObjective:
    """Equation 11 at quantiles of the dose, as terms to be squared.

    The moments are summed for the covariate `factors` alone. At each knot, `maps` turns those
    into the moments of the whitened basis, times the root of the knot's weight.
    """

    study: Study
    model: DoseModel
    factors: Matrix
    knots: Floats
    half_width: float
    maps: Floats

    @classmethod
    def of(cls, study: Study, model: DoseModel, half_width: float) -> "DoseObjective":
        basis, whitener = basis_whitener(study)
        counts = study.weight > 0
        levels = (np.arange(_KNOTS) + 0.5) / _KNOTS
        knots = quantiles(study.treatment[counts], study.weight[counts], levels)
        density = sum(
            study.share[rows] @ _window(study.treatment[rows], knots, half_width)
            for rows in row_blocks(study.n, _KNOTS)
        )
        root_weight = np.sqrt(density * half_width)
        return cls(
            study=study,
            model=model,
            factors=basis.factors,
            knots=knots,
            half_width=half_width,
            maps=_factors_to_basis(basis, whitener, knots) * root_weight[:, None, None],
        )

    def __call__(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The terms, and their Jacobian."""
        study, model = self.study, replace(self.model, parameters=parameters)
        share = study.share
        statistics = np.ascontiguousarray(model.family.statistics(self.knots))
        moments, jacobian = -(share @ self.factors), np.zeros(())
        for rows in row_blocks(study.n, 16):
            sums, slopes = compiled.dose_moments(
                np.ascontiguousarray(study.treatment[rows]),
                np.ascontiguousarray(share[rows]),
                np.ascontiguousarray(model.design[rows]),
                np.ascontiguousarray(self.factors[rows]),
                np.ascontiguousarray(model.forms(rows)),
                self.knots,
                statistics,
                self.half_width,
            )
            moments = moments + sums
            jacobian = jacobian + slopes
        terms = (self.maps @ moments[:, :, None]).ravel()
        return terms, (self.maps @ jacobian).reshape(len(terms), -1)

    def own_squares(self) -> tuple[Floats, Floats]:
        """Σ J_i'm_i and Σ J_i'J_i at the model's parameters, where m_i is row i's part."""
        study, model, size = self.study, self.model, len(self.model.parameters)
        order = np.argsort(study.treatment)
        windows = np.add.outer(self.knots, [-self.half_width, self.half_width])
        windows = np.searchsorted(study.treatment[order], windows)
        statistics = model.family.statistics(self.knots)
        gradient, curvature = np.zeros(size), np.zeros((size, size))
        for knot, (first, last) in enumerate(windows):
            rows = order[first:last]
            forms = model.forms(rows) @ statistics[knot, :BASE]
            log_density = forms[:, LOG_DENSITY] + statistics[knot, BASE]
            ratio = _window(study.treatment[rows], self.knots[knot], self.half_width)
            ratio *= np.exp(np.minimum(-log_density, _LARGEST_LOG_WEIGHT))
            basis = self.factors[rows] @ self.maps[knot].T
            size_of_row = study.share[rows] ** 2 * np.square(basis).sum(axis=1)
            score = np.c_[forms[:, [BY_INDEX]] * model.design[rows], forms[:, BY_DISPERSION]]
            gradient -= (size_of_row * ratio * (ratio - 1)) @ score
            curvature += (score.T * size_of_row * ratio**2) @ score
        return gradient, curvature

    def stage(self, parameters: Floats) -> Stage:
        """Each row's influence on the minimiser: -(J'J)⁻¹ J' times its own terms."""
        study, model = self.study, replace(self.model, parameters=parameters)
        share, count = study.share, len(parameters)
        _, jacobian = self(parameters)
        bread = -(jacobian @ pseudo_inverse(jacobian.T @ jacobian)).reshape(_KNOTS, -1, count)
        by_knot = (self.maps.transpose(0, 2, 1) @ bread).reshape(_KNOTS, -1)
        statistics = model.family.statistics(self.knots)
        parts = []
        for rows in row_blocks(study.n, _KNOTS + by_knot.shape[1]):
            coefficients = model.forms(rows)[:, LOG_DENSITY]
            log_density = coefficients @ statistics[:, :BASE].T + statistics[:, BASE]
            inverse_density = np.exp(np.minimum(-log_density, _LARGEST_LOG_WEIGHT))
            ratio = _window(study.treatment[rows], self.knots, self.half_width) * inverse_density
            by_factor = ((ratio - 1) @ by_knot).reshape(len(ratio), -1, count)
            parts.append(np.einsum("if,ifp->ip", self.factors[rows], by_factor) * share[rows, None])
        influence = np.vstack(parts)
        influence -= np.outer(share, influence.sum(axis=0))
        return (Dense(Product(influence), np.eye(count)),)


def _window(dose: Floats, knots: Floats, half_width: float) -> Floats:
    """The Epanechnikov kernel between each dose and each knot."""
    distance = np.subtract.outer(dose, knots) / half_width
    return 0.75 / half_width * np.maximum(1 - distance**2, 0)


def _factors_to_basis(basis: DoseBasis, whitener: Whitener, knots: Floats) -> Floats:
    """For each knot, the matrix that takes a row's factors to its whitened basis at that dose."""
    pick_factor = np.eye(basis.factors.shape[1])
    to_terms = basis.curves(knots)[:, :, None] * pick_factor[basis.which]
    to_terms[:, :, 0] -= whitener.centre  # the first factor is the constant
    to_intercept = np.broadcast_to(pick_factor[0], (len(knots), 1, len(pick_factor)))
    return np.concatenate([to_intercept, whitener.transform.T @ to_terms], axis=1)
