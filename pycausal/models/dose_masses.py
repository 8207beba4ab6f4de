"""A dose with point masses, in two parts: which mass a row is at if any, and else its dose."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pycausal.inference.first_stage import scaled
from pycausal.models.crossfit import assign_folds
from pycausal.models.dose_density import DoseWeights
from pycausal.models.facts import DoseMassesFit, Subject
from pycausal.models.regression import Regression
from pycausal.models.setup import ModelSetup
from pycausal.study.dose_values import position_among
from pycausal.study.study import Study

_LEAST_CHANCE = 1e-12  # where a separated logit stops


def in_two_parts(
    study: Study, setup: ModelSetup, fit: Callable[[Study], DoseWeights]
) -> DoseWeights:
    """The weight is P(part) / P(part | X), times the weight from `fit` outside the masses."""
    masses = np.array(study.dose_values.masses)
    if not len(masses):
        return fit(study)
    # Part 0 is the other doses, so that each equation is for a mass against them.
    part = (position_among(study.treatment, masses) + 1) % (len(masses) + 1)
    is_other = part == 0
    # The rows at a mass keep their places, with no weight and a harmless dose.
    doses = np.where(is_other, study.treatment, np.quantile(study.treatment[is_other], 0.5))
    others = fit(replace(study, treatment=doses).reweighted(is_other))

    model, design = setup.options.propensity_model, study.propensity_design
    regression = Regression(
        model=model,
        design=design,
        queries=[design],
        share=study.share,
        folds=assign_folds(study, setup, model),
        setup=setup,
        subject=Subject("propensity", arms=tuple(masses.tolist())),
        cluster=study.cluster,
    )
    chances = regression.classes(part, len(masses) + 1)[0]
    is_own = part[:, None] == np.arange(len(masses) + 1)
    chance = np.maximum(chances.values[is_own], _LEAST_CHANCE)
    return DoseWeights(
        values=np.bincount(part, study.share)[part] / chance * np.where(is_other, others.values, 1),
        density=chance * np.where(is_other, np.asarray(others.density), 1),
        dependences=(
            *chances.dependences(is_own / -chance[:, None]),
            *scaled(others.dependences, is_other.astype(float)),
        ),
        facts=(DoseMassesFit(regression.used(len(masses) + 1)), *others.facts),
    )
