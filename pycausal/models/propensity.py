"""Each row's chance of each arm: known or fitted, clipped, and checked for overlap."""

from dataclasses import replace

import numpy as np

from pycausal._errors import OverlapError, PycausalError, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.models import learners
from pycausal.models.crossfit import assign_folds, describe_folds
from pycausal.models.regression import Probabilities, Regression
from pycausal.study.study import Study

_FLEXIBLE_CLIP = 0.01
_EXTREME = 0.01
_SEPARATED = 1e-8


def fit_propensity(study: Study, options: Options, focal: int | None) -> tuple[Probabilities, str]:
    """The propensities as they are used, and the model in words."""
    model, count = options.propensity_model, len(study.arms)
    learners.check_model(model, "propensity_model", ("glm", "probit"))
    if study.known_propensity is not None:
        fitted, name = Probabilities(study.known_propensity), "known"
    else:
        if model == "probit" and count > 2:
            raise PycausalError(f'A probit has two arms, not {count}. Use propensity_model="glm".')
        folds, design = assign_folds(study, options, model), study.propensity_design
        regression = Regression(model, design, [design], study.share, folds, options)
        fitted = regression.classes(study.treatment, count)[0]
        name = describe_model(model, count) + describe_folds(folds)
    clip = clip_level(options, count)
    check_overlap(study, fitted.values, options, focal, clip)
    # No weight divides by the focal arm's propensity, so raising it would only add bias.
    floor = clip * (np.arange(count) != focal)
    rows = (fitted.values < floor).any(axis=1) if clip else np.zeros(0, dtype=bool)
    if rows.any():
        fitted = replace(
            fitted, values=clipped(fitted.values, floor), clipping=(fitted.values, floor)
        )
    changed = f"{rows.sum():,} rows clipped at {clip:g}" if rows.any() else "none clipped"
    return fitted, f"{name}, {describe_range(fitted.values)}, {changed}"


def describe_model(model: object, arms: int) -> str:
    if not learners.is_parametric(model):
        return learners.describe(model)
    return "probit" if model == "probit" else "logistic" if arms == 2 else "multinomial logit"


def describe_range(values: Floats) -> str:
    shown = values[:, 1] if values.shape[1] == 2 else values
    low, high = shown.min(), shown.max()
    return f"{low:.3g}" if high - low < 1e-9 else f"{low:.3g} to {high:.3g}"


def clip_level(options: Options, arms: int) -> float:
    if options.clip == "auto":
        return 0.0 if learners.is_parametric(options.propensity_model) else _FLEXIBLE_CLIP
    if (options.clip or 0) * arms >= 1:
        raise PycausalError(f"With {arms} arms, clip must be below {1 / arms:.3g}.")
    return float(options.clip or 0)


def clipped(values: Floats, clip: Floats | float) -> Floats:
    """Raise small propensities to `clip`, taking the difference from what the others have over."""
    excess = np.maximum(values - clip, 0)
    room = 1 - np.broadcast_to(clip, values.shape[1]).sum()
    moved = clip + excess * (room / excess.sum(axis=1, keepdims=True))
    return np.where((values < clip).any(axis=1, keepdims=True), moved, values)


def check_overlap(
    study: Study, values: Floats, options: Options, focal: int | None, clip: float
) -> None:
    """Stop if the covariates all but fix the arm; warn if some rows of the target stand alone."""
    arms, shares, needed = study.arms, np.bincount(study.treatment, study.share), values
    if focal is not None:
        needed = np.delete(values[study.treatment == focal], focal, axis=1)
        shares = np.delete(shares, focal)
    smallest = needed.min(axis=1)
    parametric = learners.is_parametric(options.propensity_model)
    alone = np.mean(smallest < (_SEPARATED if parametric else 1e-3))
    if alone > 0.5 or (not clip and smallest.min() == 0 and not parametric):
        raise OverlapError(
            f"The covariates predict {arms.name!r} almost perfectly in {alone:.0%} of the rows, "
            "so those rows have no counterpart in another arm. Remove the covariate that decides "
            "the treatment, or keep only the rows where every arm occurs."
        )
    if options.estimand == "ATO":
        return
    # In a rare arm every propensity is small, and that alone is no fault.
    limit = np.minimum(_EXTREME, shares / 10)
    extreme = np.count_nonzero((needed < limit).any(axis=1))
    if extreme or smallest.min() < clip:
        remedy = 'estimand="ATO"' if focal is not None else 'estimand="ATT" or "ATO"'
        cut = f"below {limit[(needed < limit).any(axis=0)].max(initial=0):.2g}"
        found = (
            f"Overlap is poor: {extreme:,} of {len(smallest):,} rows have a propensity {cut}"
            if extreme
            else f"Overlap is limited: {np.count_nonzero(smallest < clip):,} rows were clipped"
        )
        warn(
            f"{found} (the range is {describe_range(values)}). The estimate leans on a few rows "
            "or on the models there, and its interval may be too narrow. Restrict the data to "
            f"where the arms overlap, {'change' if clip else 'set'} clip=, or for a mean effect "
            f"use {remedy}."
        )
