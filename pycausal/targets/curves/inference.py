"""Intervals, uniform bands and the flatness test for any curve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pycausal._errors import DataError, warn
from pycausal._options import Options
from pycausal._types import Floats, Ints
from pycausal.inference.influence import covariance_and_df, variances
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    exceedance,
    gaussian_draws,
    largest_deviation,
    standard_normals,
    std_errors,
)
from pycausal.smoothing.local_polynomial import Places
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Curve, Evaluation
from pycausal.targets.curves.domain import Domain

_FEWEST_IN_DEFAULT_GRID = 5
_POINTS_AT_ONCE = 128


@dataclass(frozen=True)
class Curves:
    """One curve per term, which can be evaluated anywhere, with errors.

    `refits` is draws by terms by `refitted` points: the grid, then a grid over the whole range
    between whose points the draws are interpolated.
    """

    domain: Domain
    terms: Sequence[str]
    curves: Sequence[Curve]
    cluster: Ints | None
    confidence: Confidence
    probability: bool
    refitted: Places | None = None
    refits: Floats | None = None
    shown: int = 0

    def errors(self, term: int, points: Places, found: Evaluation) -> tuple[Floats, Floats, Any]:
        """The covariance at the points, its degrees of freedom, and any refit draws behind it."""
        if self.refits is None:
            return *covariance_and_df(found.influence(), len(self.domain.rows), self.cluster), None
        draws = self._draws(term, points)
        return draws_covariance(draws), np.full(len(points), np.inf), draws - draws.mean(axis=0)

    def described(self, options: Options, corrected: bool) -> tuple[str, int]:
        """The kind of inference, and its number of draws."""
        how = "bias-corrected " * corrected + ("multiplier" if self.refits is None else "refit")
        return f"{how} bootstrap", options.n_boot if self.refits is None else len(self.refits)

    def columns(self, found: Evaluation, std_error: Floats) -> dict[str, Floats]:
        std_error = np.where(np.isnan(found.centre), np.nan, std_error)
        columns = self.confidence.columns(found.centre, std_error) | {"estimate": found.estimate}
        columns["p_value"] = np.where(np.isnan(std_error), np.nan, columns["p_value"])
        return columns

    def bounded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Keep a probability's estimates and limits between 0 and 1."""
        names = [
            n for n in ("estimate", "conf_low", "conf_high", "band_low", "band_high") if n in table
        ]
        return table.assign(**{name: table[name].clip(0, 1) for name in names if self.probability})

    def pointwise(self, term: int, points: Places) -> pd.DataFrame:
        parts = []
        for start in range(0, len(points), _POINTS_AT_ONCE):
            some = points.take(slice(start, start + _POINTS_AT_ONCE))
            found = self.curves[term].at(some)
            if self.refits is None:
                spread = variances(found.influence(), len(self.domain.rows), self.cluster)
            else:
                spread = self._draws(term, some).var(axis=0, ddof=1)
            parts.append(pd.DataFrame(self.columns(found, np.sqrt(spread))))
        return self.bounded(pd.concat(parts, ignore_index=True))

    def _draws(self, term: int, points: Places) -> Floats:
        from scipy.interpolate import RegularGridInterpolator

        assert self.refits is not None and self.refitted is not None
        known, values = self.refitted, self.refits[:, term].T
        draws = np.full((len(points), values.shape[1]), np.nan)
        for place in range(len(points)):
            alike = np.ones(len(known), dtype=bool)
            if points.group is not None:
                alike = known.group == points.group[place]
            same = np.flatnonzero(alike & (known.x == points.x[place]).all(axis=1))
            if len(same):
                draws[place] = values[same[0]]
                continue
            alike[: self.shown] = False
            axes = [np.unique(x) for x in known.x[alike].T]
            if np.prod([len(axis) for axis in axes]) == alike.sum() > 1:
                shaped = values[alike].reshape(*map(len, axes), -1)
                draws[place] = RegularGridInterpolator(axes, shaped, bounds_error=False)(
                    points.x[place]
                )[0]
        return draws.T


def _refitted(
    rebuild: Callable[[Study, Options], Sequence[Curve]],
    points: Places,
    needed: Floats,
    study: Study,
    options: Options,
) -> Floats:
    """Each curve's centres, then flags for the optional points that a draw could not reach."""
    centres = np.array([curve.at(points).centre for curve in rebuild(study, options)])
    unreached = np.isnan(centres) & ~needed
    return np.array([np.where(unreached, 0, centres), unreached])


def analyse(
    curves: Curves,
    study: Study,
    options: Options,
    rebuild: Callable[[Study, Options], Sequence[Curve]] | None,
) -> tuple[Curves, pd.DataFrame, pd.DataFrame, Floats | None]:
    """The curves with any refits, their tidy table, flatness tests, and effective sizes."""
    domain = curves.domain
    points = domain.grid(options.grid)
    found = [curve.at(points) for curve in curves.curves]
    usable = domain.holds(points) & np.isfinite([each.centre for each in found]).all(axis=0)
    sizes = (
        None
        if found[0].effective_size is None
        else np.min([np.asarray(f.effective_size) for f in found], axis=0)
    )
    if points.x.shape[1] > 1 and options.grid is None and sizes is not None:
        # The corners of a product grid can lie where correlated columns have no rows.
        usable &= sizes >= _FEWEST_IN_DEFAULT_GRID
        if usable.any() and not usable.all():
            points, sizes = points.take(usable), sizes[usable]
            found, usable = [curve.at(points) for curve in curves.curves], usable[usable]
    _check_usable(usable, domain)
    if rebuild is not None:
        whole = domain.regular(
            max(2, 200 // len(domain.groups)) if len(domain.numbers) == 1 else None, True
        )
        every = points.join(whole)
        needed = np.r_[usable, np.zeros(len(whole), dtype=bool)]
        draws = refit_draws(partial(_refitted, rebuild, every, needed), study, options)
        refits = np.where(draws[:, 1] > 0, np.nan, draws[:, 0])
        curves = replace(curves, refitted=every, refits=refits, shown=len(points))

    tables, tests, confidence = [], [], curves.confidence
    normals = standard_normals(options, int(usable.sum()))
    for term, (name, each) in enumerate(zip(curves.terms, found, strict=True)):
        spread, df, draws_here = curves.errors(term, points, each)
        spread, centre = spread[np.ix_(usable, usable)], each.centre[usable]
        errors = gaussian_draws(spread, normals) if draws_here is None else draws_here[:, usable]
        std_error = np.full(len(points), np.nan)
        std_error[usable] = std_errors(spread)
        half = confidence.band_critical(errors, std_error[usable], df) * std_error
        columns = curves.columns(each, std_error)
        columns |= {"band_low": each.centre - half, "band_high": each.centre + half}
        table = pd.DataFrame(columns)
        table.loc[~usable] = np.nan
        tables.append(pd.concat([domain.frame(points), table], axis=1))
        tables[-1].insert(0, "term", name)
        tests.append((name, *_flatness(centre, spread, errors, confidence, df[usable])))
    flat = pd.DataFrame(tests, columns=["term", "statistic", "p_value"])
    return curves, curves.bounded(pd.concat(tables, ignore_index=True)), flat, sizes


def _check_usable(usable: Floats, domain: Domain) -> None:
    cause = (
        "they lie outside the data, or their windows hold too few rows of an arm, or a "
        "higher-order kernel's weights cancel there"
        if domain.numbers
        else "an arm has too few rows in them"
    )
    remedy = "Use a larger bandwidth or another grid." if domain.numbers else "Merge small groups."
    what = "grid points" if domain.numbers else "groups"
    if not usable.any():
        raise DataError(f"There is no estimate at any of the {what}: {cause}. {remedy}")
    if not usable.all():
        warn(f"{np.count_nonzero(~usable)} of {len(usable)} {what} are NaN: {cause}. {remedy}")


def _flatness(
    centre: Floats, spread: Floats, errors: Floats, confidence: Confidence, df: Floats
) -> tuple[float, float]:
    """The largest studentised gap between the curve and its precision-weighted mean."""
    variance = np.diag(spread)
    precision = 1 / np.maximum(variance, 1e-6 * variance.max() + 1e-300)
    mean = precision / precision.sum()
    rounding = 1e-7 * np.sqrt(variance.max()) + 1e-12 * np.abs(centre).max()
    gap_variance = variance - 2 * spread @ mean + mean @ spread @ mean
    std_error = np.sqrt(np.maximum(gap_variance, 0))
    std_error[std_error <= rounding] = 0
    if not std_error.any():
        return 0.0, 1.0
    gaps = np.abs(centre - mean @ centre) / np.where(std_error > 0, std_error, np.inf)
    draws = largest_deviation(errors - (errors @ mean)[:, None], std_error)
    return float(gaps.max()), exceedance(draws, float(confidence.narrow(gaps, df).max()))
