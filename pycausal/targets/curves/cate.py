"""Effects by covariate: the regression of a pseudo-outcome on the `by` columns.

Li, Zhou and Zhu, "Outcome regression-based estimation of conditional average treatment effect",
with a doubly robust form.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pycausal._errors import DataError, PycausalError, some, warn
from pycausal._options import InferenceOptions, SmoothingOptions
from pycausal._types import Fact, Floats, Ints
from pycausal.adjustments.base import Adjustment
from pycausal.inference.uncertainty import Confidence
from pycausal.models.outcome import predict_means
from pycausal.smoothing.windows import Places
from pycausal.study.population import Population
from pycausal.study.study import Arms, Study
from pycausal.targets.curves.bands import Banded, band_curves
from pycausal.targets.curves.cate_curves import Rows, effect_curves, noisy_scores, overall_means
from pycausal.targets.curves.curve import Curve, averaged
from pycausal.targets.curves.curves import Curves, arms_for_leverage
from pycausal.targets.curves.domain import Domain
from pycausal.targets.curves.skew import CurveSkew, global_fit, local_fit
from pycausal.targets.curves.subgroups import band_subgroups
from pycausal.targets.curves.window import CurveSmoothing, Search, choose_smoothing
from pycausal.targets.facts import Account, coding_facts, diagnose
from pycausal.targets.groups import Groups
from pycausal.targets.mean.analysis import check_scale
from pycausal.targets.mean.errors import estimate_group_means
from pycausal.targets.mean.formulas import residuals

_SEARCH = Search(rule="cv", narrowest=0.4, widest=1.5)
_TAIL = 0.025  # the default grid spans the central 95% of the target population
_THIN = 10  # rows of an arm


@dataclass(frozen=True)
class CateEstimand(Fact):
    by: tuple[str, ...]
    horvitz_thompson: bool
    population: Population
    arms: Arms
    scale: str


@dataclass(frozen=True)
class CateEstimates:
    """`averages` holds each contrast overall."""

    account: Account
    banded: Banded
    averages: tuple[float, ...]
    arm_sizes: Ints | None  # subgroups by arms
    inference: InferenceOptions

    @property
    def sizes(self) -> tuple[int, ...] | None:
        """Each subgroup's rows."""
        if self.arm_sizes is None:
            return None
        return tuple(self.arm_sizes.sum(axis=1).tolist())


def estimate_cate(
    study: Study,
    adjustment: Adjustment,
    scale: str,
    options: SmoothingOptions,
    inference: InferenceOptions,
) -> CateEstimates:
    domain, population = _domain(study), adjustment.population(study)
    check_scale(study, scale)
    _check_groups(study, domain)
    is_plain = scale == "difference" and population.estimand == "ATE"
    if not domain.numbers and (inference.small_sample or not is_plain):
        groups_of = partial(_groups, len(domain.groups))
        means = estimate_group_means(study, adjustment, inference, groups_of)
        rows, smoothing = means.rows, _smoothing(study, means.rows, domain, options)
        averages = _averages(study, rows, scale)
        banded = band_subgroups(study, means, domain, scale, inference, _group_df(study, domain))
    else:
        needs_refits = adjustment.needs_refits(study)
        splits = _adjusted_on_each_split(study, adjustment)
        rows, smoothing = splits[0], _smoothing(study, splits[0], domain, options)
        averages = _averages(study, rows, scale)
        if population.focal is not None:
            # The bandwidth is chosen first, since its scores come from every arm's rows.
            domain = domain.among(study.treatment == population.focal, study.weight, _TAIL)
        curves = _curves(study, splits, domain, smoothing, scale, inference)
        refit = None
        if needs_refits:
            refit = partial(_refitted, adjustment, smoothing, scale, len(domain.groups))
        banded = band_curves(curves, study, options.grid, inference, refit)

    arm_sizes = None
    if domain.numbers:
        _warn_of_thin_windows(np.asarray(banded.effective_size), len(domain.names))
    else:
        arm_sizes = study.count_arms_within(np.asarray(domain.rows.group), len(domain.groups))
    facts = [
        *coding_facts(study),
        *rows.facts,
        smoothing,
        banded.used,
        CateEstimand(domain.names, rows.horvitz_thompson, population, study.arms, scale),
        *adjustment.closing_facts(),
    ]
    diagnostics = None
    if rows.weighting is not None:
        diagnostics = diagnose(study, rows.weighting, population, rows.outcome is not None)
    return CateEstimates(
        account=Account.of(
            study, inference.level, facts, diagnostics, population, smoothing.bandwidth
        ),
        banded=banded,
        averages=averages,
        arm_sizes=arm_sizes,
        inference=inference,
    )


def _adjusted_on_each_split(study: Study, adjustment: Adjustment) -> list[Rows]:
    if adjustment.population(study).estimand != "ATE" and not adjustment.weights.normalize:
        raise PycausalError('A curve with normalize=False is for estimand="ATE". Leave one out.')
    return [each.adjust_arms(study, predict_means) for each in adjustment.on_each_split()]


def _curves(
    study: Study,
    splits: list[Rows],
    domain: Domain,
    smoothing: CurveSmoothing,
    scale: str,
    inference: InferenceOptions,
) -> Curves:
    by_split = [effect_curves(study, each, domain.rows, smoothing, scale) for each in splits]
    skew = None
    if inference.small_sample and scale == "difference":
        skew = _skew(study, splits[0], domain.rows, local_fit(smoothing, by_split[0][0]))
    return Curves(
        domain=domain,
        terms=[study.arms.term(arm) for arm in study.arms.others],
        curves=[averaged(of_term) for of_term in zip(*by_split, strict=True)],
        sampling=study.sampling,
        arm=arms_for_leverage(study, inference.small_sample),
        confidence=Confidence(inference.level, study.sampling.df),
        probability=False,
        scale=scale,
        group_df=_group_df(study, domain),
        skew=skew,
    )


def _skew(study: Study, rows: Rows, places: Places, fit: CurveSmoothing) -> CurveSkew | None:
    weight = study.weight
    if rows.weighting is not None:
        weight = weight * rows.weighting.values
    elif study.known_predictions is None:
        fit = global_fit(places, degree=1)
    else:
        return None  # no outcome enters the curve
    return CurveSkew.of(study, places, residuals(study, rows), weight, fit)


def _group_df(study: Study, domain: Domain) -> Floats | None:
    """Each group's degrees of freedom, as a domain of the sampling design."""
    design, group = study.sampling, domain.rows.group
    if group is None or design.is_simple:
        return None
    return np.array([design.within(group == place).df for place in range(len(domain.groups))])


def _domain(study: Study) -> Domain:
    x = study.by_numbers
    if x is None:
        x = np.empty((study.n, 0))
    domain = Domain.of(study.by_names, x, study.by_groups, study.weight, _TAIL)
    return replace(domain, expressions=study.by_expressions)


def _domain_of_draw(groups: int, study: Study) -> Domain:
    domain = _domain(study)
    if len(domain.groups) < groups:
        raise DataError("A draw lost one of the groups in by=.")
    return domain


def _groups(count: int, study: Study) -> Groups:
    return Groups(_domain_of_draw(count, study).rows.group, count)


def _smoothing(
    study: Study, rows: Rows, domain: Domain, options: SmoothingOptions
) -> CurveSmoothing:
    scores = partial(noisy_scores, study, rows)
    return choose_smoothing(domain, options, _SEARCH, scores, study.weight, study.cluster)


def _averages(study: Study, rows: Rows, scale: str) -> tuple[float, ...]:
    """Each contrast in the whole population."""
    means = overall_means(study, rows)
    others, reference = study.arms.others, study.arms.reference
    if scale == "difference":
        return tuple((means[others] - means[reference]).tolist())
    if scale == "odds_ratio":
        means = means / (1 - means)
    return tuple((means[others] / means[reference]).tolist())


def _refitted(
    adjustment: Adjustment, smoothing: CurveSmoothing, scale: str, groups: int, study: Study
) -> list[Curve]:
    places = _domain_of_draw(groups, study).rows
    return effect_curves(
        study, adjustment.adjust_arms(study, predict_means), places, smoothing, scale
    )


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
    if study.origin is not None:
        _warn_of_groups_with_no_outcome(domain, _domain(study.origin.data))


def _warn_of_groups_with_no_outcome(domain: Domain, of_everyone: Domain) -> None:
    groups = enumerate(of_everyone.groups)
    lost = [of_everyone.describe(place) for place, group in groups if group not in domain.groups]
    if lost:
        warn(
            f"No row has an outcome in the group {some(lost)}, so it has no estimate, and the "
            "average effect does not stand for it. Merge it with another, or leave it out."
        )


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


def _warn_of_thin_windows(effective_size: Floats, columns: int) -> None:
    typical = np.median(effective_size)
    if 0 < typical < 2 * _THIN:
        remedy = "Use a larger bandwidth."
        if columns > 1:
            remedy = "Use a larger bandwidth, or fewer columns in by=."
        warn(
            f"A typical window holds {typical:.0f} effective rows, so intervals may be "
            f"too narrow. {remedy}"
        )
