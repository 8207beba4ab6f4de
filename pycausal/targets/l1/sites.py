"""The mean distance over sites (appendix B.2), with an interval that allows for its bias."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError, collect_notes, some, warn
from pycausal._options import InferenceOptions
from pycausal.adjustments.base import Adjustment
from pycausal.inference.design import has_shared_clusters
from pycausal.inference.parallel import run_tasks
from pycausal.inference.uncertainty import Confidence, exceedance
from pycausal.study.study import Arms, Factor, Study
from pycausal.targets.distribution.arms import Fitted
from pycausal.targets.l1.density import arm_densities, choose_nodes
from pycausal.targets.l1.distance import Distance, measure_distance, tidy_row
from pycausal.targets.l1.errors import Errors
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.model import fit_models
from pycausal.targets.l1.permutation import draws_to_permute, permuted_distances
from pycausal.targets.l1.space import Space


def _site_of(study: Study) -> Factor:
    assert study.site is not None
    return study.site


def complete_sites(study: Study) -> Study:
    """Leave out any sites that lack an arm's outcomes, and name them.

    This comes before missing outcomes are weighted for, since no other site stands for their rows.
    """
    site = study.site
    if site is None:
        return study
    code, which, cause = site.codes, "", "their site's other arm"
    if study.observed is not None:
        code = np.where(study.observed, code, len(site.labels))
        which, cause = " with an outcome", "an arm's outcomes in their site"
    usable = study.count_arms_within(code, len(site.labels) + 1)[:-1].min(axis=1) >= 2
    if usable.sum() < 2:
        raise DataError(
            f"{usable.sum()} of the {len(usable):,} values of {site.name!r} have two or more "
            f"rows{which} in every arm, and a mean over sites needs at least 2. If whole sites "
            f"were assigned to one arm, use cluster={site.name!r} in place of site=."
        )
    if usable.all():
        return study
    kept = usable[site.codes]
    lost = int(np.count_nonzero(~kept))
    lacking = [site.labels[code] for code in np.flatnonzero(~usable)]
    warn(
        f"Left out {site.name} = {some(lacking, 12)} ({lost:,} rows), where an "
        f"arm has fewer than two rows{which}."
    )
    part = study.take(np.flatnonzero(kept))
    in_frame = np.array(study.sample.in_frame)
    in_frame[np.flatnonzero(in_frame)] = kept
    sample = replace(
        part.sample,
        dropped=study.sample.dropped.append(study.sample.index[~kept]),
        missing={**study.sample.missing, cause: lost},
        in_frame=in_frame,
    )
    renumbered = Factor(
        name=site.name,
        codes=(np.cumsum(usable) - 1)[site.codes[kept]],
        labels=tuple(site.labels[code] for code in np.flatnonzero(usable)),
    )
    return replace(part, sample=sample, site=renumbered)


def fit_sites(
    study: Study, adjustment: Adjustment, space: Space, small_sample: bool
) -> list[Fitted]:
    """Fit the working models within each site.

    A site's clusters are usually few, and cannot be permuted, so its errors are corrected instead.
    """
    site = _site_of(study)
    mean_weights = np.bincount(site.codes, study.weight) / np.bincount(site.codes)
    unevenness = mean_weights.max() / mean_weights.min()
    if unevenness > 2:
        warn(
            "Sampling weights act within each site, and every site counts equally in the mean, "
            f"although their mean weights differ {unevenness:.0f}-fold. For another "
            "mean, weight the rows of sites() yourself."
        )
    results = run_tasks(
        _fit_site, (study, adjustment, space, small_sample), len(site.labels), "Sites"
    )
    noted = {label: notes for label, (_, notes) in zip(site.labels, results, strict=True) if notes}
    if noted:
        first_note = next(iter(noted.values()))[0]
        warn(
            f"The working models gave warnings in {site.name} = {some(noted)}. "
            f"The first: {first_note}"
        )
    return [fit for fit, _ in results]


def _fit_site(job: tuple[Study, Adjustment, Space, bool], index: int) -> tuple[Fitted, list[str]]:
    study, adjustment, space, small_sample = job
    site = _site_of(study)
    try:
        with collect_notes() as notes:
            part = study.take(np.flatnonzero(site.codes == index))
            if part.cluster is not None and part.cluster.max() == 0:
                raise DataError("all its rows are in one cluster. Leave out cluster=.")
            is_corrected = small_sample and has_shared_clusters(part.cluster)
            fit = fit_models(part, adjustment, space, is_corrected)
            fit = replace(fit, covariates=part.propensity_design.white)
            return fit, notes
    except PycausalError as error:
        raise type(error)(f"In {site.name} = {site.labels[index]}: {error}") from None


@dataclass(frozen=True)
class Sites:
    """The sites' working models, with all that is needed to measure their distances."""

    space: Space
    fits: list[Fitted]
    arms: Arms
    inference: InferenceOptions


def site_tables(sites: Sites) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean over sites for each contrast, and a row per contrast and site number."""
    by_site = run_tasks(_site_distances, sites, len(sites.fits), "Sites")
    arms, testable = sites.arms, sites.space.common_bandwidth
    means, rows = [], []
    for place, arm in enumerate(arms.others):
        distances = [of_site[place] for of_site in by_site]
        mean = _mean_over_sites(distances, sites.inference, testable)
        means.append({"term": arms.term(arm), **mean})
        for site, (fit, distance) in enumerate(zip(sites.fits, distances, strict=True)):
            row = distance.row(Confidence(sites.inference.level, fit.sampling.df), testable)
            size = int(np.isin(fit.treatment, (arm, arms.reference)).sum())
            rows.append({"term": arms.term(arm), "site": site, **row, "nobs": size})
    return pd.DataFrame(means), pd.DataFrame(rows)


def _site_distances(sites: Sites, index: int) -> list[Distance]:
    """One site's distance for each contrast."""
    fit, space, reference = sites.fits[index], sites.space, sites.arms.reference
    densities = arm_densities(space, fit, make_grid(space, [fit]))
    errors = Errors(densities, choose_nodes(densities), sites.inference, stream=index)
    n = sum(each.n for each in sites.fits)
    distances = []
    for arm in sites.arms.others:
        distance = measure_distance(errors, arm, reference, n)
        noise = distance.noise
        if count := draws_to_permute(fit, space, len(noise)):
            permuted = permuted_distances(errors, arm, reference, distance.estimate, count)
            noise = np.r_[permuted, noise[count:]]
        # No distance exceeds 2, so one site's unstable model cannot swamp the mean.
        distances.append(replace(distance, noise=np.minimum(noise, 2)))
    return distances


def _mean_over_sites(
    distances: list[Distance], inference: InferenceOptions, testable: bool
) -> dict[str, float]:
    """Equation 14, with the error that comes from having sampled the sites."""
    estimates, count = np.array([each.estimate for each in distances]), len(distances)
    mean, std_error = estimates.mean(), estimates.std(ddof=1) / np.sqrt(count)
    noise = np.mean([each.noise for each in distances], axis=0)
    confidence, p_value = Confidence(inference.level, df=count - 1), exceedance(noise, mean)
    if inference.interval == "triangle":
        resampled = inference.rng("sites").choice(estimates, (inference.n_boot, count)).mean(axis=1)
        within = np.mean([sum(arm.mean() for arm in each.arm_noise) for each in distances])
        below = above = within + np.quantile(np.abs(resampled - mean), inference.level)
    else:
        # Noise only ever raises a distance on average, so only the lower end allows for it.
        bias = max(0.0, float(np.mean([each.excess.mean() for each in distances])))
        above = confidence.critical * std_error
        below = above + bias
        if p_value > confidence.tail:
            below = mean
    return tidy_row(
        estimate=mean,
        std_error=std_error,
        below=below,
        above=above,
        p_value=p_value if testable else np.nan,
        noise=noise,
    )
