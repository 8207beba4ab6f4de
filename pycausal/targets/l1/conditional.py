"""The outcome model of `dr_l1`: each arm's distribution of the outcome, given the covariates."""

from dataclasses import replace

import numpy as np

from pycausal._types import Floats
from pycausal.models import learners
from pycausal.models.distribution.scores import Scores, fit_scores
from pycausal.models.facts import KNOWN, OutcomeFit
from pycausal.models.outcome import ArmRegressions
from pycausal.models.probabilities import Probabilities
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.kernels import Kernel
from pycausal.study.study import Study
from pycausal.targets.distribution.conditional import (
    Conditional,
    Conditionals,
    KernelOutcomeFit,
    Outcomes,
)
from pycausal.targets.l1.facts import LocationFit
from pycausal.targets.l1.space import Space

_FEATURES = 12  # for each dimension


def place_outcomes(study: Study, space: Space) -> Outcomes:
    category = space.categories(study.outcome)
    smooth = category == len(space.atoms)
    values = space.shorten(study.outcome)
    if space.dim and len(space.atoms) and smooth.any():
        # The point masses' values are unused, but are kept on the lattice.
        values = np.where(smooth[:, None], values, values[smooth].min(axis=0))
    return Outcomes(category, smooth, values)


def fit_conditionals(
    space: Space, outcomes: Outcomes, study: Study, setup: ModelSetup
) -> Conditionals | Scores:
    """The default model's scores are only half of it: its regression needs the weights too."""
    model = setup.options.outcome_model
    is_location = isinstance(model, str) and model == "location"
    if is_location:
        setup = replace(setup, options=replace(setup.options, outcome_model="glm"))
    if study.known_predictions is not None and not space.dim:
        return _known_chances(study, setup)
    if space.dim and learners.smooths_densities(model):
        return _kernel_smoothers(space, outcomes, study, setup)
    if space.dim and outcomes.smooth.any() and not is_location:
        return fit_scores(outcomes.values, outcomes.smooth, study, setup)

    models = [Conditional()] * len(study.arms)
    if len(space.atoms):
        classes = len(space.atoms) + min(space.dim, 1)  # all the smoothed values are one class
        regressions = ArmRegressions.of(study, setup)
        models = [Conditional(chances=c) for c in regressions.classes(outcomes.category, classes)]
        if not outcomes.smooth.any():
            fact = regressions.fact(max(len(space.atoms), 2))
            return Conditionals(models, fact, regressions.are_fitted_to_own_rows)
    return _with_locations(models, space, outcomes, study, setup)


def _known_chances(study: Study, setup: ModelSetup) -> Conditionals:
    if not study.is_binary:
        because = "a mean does not give the chances of each level"
        setup.options.refuse("outcome_predictions", because=because)
    risks = np.asarray(study.known_predictions).T
    chances = [Probabilities(np.column_stack([1 - risk, risk])) for risk in risks]
    return Conditionals([Conditional(chances=each) for each in chances], OutcomeFit(KNOWN))


def _kernel_smoothers(
    space: Space, outcomes: Outcomes, study: Study, setup: ModelSetup
) -> Conditionals:
    regressions = ArmRegressions.of(study, setup)
    smoothers = regressions.smoothers(_kernel_features(space, outcomes))
    models = [Conditional(smoother=smoother) for smoother in smoothers]
    return Conditionals(models, KernelOutcomeFit(regressions.fact()))


def _kernel_features(space: Space, outcomes: Outcomes) -> Floats:
    """Kernels at a few outcome values, on which a forest's splits or a bandwidth are chosen.

    They are wider than the density's own, so that a dozen describe the whole distribution.
    """
    masses = (outcomes.category[:, None] == np.arange(len(space.atoms))).astype(float)
    if not outcomes.smooth.any():
        return masses
    smoothed = outcomes.values[outcomes.smooth]
    ordered = smoothed[np.lexsort(smoothed.T)]
    count = _FEATURES * space.dim
    anchors = ordered[((np.arange(count) + 0.5) / count * len(ordered)).astype(int)]
    lower, upper = np.quantile(ordered, [0.25, 0.75], axis=0)
    width = np.maximum(space.bandwidth.max(axis=0), (upper - lower) * space.dim / 3)
    kernels = Kernel().product(outcomes.values, anchors, width)
    return np.hstack([masses, kernels * outcomes.smooth[:, None]])


def _with_locations(
    models: list[Conditional], space: Space, outcomes: Outcomes, study: Study, setup: ModelSetup
) -> Conditionals:
    """Add a location model of the smoothed values to each arm's model of the point masses."""
    regressions = ArmRegressions.of(study, setup, outcomes.smooth if len(space.atoms) else None)
    by_axis = [regressions.numbers(column) for column in outcomes.values.T]

    # An outlying covariate would otherwise stretch the lattice without limit.
    low, high = outcomes.values.min(axis=0), outcomes.values.max(axis=0)
    low, high = low - (high - low) / 2, high + (high - low) / 2
    located = []
    for arm, model in enumerate(models):
        weight = study.weight * (outcomes.smooth & (study.treatment == arm))
        if weight.any():
            location = tuple(
                replace(fits[arm], values=np.clip(fits[arm].values, low[j], high[j]))
                for j, fits in enumerate(by_axis)
            )
            model = replace(model, location=location, residual_share=weight / weight.sum())
        located.append(model)
    fact = LocationFit(regressions.fact(), has_masses=len(space.atoms) > 0)
    return Conditionals(located, fact, regressions.are_fitted_to_own_rows)
