"""Effects by covariate: the regression of a pseudo-outcome on the `by` columns.

Li, Zhou and Zhu, "Outcome regression-based estimation of conditional average treatment effect",
with a doubly robust form.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pycausal._errors import DataError, warn
from pycausal._options import InferenceOptions, SmoothingOptions
from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.adjustments.rows import AdjustedRows
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.balancing.weighting import Weighting, by_arm_size
from pycausal.inference.first_stage import Dependences, Tracked, scaled
from pycausal.inference.uncertainty import Confidence
from pycausal.models.outcome import PredictedMeans, predict_means
from pycausal.study.study import Study
from pycausal.targets.curves.bands import Banded, band_curves
from pycausal.targets.curves.curve import Component, SmoothedCurve, averaged
from pycausal.targets.curves.curves import Curves, arms_for_leverage
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.subgroups import band_subgroups
from pycausal.targets.curves.window import CurveSmoothing, Search, choose_smoothing
from pycausal.targets.facts import Account, coding_facts
from pycausal.targets.groups import Groups
from pycausal.targets.mean.errors import estimate_group_means
from pycausal.targets.mean.formulas import arm_means

_SEARCH = Search(rule="cv", narrowest=0.4, widest=1.5)
_TAIL = 0.025  # the default grid spans the central 95% of the rows
_THIN = 10  # rows of an arm


@dataclass(frozen=True)
class CateEstimand(Fact):
    by: tuple[str, ...]
    horvitz_thompson: bool


@dataclass(frozen=True)
class CateEstimates:
    """`averages` holds each curve's mean over the rows."""

    account: Account
    banded: Banded
    averages: tuple[float, ...]


def estimate_cate(
    study: Study, adjustment: Adjustment, options: SmoothingOptions, inference: InferenceOptions
) -> CateEstimates:
    domain = _domain(study)
    _check_groups(study, domain)
    if inference.small_sample and not domain.numbers:
        groups_of = partial(_groups, len(domain.groups))
        means = estimate_group_means(study, adjustment, inference, groups_of)
        rows, smoothing = means.rows, _smoothing(study, means.rows, domain, options)
        banded = band_subgroups(study, means, domain, inference)
    else:
        needs_refits = adjustment.needs_refits(study)
        splits = [each.adjust_arms(study, predict_means) for each in adjustment.on_each_split()]
        rows = splits[0]
        smoothing = _smoothing(study, rows, domain, options)
        refit = None
        if needs_refits:
            refit = partial(_refitted, adjustment, smoothing, len(domain.groups))
        by_split = [_curves(study, each, domain, smoothing) for each in splits]
        curves = Curves(
            domain=domain,
            terms=[study.arms.term(arm) for arm in study.arms.others],
            curves=[averaged(of_term) for of_term in zip(*by_split, strict=True)],
            sampling=study.sampling,
            arm=arms_for_leverage(study, inference.small_sample),
            confidence=Confidence(inference.level, study.sampling.df),
            probability=False,
        )
        banded = band_curves(curves, study, options.grid, inference, refit)
    if domain.numbers:
        _warn_of_thin_windows(np.asarray(banded.effective_size))

    facts = [
        *coding_facts(study),
        *rows.facts,
        smoothing,
        banded.used,
        CateEstimand(domain.names, rows.horvitz_thompson),
        *adjustment.closing_facts(),
    ]
    diagnostics = None
    if rows.weighting is not None:
        diagnostics = Diagnostics.of_arms(study, rows.weighting)
    return CateEstimates(
        account=Account.of(study, inference.level, facts, diagnostics, smoothing.bandwidth),
        banded=banded,
        averages=_averages(study, rows),
    )


def _domain(study: Study) -> Domain:
    x = study.by_numbers
    if x is None:
        x = np.empty((study.n, 0))
    return Domain.of(study.by_names, x, study.by_groups, study.weight, _TAIL)


def _domain_of_draw(groups: int, study: Study) -> Domain:
    domain = _domain(study)
    if len(domain.groups) < groups:
        raise DataError("A draw lost one of the groups in by=.")
    return domain


def _groups(count: int, study: Study) -> Groups:
    return Groups(_domain_of_draw(count, study).rows.group, count)


def _smoothing(
    study: Study, rows: AdjustedRows[PredictedMeans], domain: Domain, options: SmoothingOptions
) -> CurveSmoothing:
    scores = partial(_noisy_scores, study, rows)
    return choose_smoothing(domain, options, _SEARCH, scores, study.weight, study.cluster)


def _averages(study: Study, rows: AdjustedRows[PredictedMeans]) -> tuple[float, ...]:
    """The mean of each curve over the rows."""
    means = [float(mean.estimate[0]) for mean in arm_means(study, rows, Groups())]
    return tuple(means[arm] - means[study.arms.reference] for arm in study.arms.others)


def _curves(
    study: Study, rows: AdjustedRows[PredictedMeans], domain: Domain, smoothing: CurveSmoothing
) -> list[SmoothedCurve]:
    """A curve for each arm against the reference."""
    return [
        SmoothedCurve(
            domain.rows, _components(study, rows, arm), smoothing.window, smoothing.degree
        )
        for arm in study.arms.others
    ]


def _components(study: Study, rows: AdjustedRows[PredictedMeans], arm: int) -> list[Component]:
    if rows.normalised and rows.weighting is not None:
        return _two_weighted_fits(study, rows.weighting, arm)
    predictions = _predictions(study, rows, otherwise=0.0)
    return [Component(_pseudo_outcome(study, rows.weighting, predictions, arm), study.weight)]


def _two_weighted_fits(study: Study, weighting: Weighting, arm: int) -> list[Component]:
    """The arm's weighted regression less the reference's, which normalises in each window."""
    weight = study.weight * weighting.values
    return [
        Component(
            y=Tracked(study.y),
            weight=weight * (study.treatment == each),
            weight_dependences=weighting.dependences,
            sign=sign,
        )
        for each, sign in _signs(study, arm)
    ]


def _pseudo_outcome(
    study: Study, weighting: Weighting | None, predictions: list[Tracked], arm: int
) -> Tracked:
    """m + w (y - m) under the arm, less the same under the reference.

    w is a row's weight if it is in that arm, and else 0. With no weights this is the difference
    of the predictions m, and with m = 0 it is the weighted outcome.
    """
    predicted, weighted_residual = np.zeros(study.n), np.zeros(study.n)
    dependences: Dependences = ()
    for each, sign in _signs(study, arm):
        m, w = predictions[each], np.zeros(study.n)
        if weighting is not None:
            w = weighting.values * (study.treatment == each)
        predicted += sign * m.values
        weighted_residual += sign * w * (study.y - m.values)
        dependences += scaled(m.dependences, sign * (1 - w))
    if weighting is not None:
        dependences += scaled(weighting.dependences, weighted_residual)
    return Tracked(weighted_residual + predicted, dependences)


def _signs(study: Study, arm: int) -> list[tuple[int, float]]:
    return [(arm, 1.0), (study.arms.reference, -1.0)]


def _predictions(
    study: Study, rows: AdjustedRows[PredictedMeans], otherwise: float
) -> list[Tracked]:
    if rows.outcome is not None:
        return rows.outcome.by_arm
    return [Tracked(np.full(study.n, otherwise))] * len(study.arms)


def _noisy_scores(study: Study, rows: AdjustedRows[PredictedMeans]) -> list[Floats]:
    """Scores to choose a bandwidth on. A difference of predictions lacks the outcome's noise."""
    weighting = rows.weighting
    if weighting is None:
        weighting = by_arm_size(study)
    # Normalised weights do not depend on the outcome's origin, so neither may their bandwidth.
    origin = float(study.share @ study.y) if rows.normalised else 0.0
    predictions = _predictions(study, rows, otherwise=origin)
    return [_pseudo_outcome(study, weighting, predictions, arm).values for arm in study.arms.others]


def _refitted(
    adjustment: Adjustment, smoothing: CurveSmoothing, groups: int, study: Study
) -> list[SmoothedCurve]:
    domain = _domain_of_draw(groups, study)
    return _curves(study, adjustment.adjust_arms(study, predict_means), domain, smoothing)


def _check_groups(study: Study, domain: Domain) -> None:
    if domain.rows.group is None:
        return
    counts = study.count_arms_within(domain.rows.group, len(domain.groups))
    group, arm = divmod(int(counts.argmin()), len(study.arms))
    found = (
        f"The group {domain.describe(group)} has {counts.min()} rows with "
        f"{study.arms.describe(arm)}"
    )
    if counts.min() < 2:
        raise DataError(f"{found}, so its effect cannot be estimated. Merge it, or leave it out.")
    if counts.min() < _THIN:
        warn(f"{found}, so its interval may be too narrow. Consider merging it with another.")
    if study.cluster is not None:
        _warn_of_lone_clusters(study, domain, domain.rows.group, study.cluster)


def _warn_of_lone_clusters(study: Study, domain: Domain, group: Ints, cluster: Ints) -> None:
    arms, cells = len(study.arms), len(domain.groups) * len(study.arms)
    cell = group * arms + study.treatment
    any_cluster = np.empty(cells, dtype=np.intp)
    any_cluster[cell] = cluster
    is_alone = np.bincount(cell, cluster != any_cluster[cell], cells) == 0
    if is_alone.any():
        place, arm = divmod(int(is_alone.argmax()), arms)
        warn(
            f"In the group {domain.describe(place)}, all the rows with {study.arms.describe(arm)} "
            "are in one cluster, so its interval leaves out their error. Merge it with another."
        )


def _warn_of_thin_windows(effective_size: Floats) -> None:
    typical = np.median(effective_size)
    if 0 < typical < 2 * _THIN:
        warn(
            f"A typical window holds {typical:.0f} effective rows, so intervals may be "
            "too narrow. Use a larger bandwidth, or fewer columns in by=."
        )
