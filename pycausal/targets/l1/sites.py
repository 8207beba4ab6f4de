"""The mean distance over sites (appendix B.2), with an interval that allows for its bias."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pycausal._errors import DataError, PycausalError, collect_notes, some, warn
from pycausal._options import Options
from pycausal._types import Floats
from pycausal.inference.influence import take
from pycausal.inference.parallel import run_tasks
from pycausal.inference.uncertainty import Confidence, exceedance
from pycausal.smoothing.descriptive import effective_size
from pycausal.study.study import Arms, Study
from pycausal.targets.l1.density import arm_densities, choose_nodes
from pycausal.targets.l1.distance import Distance, Errors, measure_distance, tidy_row
from pycausal.targets.l1.grid import make_grid
from pycausal.targets.l1.model import Fitted, fit_models
from pycausal.targets.l1.space import Space

_MOST_PERMUTED_ROWS = 2_000
_SMALL_SITE = 1.5


def complete_sites(study: Study) -> Study:
    """Leave out the sites that lack an arm, and name them."""
    site, count = study.site, len(study.arms)
    assert site is not None
    sizes = np.bincount(site.codes * count + study.treatment, minlength=len(site.labels) * count)
    usable = sizes.reshape(-1, count).min(axis=1) >= 2
    if usable.sum() < 2:
        raise DataError(
            f"{usable.sum()} of the {len(usable):,} values of {site.name!r} have two or more "
            "rows in every arm, and a mean over sites needs at least 2. If whole sites were "
            f"assigned to one arm, use cluster={site.name!r} in place of site=."
        )
    if usable.all():
        return study
    lacking, rows = [site.labels[k] for k in np.flatnonzero(~usable)], usable[site.codes]
    warn(
        f"Left out {site.name} = {some(lacking, 12)} ({np.count_nonzero(~rows):,} rows), where an "
        "arm has fewer than two rows."
    )
    sample, kept = study.sample, study.take(np.flatnonzero(rows))
    reasons = {**sample.missing, "their site's other arm": int(np.count_nonzero(~rows))}
    dropped = sample.dropped.append(sample.index[~rows])
    labels = tuple(site.labels[k] for k in np.flatnonzero(usable))
    return replace(
        kept,
        sample=replace(kept.sample, dropped=dropped, missing=reasons),
        site=replace(site, codes=(np.cumsum(usable) - 1)[site.codes[rows]], labels=labels),
    )


def fit_site(payload: tuple[Study, Options, Space], index: int) -> tuple[Fitted, list[str]]:
    study, options, space = payload
    site = study.site
    assert site is not None
    try:
        with collect_notes() as notes:
            part = study.take(np.flatnonzero(site.codes == index))
            if part.cluster is not None and part.cluster.max() == 0:
                raise DataError("all its rows are in one cluster. Leave out cluster=.")
            return fit_models(part, options, space), notes
    except PycausalError as error:
        raise type(error)(f"In {site.name} = {site.labels[index]}: {error}") from None


def fit_sites(study: Study, options: Options, space: Space) -> list[Fitted]:
    """Fit the working models within each site."""
    assert study.site is not None
    labels = study.site.labels
    sizes = np.bincount(study.site.codes, study.weight) / np.bincount(study.site.codes)
    if sizes.max() > 2 * sizes.min():
        warn(
            "Sampling weights act within each site, and every site counts equally in the mean, "
            f"although their mean weights differ {sizes.max() / sizes.min():.0f}-fold. For another "
            "mean, weight the rows of sites() yourself."
        )
    results = run_tasks(fit_site, (study, options, space), len(labels), "Sites")
    noted = [(label, notes) for label, (_, notes) in zip(labels, results, strict=True) if notes]
    if noted:
        warn(
            f"The working models gave warnings in {study.site.name} = "
            f"{some(label for label, _ in noted)}. The first: {noted[0][1][0]}"
        )
    return [fit for fit, _ in results]


@dataclass(frozen=True)
class SiteJob:
    space: Space
    fits: list[Fitted]
    arms: Arms
    options: Options


def _site_distances(job: SiteJob, index: int) -> list[Distance]:
    fit, space, reference = job.fits[index], job.space, job.arms.reference
    densities = arm_densities(space, fit, make_grid(space, [fit]) if space.dim else None)
    errors = Errors(densities, choose_nodes(densities), job.options, stream=index)
    rows = sum(each.n for each in job.fits)
    distances = [measure_distance(errors, arm, reference, rows) for arm in job.arms.others]
    exchangeable = (
        job.options.adjustment == "rct" and fit.cluster is None and space.common_bandwidth
    )
    permuted = exchangeable and fit.n <= _MOST_PERMUTED_ROWS and not np.ptp(fit.share)
    for place, (arm, found) in enumerate(zip(job.arms.others, distances, strict=True)):
        if permuted:
            noise = _permuted(errors, arm, reference, found.estimate)
        else:
            # A small site's draws are too small by about 1 / n. Unlike noise, that does not
            # average out over sites.
            size = min(effective_size(fit.arms[k].own) for k in (arm, reference))
            size = size if fit.cluster is None else min(size, fit.cluster.max() + 1)
            noise = found.noise * (1 + _SMALL_SITE / size)
        distances[place] = replace(found, noise=noise)
    return distances


def _permuted(errors: Errors, arm: int, versus: int, estimate: float) -> Floats:
    """The distance with two arms' labels shuffled."""
    density, volume = errors.densities[arm], errors.nodes.volume
    fit = density.fit
    rows = np.flatnonzero(np.isin(fit.treatment, (arm, versus)))
    rows = rows[np.lexsort((fit.share[rows], *fit.values[rows].T, fit.category[rows]))]
    kernels, share = take(density.kernels(np.ones(fit.n), errors.nodes), rows), fit.share[rows]
    observed = fit.treatment[rows] == arm
    smaller = np.arange(len(rows)) < min(observed.sum(), (~observed).sum())
    rng = errors.options.rng("permutations", errors.stream)
    shuffled = rng.permuted(np.tile(smaller, (errors.options.n_boot, 1)), axis=1)
    inside = np.vstack([observed, shuffled]) * share
    outside = share - inside
    signed = inside / inside.sum(axis=1, keepdims=True) - outside / outside.sum(
        axis=1, keepdims=True
    )
    values = np.abs(signed @ kernels) @ volume
    # The nodes are coarser than the lattice, so the draws are put on the estimate's footing.
    return np.asarray(values[1:] + estimate - values[0])


def site_tables(job: SiteJob) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean over sites for each contrast, and a row per contrast and site."""
    by_site = run_tasks(_site_distances, job, len(job.fits), "Sites")
    testable, level, means, rows = job.space.common_bandwidth, job.options.level, [], []
    for arm, distances in zip(job.arms.others, zip(*by_site, strict=True), strict=True):
        term = {"term": job.arms.term(arm)}
        means.append(term | _mean_over_sites(list(distances), job.options, testable))
        for site, (fit, distance) in enumerate(zip(job.fits, distances, strict=True)):
            size = int(np.isin(fit.treatment, (arm, job.arms.reference)).sum())
            row = distance.row(Confidence.of(level, fit.cluster), testable)
            rows.append({**term, "site": site, **row, "nobs": size})
    return pd.DataFrame(means), pd.DataFrame(rows)


def _mean_over_sites(
    distances: list[Distance], options: Options, testable: bool
) -> dict[str, float]:
    estimates, count = np.array([each.estimate for each in distances]), len(distances)
    mean, std_error = estimates.mean(), estimates.std(ddof=1) / np.sqrt(count)
    noise = np.mean([each.noise for each in distances], axis=0)
    confidence, p_value = Confidence(options.level, count - 1), exceedance(noise, mean)
    if options.interval == "triangle":
        resampled = options.rng("sites").choice(estimates, (options.n_boot, count)).mean(axis=1)
        within = np.mean([sum(arm.mean() for arm in each.arm_noise) for each in distances])
        below = above = within + np.quantile(np.abs(resampled - mean), options.level)
    else:
        # Noise only ever raises a distance on average, so only the lower end allows for it.
        above = confidence.critical * std_error
        below = above + max(0.0, float(np.mean([each.excess.mean() for each in distances])))
        below = mean if p_value > confidence.tail else below
    return tidy_row(mean, std_error, below, above, p_value if testable else np.nan, noise.mean())
