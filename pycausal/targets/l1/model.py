"""The working models behind each arm's density. They do not depend on the lattice."""

from dataclasses import dataclass, replace

import numpy as np

from pycausal._errors import warn
from pycausal._options import Options
from pycausal._types import Floats, Ints, Mask
from pycausal.balancing.weighting import Weighting
from pycausal.inference.first_stage import Smoother, Tracked
from pycausal.models import learners
from pycausal.models.outcome import (
    describe_outcome,
    outcome_regressions,
    predict_classes,
    predict_numbers,
)
from pycausal.models.regression import Probabilities
from pycausal.smoothing.kernels import Kernel
from pycausal.study.study import Study
from pycausal.targets import common
from pycausal.targets.l1.space import Space

_FEATURES = 12
_ROWS_FOR_SHARPNESS = (100, 20_000)  # the fewest in an arm, and the most in all
_CLEARLY_SHARPER = 1.25


@dataclass(frozen=True)
class ArmModel:
    """Equation 5 is the sum of own * kernel(y - Y) + rest * (the model's density given X).

    The model is a linear `smoother` of kernels, or else the `chances` of each point mass and, for
    the other values, the density of the residuals about `location`.
    """

    own: Floats
    rest: Floats | None = None
    chances: Probabilities | None = None
    location: tuple[Tracked, ...] = ()
    residual_share: Floats | None = None
    smoother: Smoother | None = None

    def locations(self) -> Floats:
        columns = [axis.values for axis in self.location]
        return columns[0][:, None] if len(columns) == 1 else np.array(columns).T


@dataclass(frozen=True)
class Fitted:
    """`values` are on the space's shortened axes, and mean nothing where `smooth` is false."""

    category: Ints
    smooth: Mask
    values: Floats
    treatment: Ints
    share: Floats
    cluster: Ints | None
    weighting: Weighting
    normalised: bool
    arms: tuple[ArmModel, ...]
    facts: tuple[tuple[str, str], ...]

    @property
    def n(self) -> int:
        return len(self.share)


def fit_models(study: Study, options: Options, space: Space) -> Fitted:
    category = space.categories(study.outcome)
    smooth, values = category == len(space.atoms), space.shorten(study.outcome)
    if space.dim and len(space.atoms) and smooth.any():
        values[~smooth] = values[smooth].min(axis=0)
    weighting, share = common.arm_weights(study, options), study.share
    normalised = options.adjustment != "dr" and options.normalize
    owns = [share * weighting.values * (study.treatment == k) for k in range(len(study.arms))]
    arms = [ArmModel(own / own.sum() if normalised else own) for own in owns]
    facts = weighting.facts
    if options.adjustment == "dr":
        arms = [replace(arm, rest=share - arm.own) for arm in arms]
        arms, description = _outcome_models(study, options, space, category, values, arms)
        facts += (("Outcome", description),)
    rows = (category, smooth, values, study.treatment, share, study.cluster)
    return Fitted(*rows, weighting, normalised, tuple(arms), facts)


def _outcome_models(
    study: Study,
    options: Options,
    space: Space,
    category: Ints,
    values: Floats,
    arms: list[ArmModel],
) -> tuple[list[ArmModel], str]:
    known, smooth = study.known_predictions, category == len(space.atoms)
    if known is not None and not space.dim:
        if not study.is_binary:
            options.refuse("outcome_predictions", "a mean does not give the chances of each level")
        chances = [Probabilities(np.column_stack([1 - p, p])) for p in known.T]
        return [
            replace(a, chances=c) for a, c in zip(arms, chances, strict=True)
        ], "known predictions"
    regressions = outcome_regressions(study, options) if known is None or len(space.atoms) else []
    if space.dim and learners.smooths_densities(options.outcome_model):
        features = _kernel_features(space, category, values)
        smoothers = [s for each in regressions for s in each.learn(features, 0, True).smoothers]
        arms = [replace(arm, smoother=s) for arm, s in zip(arms, smoothers, strict=True)]
        return arms, describe_outcome(regressions, "", " of the kernel-transformed outcome")
    if len(space.atoms):
        chances = predict_classes(regressions, category, len(space.atoms) + bool(space.dim))
        arms = [replace(arm, chances=each) for arm, each in zip(arms, chances, strict=True)]
        if not space.dim or not smooth.any():
            name = "logistic" if len(space.atoms) == 2 else "multinomial logit"
            return arms, describe_outcome(regressions, name)
        regressions = outcome_regressions(study, options, smooth)

    if known is None:
        by_axis = [predict_numbers(regressions, column) for column in values.T]
        description = describe_outcome(regressions, "linear", " location model")
    else:
        by_axis = [[Tracked(space.axes[0].shorten(column)) for column in known.T]]
        description = "location model about known predictions"
    if known is None and space.dim == 1 and "outcome_model" not in options.given:
        flat = [_blurs(study, space, values[:, 0], smooth, k, m) for k, m in enumerate(by_axis[0])]
        for position in np.flatnonzero(flat).tolist():
            by_axis[0][position] = Tracked(np.full(study.n, np.median(values[smooth])))
        if any(flat):
            named = ", ".join(study.arms.describe(int(k)) for k in np.flatnonzero(flat))
            description += f"; no covariates where {named}"
            warn(
                f"A location model describes {study.outcome_name} worse than no covariates do, as "
                f"with a very skewed outcome. Where {named} it was left out, so the estimate "
                'rests on the propensity model. Try outcome_model="forest", or take logarithms.'
            )
    # An outlying covariate would otherwise stretch the lattice without limit.
    low, high = values.min(axis=0), values.max(axis=0)
    low, high = low - (high - low) / 2, high + (high - low) / 2
    for position, arm in enumerate(arms):
        location = tuple(
            replace(fits[position], values=np.clip(fits[position].values, low[j], high[j]))
            for j, fits in enumerate(by_axis)
        )
        weight = study.weight * (smooth & (study.treatment == position))
        if weight.any():
            arms[position] = replace(arm, location=location, residual_share=weight / weight.sum())
    return arms, description + ("; logit for the point masses" if len(space.atoms) else "")


def _blurs(study: Study, space: Space, y: Floats, smooth: Mask, arm: int, mean: Tracked) -> bool:
    """Is the outcome's density clearly sharper than that of its residuals?

    A location model's squared error is a constant less the integral of the residuals' squared
    density. If the model is right, that integral is at least the outcome's own.
    """
    some = slice(None, None, 1 + study.n // _ROWS_FOR_SHARPNESS[1])
    rows = smooth[some] & (study.treatment[some] == arm)
    if rows.sum() < _ROWS_FOR_SHARPNESS[0]:
        return False

    def sharpness(values: Floats) -> int:
        ordered = np.sort(values[some][rows]) / space.bandwidth[arm, 0]
        return int((ordered.searchsorted(ordered + 1) - np.arange(1, len(ordered) + 1)).sum())

    return sharpness(y) > _CLEARLY_SHARPER * sharpness(y - mean.values)


def _kernel_features(space: Space, category: Ints, values: Floats) -> Floats:
    """Kernels at a few outcome values, on which a forest's splits or a bandwidth are chosen.

    They are wider than the density's own, so that a dozen describe the whole distribution.
    """
    smooth = category == len(space.atoms)
    masses = (category[:, None] == np.arange(len(space.atoms))).astype(float)
    if not smooth.any():
        return masses
    ordered = values[smooth][np.lexsort(values[smooth].T)]
    count = _FEATURES * space.dim
    anchors = ordered[((np.arange(count) + 0.5) / count * len(ordered)).astype(int)]
    quartiles = np.quantile(ordered, [0.25, 0.75], axis=0)
    width = np.maximum(space.bandwidth.max(axis=0), (quartiles[1] - quartiles[0]) * space.dim / 3)
    return np.hstack([masses, Kernel().product(values, anchors, width) * smooth[:, None]])
