"""Bounds on a distance, which is twice the effect on 1(Y ∈ S), where S has the added density.

Any S gives a lower bound, and each row's is chosen on other rows. The upper bound must hold for
every S, so it takes an indicator's largest variance, 1 / 4.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from pycausal._types import Floats, Ints, Mask
from pycausal.targets.l1.bandwidth import random_folds
from pycausal.targets.l1.density import Density
from pycausal.targets.l1.kept import KeptFit
from pycausal.targets.sensitivity.analysis import Bounded
from pycausal.targets.sensitivity.intervals import Bounds, Intervals
from pycausal.targets.sensitivity.scales import Mean, Scales, noise_of, root_of_product, summed

_FOLDS = 10
_LARGEST_DISTANCE = 2.0


@dataclass(frozen=True)
class _Side:
    """A bound with no confounder, and its confidence `margin`. At strength 1 it moves by `bias`."""

    start: float
    margin: float
    bias: float
    bias_margin: float

    def moved(self, strength: float) -> Floats:
        """The bound and its limit. A negative strength moves them down."""
        bound = self.start + strength * self.bias
        return np.array([bound, np.hypot(self.margin, strength * self.bias_margin)])


def _at(lower: _Side, upper: _Side, strength: float) -> Bounds:
    (low, below), (high, above) = lower.moved(-strength), upper.moved(strength)
    return Bounds(*np.clip([low, high, low - below, high + above], 0, _LARGEST_DISTANCE).tolist())


def _limits(
    lower: _Side, upper: _Side, two_sided: Floats, level: float, strength: float, normal: float
) -> Bounds:
    """With no confounder, the limits run from the sides' own to the fit's `two_sided` ones."""
    normals = special.ndtri([level, (1 + level) / 2])
    low = float(np.interp(normal, normals, [lower.start - lower.margin, two_sided[0]]))
    high = float(np.interp(normal, normals, [upper.start + upper.margin, two_sided[1]]))
    start = max(lower.start, low)
    lower = replace(lower, start=start, margin=start - low)
    return _at(lower, replace(upper, margin=high - upper.start), strength)


def bounded_distances(scales: Scales, kept: KeptFit, tidy: pd.DataFrame) -> list[Bounded]:
    densities, arms, level = kept.densities(), kept.arms, kept.inference.level
    folds = random_folds(kept.fits[0], _FOLDS, kept.inference.rng("sensitivity"))
    one_sided = kept.at_level(max(2 * level - 1, 1e-9))
    two_sided = tidy[["conf_low", "conf_high"]].to_numpy()
    effects = []
    for arm, row, interval in zip(arms.others, one_sided.itertuples(), two_sided, strict=True):
        pair = (arm, arms.reference)
        confidence = kept.fits[0].confidence(level, *pair)
        critical = float(confidence.widen(special.ndtri(level)))
        held_out, in_set = _held_out_distance(densities[arm], densities[arms.reference], folds)
        weights = summed(scales.weight_moments(pair))
        widest = scales.mean(np.isin(scales.cohort.treatment, pair)[:, None] / 4)
        start = min(held_out, row.estimate)
        limit = min(start - critical * row.std_error, row.conf_low)
        noise = noise_of(scales, in_set, pair)
        lower = _Side(start, start - limit, *_bias(scales, noise, weights, critical))
        margin = row.conf_high - row.estimate
        upper = _Side(row.estimate, margin, *_bias(scales, widest, weights, critical))
        effects.append(
            Bounded(
                keys={"term": row.term},
                estimate=row.estimate,
                null=0.0,
                at=partial(_at, lower, upper),
                intervals=Intervals(partial(_limits, lower, upper, interval, level), confidence),
                pair=pair,
                response=partial(np.asarray, in_set),
            )
        )
    return effects


def _bias(scales: Scales, noise: Mean, weights: Mean, critical: float) -> tuple[float, float]:
    scale = root_of_product(noise, weights)
    return 2 * float(scale.value[0]), 2 * critical * float(scales.std_errors(scale.influence)[0])


def _held_out_distance(first: Density, second: Density, folds: Ints) -> tuple[float, Floats]:
    """Twice the effect on being in S, and whether each row is."""
    pair, everyone = (first, second), np.ones(len(folds), dtype=bool)
    cell = _cells(first)
    whole = np.array([_probabilities(each, everyone) for each in pair])
    distance, in_set = 0.0, np.zeros(len(folds))
    for fold in range(folds.max() + 1):
        rows = folds == fold
        held = np.array([_probabilities(each, rows) for each in pair])
        trained = whole - held
        trained /= trained.sum(axis=1, keepdims=True)
        is_added = trained[0] > trained[1]
        # A fold's two arms have unequal weight by chance. Centring S takes that noise out.
        distance += 2 * (is_added - trained.mean(axis=0) @ is_added) @ (held[0] - held[1])
        in_set[rows] = is_added[cell[rows]]
    return float(distance), in_set


def _probabilities(density: Density, rows: Mask) -> Floats:
    """What some rows add to each point mass, and then to each cell of the lattice."""
    masses = density.masses_from(rows)
    if density.grid is None:
        return masses
    smooth = density.grid.fold(density.smoothed(density.unsmoothed_spectrum(rows)))
    return np.r_[masses, (smooth * density.grid.inside()).ravel()]


def _cells(density: Density) -> Ints:
    """Each row's place among those probabilities."""
    outcomes = density.fit.outcomes
    if density.grid is None:
        return outcomes.category
    nearest = np.rint(density.lattice.position(outcomes.values)).astype(np.intp)
    on_lattice = np.ravel_multi_index(tuple(nearest.T), density.lattice.shape, mode="clip")
    return np.where(outcomes.smooth, len(density.space.atoms) + on_lattice, outcomes.category)
