"""Each row's chance of each arm: known or fitted, clipped, and checked for overlap."""

from dataclasses import dataclass

import numpy as np

from pycausal._errors import PycausalError
from pycausal._options import ModelOptions
from pycausal._types import Floats
from pycausal.inference.matrices import subset
from pycausal.inference.nonresponse import seen_from_study
from pycausal.models import learners
from pycausal.models.crossfit import assign_folds
from pycausal.models.facts import KNOWN, ModelUsed, PropensityFit, Subject
from pycausal.models.overlap import Use, check_overlap, propensity_range
from pycausal.models.probabilities import Probabilities
from pycausal.models.regression import Regression
from pycausal.models.setup import ModelSetup
from pycausal.study.population import Population
from pycausal.study.study import Study

# A learner can predict exactly 0, so by default no row stands for more than 100 others.
_FLEXIBLE_CLIP = 0.01


@dataclass(frozen=True)
class Propensity:
    """The propensities as they are used, after any clipping."""

    chances: Probabilities
    fact: PropensityFit


def propensity_regression(study: Study, setup: ModelSetup) -> Regression:
    model, design = setup.options.propensity_model, study.propensity_design
    if model == "probit" and len(study.arms) > 2:
        raise PycausalError(
            f'A probit has two arms, not {len(study.arms)}. Use propensity_model="glm".'
        )
    folds = assign_folds(study, setup, model)
    subject = Subject("propensity", arms=study.arms.labels[1:])
    return Regression(model, design, [design], study.share, folds, setup, subject, study.cluster)


def unclipped_propensity(study: Study, setup: ModelSetup) -> tuple[Probabilities, ModelUsed]:
    learners.check_model(setup.options.propensity_model, "propensity_model", ("glm", "probit"))
    if study.known_propensity is not None:
        return Probabilities(study.known_propensity), KNOWN
    regression, arms = propensity_regression(study, setup), len(study.arms)
    is_plain = learners.is_parametric(regression.model) and regression.folds is None
    if study.origin is not None and is_plain:
        return _from_everyone(study.origin.data, setup)
    return regression.classes(study.treatment, arms)[0], regression.used(arms)


def _from_everyone(everyone: Study, setup: ModelSetup) -> tuple[Probabilities, ModelUsed]:
    """A row with no outcome still shows who is treated. The chances are those of the other rows."""
    chances, used = unclipped_propensity(everyone, setup)
    assert chances.parametric is not None and everyone.observed is not None
    (model, stage, design), rows = chances.parametric, np.flatnonzero(everyone.observed)
    parametric = (model, seen_from_study(stage, len(rows)), subset(design, rows))
    return Probabilities(chances.values[rows], parametric), used


def fit_propensity(
    study: Study, setup: ModelSetup, population: Population, use: Use = Use.EFFECT
) -> Propensity:
    model, arms = setup.options.propensity_model, len(study.arms)
    chances, used = unclipped_propensity(study, setup)
    clip = clip_level(setup.options, arms)
    is_settled = clip > 0 and "clip" in setup.options.given
    check_overlap(
        study, chances.values, population, clip, learners.is_parametric(model), use, is_settled
    )
    clipped = 0
    if clip:
        floor = _floor(clip, arms, population)
        clipped = int((chances.values < floor).any(axis=1).sum())
        if clipped:
            chances = chances.clipped(floor)
    low, high = propensity_range(chances.values)
    return Propensity(chances, PropensityFit(used, low, high, clipped=clipped, clip=clip))


def _floor(clip: float, arms: int, population: Population) -> Floats:
    floor = np.full(arms, clip)
    if population.focal is not None:
        # No weight divides by the focal arm's propensity, so raising it would only add bias.
        floor[population.focal] = 0
    return floor


def clip_level(options: ModelOptions, arms: int, is_flexible: bool = False) -> float:
    """The smallest propensity allowed, or 0. A learner always `is_flexible`."""
    if options.clip is None:
        return 0.0
    if options.clip == "auto":
        if learners.is_parametric(options.propensity_model) and not is_flexible:
            return 0.0
        return _FLEXIBLE_CLIP
    clip = float(options.clip)
    if clip * arms >= 1:
        raise PycausalError(f"With {arms} arms, clip must be below {1 / arms:.3g}.")
    return clip
