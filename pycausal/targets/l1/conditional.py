"""The outcome model of `dr_l1`: each arm's distribution of the outcome, given the covariates."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import warn
from pycausal._types import Fact, Floats, Ints, Mask
from pycausal.inference.first_stage import Smoother, Tracked
from pycausal.models import learners
from pycausal.models.facts import KNOWN, OutcomeFit
from pycausal.models.outcome import ArmRegressions
from pycausal.models.probabilities import Probabilities
from pycausal.models.setup import ModelSetup
from pycausal.smoothing.kernels import Kernel
from pycausal.study.study import Study
from pycausal.targets.l1.facts import KernelOutcomeFit, LocationFit
from pycausal.targets.l1.space import Space

_FEATURES = 12  # for each dimension
# The comparison of sharpness needs this many rows in an arm, and looks at no more than these.
_FEWEST_ROWS_FOR_SHARPNESS = 100
_MOST_ROWS_FOR_SHARPNESS = 20_000
_CLEARLY_SHARPER = 1.25


@dataclass(frozen=True)
class Outcomes:
    """Each row's point mass or, where it is `smooth`, its `values` on the shortened axes."""

    category: Ints
    smooth: Mask
    values: Floats

    @classmethod
    def of(cls, study: Study, space: Space) -> "Outcomes":
        category = space.categories(study.outcome)
        smooth = category == len(space.atoms)
        values = space.shorten(study.outcome)
        if space.dim and len(space.atoms) and smooth.any():
            values[~smooth] = values[smooth].min(axis=0)  # unused, but kept on the lattice
        return cls(category, smooth, values)


@dataclass(frozen=True)
class Conditional:
    """One arm's model, in one of two forms.

    By default the point masses have `chances`, and any other value is a `location` m(X) plus one
    of the arm's own residuals e_j, drawn with the chances `residual_share`. So μ(x) is the mean
    over j of kernel(y - m(x) - e_j), a case of the paper's Remark 2. A linear m is not
    cross-fitted: its error is counted in the influence function.

    For "forest" and "kernel", a linear `smoother` averages the kernels of similar rows instead.
    """

    smoother: Smoother | None = None
    chances: Probabilities | None = None
    location: tuple[Tracked, ...] = ()  # one for each dimension
    residual_share: Floats | None = None

    def locations(self) -> Floats:
        if len(self.location) == 1:
            return self.location[0].values[:, None]
        return np.array([axis.values for axis in self.location]).T

    def smoothed_part(self, weight: Floats) -> Floats:
        """The weights times each row's chance of a value that is not a point mass."""
        if self.chances is None:
            return weight
        return weight * self.chances.values[:, -1]


@dataclass(frozen=True)
class Conditionals:
    by_arm: list[Conditional]
    fact: Fact
    is_fitted_to_own_rows: bool = False


def fit_conditionals(
    space: Space, outcomes: Outcomes, study: Study, setup: ModelSetup
) -> Conditionals:
    if study.known_predictions is not None and not space.dim:
        return _known_chances(study, setup)
    if space.dim and learners.smooths_densities(setup.options.outcome_model):
        return _kernel_smoothers(space, outcomes, study, setup)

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
    flattened: tuple[int, ...] = ()
    to_own_rows = False
    if study.known_predictions is not None:
        fit = OutcomeFit(KNOWN)
        by_axis = [[Tracked(space.axes[0].shorten(m)) for m in study.known_predictions.T]]
    else:
        rows = outcomes.smooth if len(space.atoms) else None
        regressions = ArmRegressions.of(study, setup, rows)
        fit, to_own_rows = regressions.fact(), regressions.are_fitted_to_own_rows
        by_axis = [regressions.numbers(column) for column in outcomes.values.T]
        if space.dim == 1 and "outcome_model" not in setup.options.given:
            by_axis[0], flattened = _flatten_blurring(by_axis[0], space, outcomes, study)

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
    fact = LocationFit(fit, study.arms, flattened, has_masses=len(space.atoms) > 0)
    return Conditionals(located, fact, to_own_rows)


def _flatten_blurring(
    locations: list[Tracked], space: Space, outcomes: Outcomes, study: Study
) -> tuple[list[Tracked], tuple[int, ...]]:
    """Give a constant location to the arms whose model does harm, and name them."""
    blurring = tuple(
        arm
        for arm, location in enumerate(locations)
        if _blurs(location.values, arm, space, outcomes, study)
    )
    if not blurring:
        return locations, ()
    warn(
        f"A location model describes {study.outcome_name} worse than no covariates do, as with a "
        f"very skewed outcome. Where {', '.join(map(study.arms.describe, blurring))} it was left "
        'out, so the estimate rests on the propensity model. Try outcome_model="forest", or take '
        "logarithms."
    )
    locations = list(locations)
    for arm in blurring:
        locations[arm] = Tracked(np.full(study.n, np.median(outcomes.values[outcomes.smooth])))
    return locations, blurring


def _blurs(location: Floats, arm: int, space: Space, outcomes: Outcomes, study: Study) -> bool:
    """Is the outcome's density clearly sharper than that of its residuals?

    A location model's squared error is a constant less the integral of the residuals' squared
    density. If the model is right, that integral is at least the outcome's own.
    """
    thinned = slice(None, None, 1 + study.n // _MOST_ROWS_FOR_SHARPNESS)
    rows = outcomes.smooth[thinned] & (study.treatment[thinned] == arm)
    if rows.sum() < _FEWEST_ROWS_FOR_SHARPNESS:
        return False

    def pairs_within_a_bandwidth(values: Floats) -> int:
        ordered = np.sort(values[thinned][rows]) / space.bandwidth[arm, 0]
        return int((ordered.searchsorted(ordered + 1) - np.arange(1, len(ordered) + 1)).sum())

    y = outcomes.values[:, 0]
    return pairs_within_a_bandwidth(y) > _CLEARLY_SHARPER * pairs_within_a_bandwidth(y - location)
