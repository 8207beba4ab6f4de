"""Weights for a continuous treatment: stabilised, and then tilted to exact balance.

Balance here means that dose and covariates are uncorrelated in every term of the basis (Lee, Ma
and de Luna, section 3). `dose_gmm` and `dose_linear` hold the paper's own two methods.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pycausal._runtime import row_blocks
from pycausal.balancing.calibration import tilt, unreachable
from pycausal.balancing.dose_tilt import Tilting
from pycausal.balancing.facts import TiltedDoses
from pycausal.inference.rowwise import by_rows, scaled_by_rows
from pycausal.models import learners
from pycausal.models.dose_default import default_weights
from pycausal.models.dose_density import (
    FAMILIES,
    DoseWeights,
    fit_dose_model,
    known_weights,
    learned_weights,
    model_weights,
)
from pycausal.models.dose_masses import in_two_parts
from pycausal.models.dose_outcome import basis_whitener
from pycausal.models.facts import DoseDensityFit
from pycausal.models.propensity import clip_level
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.descriptive import variance
from pycausal.study.study import Study


def stabilised_weights(study: Study, setup: ModelSetup) -> DoseWeights:
    """The dose model's weights, capped at 1 / clip."""
    learners.check_model(setup.options.propensity_model, "propensity_model", FAMILIES)
    if study.known_propensity is not None:
        weights = known_weights(study, study.known_propensity)
    else:
        weights = in_two_parts(study, setup, partial(_fitted_weights, setup))
    is_ordered = any(isinstance(fact, DoseDensityFit) and fact.bins for fact in weights.facts)
    clip = clip_level(setup.options, arms=1, is_flexible=is_ordered)
    capped = weights.values * clip > 1
    if not capped.any():
        return weights
    values = np.minimum(weights.values, 1 / clip)
    return replace(
        weights,
        values=values,
        density=np.asarray(weights.density) * weights.values / values,
        dependences=scaled_by_rows(weights.dependences, by_rows(~capped)),
        model=None,
        cap=1 / clip,
        uncapped=weights.values,
    )


def _fitted_weights(setup: ModelSetup, study: Study) -> DoseWeights:
    model = setup.options.propensity_model
    if not learners.is_parametric(model):
        return learned_weights(study, setup)
    if model == "glm":
        return default_weights(study)
    return model_weights(study, fit_dose_model(study, model), model)


def tilted_dose_weights(study: Study, start: DoseWeights) -> DoseWeights:
    """Give the basis the mean that it would have if dose and covariates were independent.

    Each term is a curve in the dose times a factor of the covariates, so that mean is the product
    of the two means.
    """
    basis, whitener = basis_whitener(study)
    share, dose = study.share, study.treatment
    blocks = row_blocks(study.n, len(basis.names))
    curve_means = np.sum([share[rows] @ basis.curves(dose[rows]) for rows in blocks], axis=0)
    factor_means = (share @ basis.factors)[basis.which]
    wanted = whitener((curve_means * factor_means)[None])[0]

    mass, sparse = share * start.values, basis.as_sparse(dose)
    if sparse is None:
        found = Tilting(basis, whitener, dose, mass, wanted).solve()
    else:
        found = tilt(sparse.mapped(whitener.with_intercept), mass, wanted)
    if not found.is_exact:
        term_scales = np.linalg.norm(np.linalg.pinv(whitener.transform), axis=0)
        pull = whitener.transform @ found.coefficients[1:] * term_scales
        raise unreachable("the rows", basis.names, pull)
    return replace(
        start,
        values=start.values * found.factor,
        # The error of these weights is left out of the interval. The curve's local fit holds the
        # covariate terms, so if they span the outcome's mean, that error is of second order.
        # If they do not, the weights are treated as known.
        dependences=(),
        facts=(*start.facts, TiltedDoses(terms=len(whitener.kept))),
    )


def default_half_width(study: Study) -> float:
    """The paper's l = 3 n^(-1/3), whose dose has a standard deviation near 2.5, in any units.

    On whole numbers, a window of three quarters of a step has a height of 1 at its own value alone.
    """
    is_other = study.dose_values.outside_masses(study.treatment)
    spread = np.sqrt(variance(study.treatment, study.weight * is_other))
    half_width = 1.2 * spread * is_other.sum() ** (-1 / 3)
    if study.dose_values.levels:
        half_width = max(half_width, 0.75 * np.median(np.diff(study.dose_values.levels)))
    return float(half_width)
