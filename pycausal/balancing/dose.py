"""Weights for a continuous treatment: stabilised, and then tilted to exact balance.

Balance here means that dose and covariates are uncorrelated in every term of the basis (Lee, Ma
and de Luna, section 3). `dose_gmm` and `dose_linear` hold the paper's own two methods.
"""

from dataclasses import replace

import numpy as np

from pycausal._errors import warn
from pycausal._runtime import row_blocks
from pycausal.balancing.calibration import tilt, unreachable
from pycausal.balancing.facts import TiltedDoses
from pycausal.models.dose_density import DoseWeights, fit_dose_weights
from pycausal.models.dose_outcome import whitened_basis
from pycausal.models.propensity import clip_level
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.descriptive import variance
from pycausal.study.study import Study


def stabilised_weights(study: Study, setup: ModelSetup) -> DoseWeights:
    """The dose model's weights, capped at 1 / clip."""
    weights = fit_dose_weights(study, setup)
    clip = clip_level(setup.options, arms=1)
    capped = weights.values * clip > 1
    if not capped.any():
        return weights
    warn(
        f"{capped.sum():,} stabilised weights, up to {weights.values.max():.3g}, were capped at "
        f"{1 / clip:g}. This trades some bias for variance; clip= sets the cap."
    )
    values = np.minimum(weights.values, 1 / clip)
    still_free = (~capped).astype(float)
    return replace(
        weights,
        values=values,
        density=np.asarray(weights.density) * weights.values / values,
        dependences=tuple(each.scaled(still_free) for each in weights.dependences),
        model=None,
    )


def tilted_dose_weights(study: Study, start: DoseWeights) -> DoseWeights:
    """Give the basis the mean that it would have if dose and covariates were independent.

    Each term is a curve in the dose times a factor of the covariates, so that mean is the product
    of the two means.
    """
    basis, whitener, values = whitened_basis(study)
    share, dose = study.share, study.treatment
    blocks = row_blocks(study.n, values.shape[1])
    curve_means = np.sum([share[rows] @ basis.curves(dose[rows]) for rows in blocks], axis=0)
    factor_means = (share @ basis.factors)[basis.which]
    wanted = whitener((curve_means * factor_means)[None])[0]

    found = tilt(values, share * start.values, wanted)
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
        facts=(*start.facts, TiltedDoses(terms=values.shape[1] - 1)),
    )


def default_half_width(study: Study) -> float:
    """The paper's l = 3 n^(-1/3), whose dose has a standard deviation near 2.5, in any units."""
    spread = np.sqrt(variance(study.treatment, study.weight))
    return float(1.2 * spread * study.n ** (-1 / 3))
