"""Fit an L1 distance from end to end."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pycausal import _runtime
from pycausal._errors import PycausalError
from pycausal._options import InferenceOptions, SmoothingOptions
from pycausal._types import Fact, Floats
from pycausal.adjustments.base import Adjustment
from pycausal.balancing.weighting import Weighting
from pycausal.inference.resampling import refit_draws
from pycausal.study.study import Factor, Study
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.facts import (
    Account,
    Bandwidth,
    ErrorSource,
    InferenceUsed,
    IntervalForm,
    diagnose,
)
from pycausal.targets.l1.bands import ArmBand, Shown, density_table
from pycausal.targets.l1.bandwidth import cross_validate
from pycausal.targets.l1.density import Density, arm_densities, choose_nodes, density_of
from pycausal.targets.l1.distance import distance_table
from pycausal.targets.l1.errors import Errors
from pycausal.targets.l1.facts import DensitySmoothing, DistanceEstimand, SitesUsed, WithinSites
from pycausal.targets.l1.grid import Grid, make_grid
from pycausal.targets.l1.kept import KeptFit
from pycausal.targets.l1.model import fit_models
from pycausal.targets.l1.nodes import Nodes
from pycausal.targets.l1.regions import region_table
from pycausal.targets.l1.sites import Sites, fit_sites, site_tables
from pycausal.targets.l1.space import Space, outcome_space


@dataclass(frozen=True)
class DistanceEstimates:
    account: Account
    tidy: pd.DataFrame
    densities: pd.DataFrame
    regions: pd.DataFrame
    sites: pd.DataFrame | None
    kept: KeptFit


@dataclass(frozen=True)
class _Estimated:
    """The densities. `fits`, and each arm's entry in `by_arm`, run over the sites if any."""

    space: Space
    fits: list[Fitted]
    grid: Grid | None
    by_arm: list[list[Density]]
    nodes: Nodes
    shown: Shown


@dataclass(frozen=True)
class _Inferred:
    """The distances with their intervals, and what is needed for each arm's band."""

    tidy: pd.DataFrame
    bands: list[ArmBand]
    used: InferenceUsed
    sites: pd.DataFrame | None = None
    refits: Floats | None = None


def estimate_distances(
    study: Study, adjustment: Adjustment, smoothing: SmoothingOptions, inference: InferenceOptions
) -> DistanceEstimates:
    needs_refits = adjustment.needs_refits(study)
    if study.site is not None and needs_refits:
        raise PycausalError(
            "With site=, the interval comes from the spread between sites and cannot be "
            'refitted. Use bootstrap="auto", with dr_l1 for a flexible model.'
        )

    estimated = _estimate_densities(study, adjustment, smoothing, inference.small_sample)
    if study.site is not None:
        inferred = _infer_over_sites(study, study.site, estimated, inference)
    elif needs_refits:
        refits = refit_draws(
            partial(_refitted, adjustment, _Places.of(estimated)), study, inference
        )
        inferred = _infer(study, estimated, inference, refits)
    else:
        inferred = _infer(study, estimated, inference, refits=None)

    densities = [
        density_table(estimated.space, label, estimated.shown, band.values())
        for label, band in zip(study.arms.labels, inferred.bands, strict=True)
    ]
    running = _runtime.settings()
    return DistanceEstimates(
        account=_account(study, adjustment, estimated, inferred, inference.level),
        tidy=inferred.tidy,
        densities=pd.concat(densities, ignore_index=True),
        regions=region_table(study.arms, estimated.by_arm),
        sites=inferred.sites,
        kept=KeptFit(
            space=estimated.space,
            fits=estimated.fits,
            arms=study.arms,
            inference=inference,
            site=None if study.site is None else study.site.name,
            n_jobs=running.n_jobs,
            progress=running.progress,
            refits=inferred.refits,
            focal=adjustment.population(study).focal,
        ),
    )


def _estimate_densities(
    study: Study, adjustment: Adjustment, smoothing: SmoothingOptions, small_sample: bool
) -> _Estimated:
    space = outcome_space(study, smoothing, adjustment.models)
    if study.site is None:
        fits = [fit_models(study, adjustment, space, small_sample)]
    else:
        fits = fit_sites(study, adjustment, space, small_sample)
    if isinstance(smoothing.bandwidth, str) and smoothing.bandwidth == "cv":
        space = cross_validate(space, fits, smoothing)
    grid = make_grid(space, fits)
    by_arm = [[density_of(space, fit, arm, grid) for fit in fits] for arm in range(len(study.arms))]
    nodes = choose_nodes([density for of_arm in by_arm for density in of_arm])
    return _Estimated(
        space=space,
        fits=fits,
        grid=grid,
        by_arm=by_arm,
        nodes=nodes,
        shown=Shown.of(space, grid, nodes, smoothing.grid),
    )


@dataclass(frozen=True)
class _Places:
    """Where a refit reads its densities: at the nodes, and then at any other points shown."""

    space: Space
    grid: Grid | None
    nodes: list[Nodes]

    @classmethod
    def of(cls, estimated: _Estimated) -> "_Places":
        nodes = [estimated.nodes]
        if not estimated.shown.is_default:
            nodes.append(estimated.shown.nodes)
        return cls(estimated.space, estimated.grid, nodes)


def _refitted(adjustment: Adjustment, places: _Places, study: Study) -> Floats:
    fit = fit_models(study, adjustment, places.space)
    densities = arm_densities(places.space, fit, places.grid)
    return np.array([np.concatenate([each.at(at) for at in places.nodes]) for each in densities])


def _infer(
    study: Study, estimated: _Estimated, inference: InferenceOptions, refits: Floats | None
) -> _Inferred:
    source, draws = ErrorSource.MULTIPLIER, inference.n_boot
    at_nodes, at_shown = None, None
    if refits is not None:
        source, draws = ErrorSource.REFITS, len(refits)
        at_nodes, at_shown = np.split(refits, [len(estimated.nodes)], axis=2)
    densities = [of_arm[0] for of_arm in estimated.by_arm]
    errors = Errors(densities, estimated.nodes, inference, refits=at_nodes)
    form = IntervalForm.CONTACT
    if inference.interval == "triangle":
        form = IntervalForm.TRIANGLE
    fit, arms = estimated.fits[0], study.arms
    df = [fit.confidence(inference.level, arm, arms.reference).df for arm in arms.others]
    return _Inferred(
        refits=at_nodes,
        tidy=distance_table(errors, study.arms),
        bands=[
            ArmBand.of_one_study(errors, arm, estimated.shown, at_shown)
            for arm in range(len(study.arms))
        ],
        used=InferenceUsed.of(study, inference, source, draws, form, df),
    )


def _infer_over_sites(
    study: Study, site: Factor, estimated: _Estimated, inference: InferenceOptions
) -> _Inferred:
    tidy, by_site = site_tables(Sites(estimated.space, estimated.fits, study.arms, inference))
    by_site["site"] = [site.labels[code] for code in by_site["site"]]
    form = IntervalForm.BIAS_ADJUSTED
    if inference.interval == "triangle":
        form = IntervalForm.TRIANGLE
    return _Inferred(
        tidy=tidy,
        bands=[
            ArmBand.over_sites(of_arm, estimated.nodes, estimated.shown, inference)
            for of_arm in estimated.by_arm
        ],
        used=InferenceUsed.of(study, inference, ErrorSource.BETWEEN_SITES, inference.n_boot, form),
        sites=by_site,
    )


def _account(
    study: Study, adjustment: Adjustment, estimated: _Estimated, inferred: _Inferred, level: float
) -> Account:
    space, first = estimated.space, estimated.fits[0]
    facts: list[Fact] = list(first.facts)
    weighting = first.weighting
    if study.site is not None:
        sizes = np.bincount(study.site.codes)
        facts = [SitesUsed(study.site.name, len(sizes), int(sizes.min()), int(sizes.max()))]
        facts += [WithinSites(fact) for fact in first.facts]
        weighting = _in_the_studys_order(study.site, [fit.weighting for fit in estimated.fits])
    population = adjustment.population(study)
    estimand = DistanceEstimand(
        smoothed=space.dim > 0,
        over_sites=study.site is not None,
        horvitz_thompson=first.horvitz_thompson,
        population=population,
        arms=study.arms,
    )
    facts += [
        DensitySmoothing(space, study.arms),
        inferred.used,
        estimand,
        *adjustment.closing_facts(distribution=True),
    ]
    diagnostics = diagnose(study, weighting, population, first.arms[0].rest is not None)
    return Account.of(study, level, facts, diagnostics, population, _reported(study, space))


def _in_the_studys_order(site: Factor, by_site: list[Weighting]) -> Weighting:
    """The sites' weights and propensities together, for the diagnostics."""
    order = np.argsort(np.argsort(site.codes, kind="stable"))
    propensity = None
    if by_site[0].propensity is not None:
        propensity = np.vstack([np.asarray(each.propensity) for each in by_site])[order]
    values = np.concatenate([each.values for each in by_site])[order]
    return replace(by_site[0], values=values, propensity=propensity)


def _reported(study: Study, space: Space) -> Bandwidth:
    if not space.dim:
        return None
    by_arm = [row[0] if space.dim == 1 else tuple(row) for row in space.bandwidth.tolist()]
    if space.common_bandwidth:
        return by_arm[0]
    return dict(zip(study.arms.labels, by_arm, strict=True))
