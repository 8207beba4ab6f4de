"""Warnings about a dose's weights. They count only the rows that bear on the reported curve."""

import numpy as np
from scipy import special

from pycausal._errors import warn
from pycausal._numbers import significant
from pycausal._types import Floats, Mask
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.moments import correlations
from pycausal.inference.covariance import variances
from pycausal.inference.influence import Dense, Product
from pycausal.models.dose_density import DoseWeights
from pycausal.smoothing.descriptive import effective_size
from pycausal.smoothing.windows import Window
from pycausal.study.study import Study

_THIN = 20  # effective rows in a window
# The usual limit on a weighted correlation: Zhu, Coffman and Ghosh, "A boosting algorithm for
# estimating generalized propensity scores with continuous treatments".
_MOST_CORRELATION = 0.1
_CHANCE = 0.01  # that right weights pass the limit with any covariate


def bearing_rows(study: Study, doses: Floats, window: Window) -> Mask:
    """Those at a dose that is reported by itself, or within two bandwidths of the smooth curve."""
    dose, values = study.treatment, study.dose_values
    is_apart = np.isin(doses, values.apart)
    bears = np.isin(dose, doses[is_apart])
    if not is_apart.all():
        smoothed, own, reach = (
            window.axis(doses[~is_apart]),
            window.axis(dose),
            2 * window.bandwidth,
        )
        is_near = (own >= smoothed.min() - reach) & (own <= smoothed.max() + reach)
        bears |= is_near & values.outside_masses(dose)
    return bears


def warn_of_caps(weights: DoseWeights, bears: Mask) -> None:
    if weights.uncapped is None:
        return
    capped = weights.uncapped[bears & (weights.uncapped > weights.cap)]
    if len(capped):
        warn(
            f"{len(capped):,} stabilised weights, up to {capped.max():.3g}, were capped at "
            f"{weights.cap:g}. This trades some bias for variance; clip= sets the cap."
        )


def warn_of_thin_support(
    study: Study, doses: Floats, support: Floats, weights: Floats, can_clip: bool
) -> None:
    """`weights` are those of the rows that bear on the curve."""
    thin = support < _THIN
    for_weights = "a subset= of similar rows"
    if can_clip:
        for_weights += ", or set clip=0.05, which adds some bias"
    if thin.any():
        warn(
            f"The data give the curve little support at {thin.sum()} of {len(thin)} doses: at "
            f"{study.arms.name} = {significant(doses[support.argmin()])} the window holds "
            f"{support.min():.0f} effective rows, so the band may be too narrow there. "
            "Where few rows have such doses, use a narrower grid or a larger bandwidth. Where a "
            f"few weights are large, fit {for_weights}."
        )
    elif effective_size(weights) < 0.1 * len(weights):
        warn(
            f"The weights leave an effective size of {effective_size(weights):,.0f} out of the "
            f"{len(weights):,} rows behind the curve, so a few rows drive it. Fit {for_weights}."
        )


def _better_weights(study: Study, balance: str) -> str:
    if balance != "exact":
        return 'Use balance="exact".'
    if study.known_propensity is not None:
        return "Check that the known densities are right, or have them fitted."
    return "Add terms to propensity_formula, or use cb_dose."


def warn_of_imbalance(
    study: Study, diagnostics: Diagnostics, bears: Mask, balances_locally: bool, balance: str
) -> None:
    """If a covariate is still correlated with the dose, or with being at a mass, beyond chance.

    A curve that `balances_locally` mends that, unless some kind of row is never outside a mass.
    """
    name, values = study.arms.name, study.dose_values
    aspects = {}
    remedy = "If some kinds of row never have some doses, leave them out with subset=."
    if not balances_locally:
        aspects[name] = (study.treatment, bears & values.outside_masses(study.treatment))
        remedy = f"{_better_weights(study, balance)} {remedy}"
    for mass in values.masses:
        aspects[f"{name} = {significant(mass, 6)}"] = ((study.treatment == mass) * 1.0, bears)
    terms = study.terms
    covariates = list(terms)
    if not (covariates and aspects):
        return
    columns = list(terms.values())
    critical = -special.ndtri(_CHANCE / 2 / len(covariates) / len(aspects))
    for aspect, (dose, rows) in aspects.items():
        if not rows.any() or not np.ptp(dose[rows]):
            continue
        weight = diagnostics.after * rows
        if not (np.abs(correlations(columns, dose, [weight])) > _MOST_CORRELATION).any():
            continue  # whatever their errors, which cost more
        correlation, std_error = _correlations(study, np.array(columns).T, dose, weight)
        size = np.abs(correlation) * (np.abs(correlation) > critical * std_error)
        if size.max() > _MOST_CORRELATION:
            warn(
                f"After weighting, {covariates[size.argmax()]} still has a correlation of "
                f"{correlation[size.argmax()]:.2f} with {aspect}, so the dose model has not "
                f"removed its confounding. {remedy}"
            )
            return


def _correlations(study: Study, x: Floats, dose: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Each column's weighted correlation with the dose, and its error were that 0."""
    share = weight / weight.sum()
    x, dose = x - share @ x, dose - share @ dose
    scale = np.sqrt(np.einsum("i,ij,ij->j", share, x, x) * (share @ dose**2))
    inverse = np.diag(1 / np.where(scale > 0, scale, np.inf))
    influence = [Dense(Product(share * dose, x), inverse)]
    return (share * dose) @ x @ inverse, np.sqrt(variances(influence, study.sampling))
