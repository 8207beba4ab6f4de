"""Fit an L1 method from end to end."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import PycausalError
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.balancing.diagnostics import Diagnostics
from pycausal.inference.influence import variances
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    gaussian_draws,
    standard_normals,
    std_errors,
)
from pycausal.report.numbers import significant
from pycausal.study.study import Study
from pycausal.targets import common
from pycausal.targets.l1 import sites, tables
from pycausal.targets.l1.bandwidth import cross_validate
from pycausal.targets.l1.density import arm_densities, choose_nodes
from pycausal.targets.l1.distance import Errors, distance_table
from pycausal.targets.l1.grid import Grid, Nodes, make_grid
from pycausal.targets.l1.model import Fitted, fit_models
from pycausal.targets.l1.result import L1Result
from pycausal.targets.l1.sensitivity import Sensitivity
from pycausal.targets.l1.space import Space, outcome_space
from pycausal.targets.result import Record


@dataclass(frozen=True)
class _ArmBand:
    """One arm's estimate and error at the nodes, and at the points shown."""

    at_nodes: Floats
    draws: Floats
    covariance: Floats
    shown: Floats
    shown_error: Floats


def fit_l1(study: Study, options: Options) -> L1Result:
    refit = common.must_refit(study, options)
    if study.site is not None:
        if refit:
            raise PycausalError(
                "With site=, the interval comes from the spread between sites and cannot be "
                'refitted. Use bootstrap="auto", with dr_l1 for a flexible model.'
            )
        study = sites.complete_sites(study)
    space = outcome_space(study, options)
    fits = (
        sites.fit_sites(study, options, space)
        if study.site
        else [fit_models(study, options, space)]
    )
    if isinstance(options.bandwidth, str) and options.bandwidth == "cv":
        space = cross_validate(space, fits, options)
    grid = make_grid(space, fits) if space.dim else None
    by_site = [arm_densities(space, fit, grid) for fit in fits]
    nodes = choose_nodes([density for densities in by_site for density in densities])
    points = tables.shown_points(space, grid, nodes, options.grid) if grid else None
    shown = nodes
    if grid is not None and points is not None:
        shown = grid.nodes_at(grid.lattice.position(space.shorten(points)))

    site_table, draws = None, options.n_boot
    if study.site is None:
        errors = Errors(by_site[0], nodes, options)
        refits = None
        if refit:
            statistic = partial(_refitted, space, grid, [nodes, shown][: 1 + (shown is not nodes)])
            refits = refit_draws(statistic, study, options)
            errors.refits, draws = refits[:, :, : len(nodes)], len(refits)
        confidence = Confidence.of(options.level, study.cluster)
        table = distance_table(errors, study.arms)
        bands = [_band(errors, arm, shown, refits) for arm in range(len(study.arms))]
    else:
        table, site_table = sites.site_tables(sites.SiteJob(space, fits, study.arms, options))
        site_table["site"] = [study.site.labels[code] for code in site_table["site"]]
        confidence = Confidence(options.level, len(fits) - 1)
        bands = [_site_band(list(arm), nodes, shown, options) for arm in zip(*by_site, strict=True)]

    where = space.restore(nodes.points) if grid and points is None else points
    frames = []
    for label, band in zip(study.arms.labels, bands, strict=True):
        error = std_errors(band.covariance)
        size = tables.single_row_size(nodes, band.at_nodes, error)
        critical = confidence.band_critical(band.draws, np.hypot(error, size))
        values = (
            nodes.points if where is None else where,
            band.shown,
            band.shown_error,
            size.max(),
        )
        frames.append(
            tables.density_table(space, label, *values, confidence, critical, points is None)
        )
    estimates = [
        (
            np.mean([each.estimate[0] for each in arm], axis=0),
            np.mean([each.folded for each in arm], axis=0) if grid else np.empty(0),
        )
        for arm in zip(*by_site, strict=True)
    ]
    return L1Result(
        _record(study, options, space, fits, draws, refit),
        table,
        pd.concat(frames, ignore_index=True),
        tables.region_table(space, study.arms, grid, estimates),
        site_table,
        Sensitivity.of(study, space, fits, options),
    )


def _refitted(
    space: Space, grid: Grid | None, places: list[Nodes], study: Study, options: Options
) -> Floats:
    densities = arm_densities(space, fit_models(study, options, space), grid)
    return np.array([np.concatenate([each.at(nodes) for nodes in places]) for each in densities])


def _band(errors: Errors, arm: int, shown: Nodes, refits: Floats | None) -> _ArmBand:
    density = errors.densities[arm]
    draws, spread = errors.draw(arm)
    if shown is errors.nodes:
        error = std_errors(spread)
    elif refits is not None:
        error = refits[:, arm, -len(shown) :].std(axis=0, ddof=1)
    else:
        squared = variances(density.influence(shown), density.fit.n, density.fit.cluster)
        error = np.sqrt(np.maximum(squared, 0))
    return _ArmBand(density.at(errors.nodes), draws, spread, density.at(shown), error)


def _site_band(densities: list[Any], nodes: Nodes, shown: Nodes, options: Options) -> _ArmBand:
    at_nodes, at_shown = (
        np.array([each.at(place) for each in densities]) for place in (nodes, shown)
    )
    spread = draws_covariance(at_nodes) / len(densities)
    draws = gaussian_draws(spread, standard_normals(options, len(nodes)))
    error = at_shown.std(axis=0, ddof=1) / np.sqrt(len(densities))
    return _ArmBand(at_nodes.mean(axis=0), draws, spread, at_shown.mean(axis=0), error)


def _record(
    study: Study, options: Options, space: Space, fits: list[Fitted], draws: int, refit: bool
) -> Record:
    facts, weighting = list(fits[0].facts), fits[0].weighting
    kind = "contact-set" if options.interval == "contact" else "triangle interval,"
    how = f"{kind} {'refit' if refit else 'multiplier'} bootstrap"
    estimand = "L1 distance, from 0 to 2, between the arms' counterfactual "
    estimand += "smoothed densities" if space.dim else "probabilities"
    if study.site is not None:
        back = np.argsort(np.argsort(study.site.codes, kind="stable"))
        chances = [fit.weighting.propensity for fit in fits if fit.weighting.propensity is not None]
        weighting = replace(
            weighting,
            values=np.concatenate([fit.weighting.values for fit in fits])[back],
            propensity=np.vstack(chances)[back] if chances else None,
        )
        sizes = np.bincount(study.site.codes)
        facts = [(label, f"{text.split(',')[0]}, within each site") for label, text in facts]
        facts.insert(
            0,
            (
                "Sites",
                f"{len(sizes):,} of {study.site.name}, "
                f"{sizes.min():,} to {sizes.max():,} rows each",
            ),
        )
        how = f"{kind.replace('contact-set', 'bias-adjusted')} between-site error"
        estimand += ", averaged over the population of sites"
    bandwidth, smoothing = _describe_smoothing(study, space)
    facts += [
        ("Smoothing", smoothing),
        common.describe_inference(study, options, how, draws),
        ("Estimand", estimand + ("" if options.normalize else "; Horvitz-Thompson weights")),
        common.assumptions(options, distribution=True),
    ]
    diagnostics = Diagnostics.of(study, weighting.values, weighting.propensity)
    return Record.of(study, options, facts, diagnostics, bandwidth)


def _describe_smoothing(study: Study, space: Space) -> tuple[Any, str]:
    if not space.dim:
        return None, f"none: {len(space.atoms)} discrete values"
    values = [row[0] if space.dim == 1 else tuple(row) for row in space.bandwidth.tolist()]
    texts = [" x ".join(map(significant, row)) for row in space.bandwidth]
    bandwidth, text = values[0], texts[0]
    if not space.common_bandwidth:
        bandwidth = dict(zip(study.arms.labels, values, strict=True))
        text = ", ".join(
            f"{t} in {label}" for label, t in zip(study.arms.labels, texts, strict=True)
        )
    text = f"{space.kernel}, bandwidth {text} ({space.rule})"
    if len(space.atoms):
        text += f"; point mass at {', '.join(significant(atom, 6) for atom in space.atoms)}"
    ends = [significant(end, 6) for end in space.bounds if np.isfinite(end)]
    return bandwidth, text + (f"; reflected at {' and '.join(ends)}" if ends else "")
