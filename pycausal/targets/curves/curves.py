"""Fitted curves, which can be evaluated anywhere with pointwise intervals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._types import Floats, Ints, Mask
from pycausal.inference import biased, skew
from pycausal.inference.covariance import covariance, covariance_and_df, variances
from pycausal.inference.design import SamplingDesign
from pycausal.inference.few_clusters import cluster_totals
from pycausal.inference.influence import Explicit, Influence, Mapped
from pycausal.inference.uncertainty import (
    Confidence,
    draws_covariance,
    exponentiated,
    gaussian_draws,
    std_errors,
)
from pycausal.smoothing.search import spaced
from pycausal.smoothing.windows import Places
from pycausal.study.dose_values import DoseValues
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Curve, Evaluation
from pycausal.targets.curves.domain import ESTIMATES, Domain
from pycausal.targets.curves.many_rows import Factored, stacked
from pycausal.targets.curves.skew import CurveSkew

_POINTS_AT_ONCE = 128
# With more different points than this on a line, the curve is interpolated.
_MOST_EXACT_POINTS = 1024
_RUG_MARKS = 400


class CurveErrors(NamedTuple):
    """`df` is for each pointwise interval. `band_df` also allows for rows that stand out."""

    covariance: Floats
    df: Floats
    band_df: Floats
    refit_draws: Floats | None  # centred
    lean: Floats | None = None

    def take(self, kept: Mask) -> "CurveErrors":
        draws = None if self.refit_draws is None else self.refit_draws[:, kept]
        spread = self.covariance[np.ix_(kept, kept)]
        lean = None if self.lean is None else self.lean[kept]
        return CurveErrors(spread, self.df[kept], self.band_df[kept], draws, lean)

    def draws(self, normals: Floats) -> Floats:
        if self.refit_draws is None:
            return gaussian_draws(self.covariance, normals)
        return self.refit_draws


@dataclass(frozen=True)
class Typical:
    """A few typical points, and each curve's pointwise rows there."""

    points: Places
    by_term: Sequence[pd.DataFrame]


@dataclass(frozen=True)
class Effects(ABC):
    """Estimates over a domain, for each term. If `probability`, they are kept between 0 and 1.

    A ratio is worked with as its logarithm, until it is `reported`. `group_df` has the degrees of
    freedom that the sampling design leaves each of the domain's groups, as it would a subset.
    """

    domain: Domain
    terms: Sequence[str]
    confidence: Confidence
    probability: bool
    scale: str = field(default="difference", kw_only=True)
    group_df: Floats | None = field(default=None, kw_only=True)

    def design_df(self, points: Places) -> Floats:
        """The most degrees of freedom that an interval at each point can have."""
        if self.group_df is None:
            return np.full(len(points), self.confidence.df)
        return self.group_df[np.asarray(points.group)]

    @property
    def is_centred(self) -> bool:
        """Is each interval centred on its estimate?"""
        return True

    @abstractmethod
    def pointwise(self, term: int, points: Places) -> pd.DataFrame:
        """The columns `ESTIMATES` at a few points."""

    @abstractmethod
    def contrast(self, term: int, pair: Places) -> dict[str, Floats] | None:
        """The first point less the second, in the tidy columns, if both have an estimate."""

    @abstractmethod
    def joint_covariance(self, points: Places) -> Floats:
        """Of every term at every point that has an estimate. Only its correlations count."""

    def rug(self) -> Floats:
        x = np.sort(self.domain.target_rows.x[:, 0])
        return x[spaced(len(x), _RUG_MARKS)]

    def on_scale(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        if self.scale == "difference":
            return columns
        return exponentiated(columns)

    def reported(self, table: pd.DataFrame) -> pd.DataFrame:
        """A ratio from its logarithm, or a probability kept between 0 and 1."""
        if self.scale != "difference":
            return pd.DataFrame(exponentiated(dict(table.items())))
        if not self.probability:
            return table
        names = ("estimate", "conf_low", "conf_high", "band_low", "band_high")
        return table.assign(**{name: table[name].clip(0, 1) for name in names if name in table})

    def predict(self, term: int, points: Places, known: Mask) -> Floats:
        """The columns `ESTIMATES` at any number of points, and NaN where there is no answer."""
        values = np.full((len(points), len(ESTIMATES)), np.nan)
        usable = known & self.domain.holds(points)
        if usable.any():
            values[usable] = self._at_distinct_points(term, points.take(usable))
        return values

    def _at_distinct_points(self, term: int, points: Places) -> Floats:
        keys = points.x
        if points.group is not None:
            keys = np.column_stack([points.x, points.group])
        _, first, repeat = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        if len(first) <= _MOST_EXACT_POINTS or keys.shape[1] > 1 or self.domain.levels:
            table = self.pointwise(term, points.take(first))
            return table[list(ESTIMATES)].to_numpy()[repeat.ravel()]
        x = points.x[:, 0]
        nodes = DoseValues(self.domain.masses).nodes(x, _MOST_EXACT_POINTS // 2)
        table = self.pointwise(term, Places(nodes[:, None]))
        return np.array([np.interp(x, nodes, table[name]) for name in ESTIMATES]).T


def arms_for_leverage(study: Study, small_sample: bool) -> Ints | None:
    """Each row's arm, if clusters are to be corrected for their leverage. A dose has one arm."""
    if not small_sample or study.cluster is None:
        return None
    if study.arms:
        return study.treatment
    return np.zeros(study.n, dtype=np.intp)


@dataclass(frozen=True)
class Curves(Effects):
    """One curve for each term. With `arm`, from `arms_for_leverage`, few clusters are allowed for.

    `refits` is draws by terms by `refitted` points. The first `shown` of those are for the
    tidy table and its slopes. The others span the whole range, for interpolating the draws.

    `unseen` has a dose in each row, with a variance there that its own rows cannot show.
    """

    curves: Sequence[Curve]
    sampling: SamplingDesign
    arm: Ints | None = None
    refitted: Places | None = None
    refits: Floats | None = None
    shown: int = 0
    unseen: Floats | None = None
    skew: CurveSkew | None = None

    @property
    def bias_corrected(self) -> bool:
        return self.curves[0].bias_corrected

    def errors(
        self, term: int, points: Places, found: Evaluation, signs: Floats | None = None
    ) -> CurveErrors:
        """At the points or, with `signs`, of the combinations of them in its columns."""
        errors = self._errors_of_one_split(term, points, found, signs)
        if self.skew is not None:
            errors = errors._replace(lean=self.skew.lean(term, points, signs))
        most = self.design_df(points)
        if signs is not None:
            most = np.where(signs != 0, most[:, None], np.inf).min(axis=0)
        errors = errors._replace(
            df=np.minimum(errors.df, most), band_df=np.minimum(errors.band_df, most)
        )
        if self.unseen is not None:
            roots = (points.x == self.unseen[:, 0]).T * np.sqrt(self.unseen[:, 1:])
            if signs is not None:
                roots = roots @ signs
            errors = errors._replace(covariance=errors.covariance + roots.T @ roots)
        others = found.other_errors
        if others is None or self.refits is not None:  # the refits vary in those ways too
            return errors
        if signs is not None:
            others = others @ signs
        return errors._replace(covariance=errors.covariance + others.T @ others / len(others))

    def _errors_of_one_split(
        self, term: int, points: Places, found: Evaluation, signs: Floats | None
    ) -> CurveErrors:
        draws = None
        if self.refits is not None:
            draws = self._refit_draws(term, points)
            if signs is not None:
                draws = draws[np.isfinite(draws).all(axis=1)] @ signs
            draws = draws - draws.mean(axis=0)
            if self.arm is None:
                unlimited = np.full(draws.shape[1], np.inf)
                return CurveErrors(draws_covariance(draws), unlimited, unlimited, draws)
        influence = found.influence()
        if signs is not None:
            influence = [Mapped(influence, signs)]
        if self.arm is not None:
            return self._with_few_clusters(influence, self.arm, draws)
        spread, band_df = _covariance_and_df(influence, self.sampling)
        return CurveErrors(spread, np.full(len(spread), np.inf), band_df, refit_draws=None)

    def _with_few_clusters(
        self, influence: Influence, arm: Ints, draws: Floats | None
    ) -> CurveErrors:
        totals = cluster_totals(stacked(influence, self.sampling), self.sampling, arm)
        spread = covariance([[Explicit(totals.inflated)]], self.sampling.of_totals())
        if draws is not None:
            # Resampled clusters vary as the plain totals do, so the draws get the same inflation.
            plain = np.square(totals.plain).sum(axis=0)
            inflated = np.square(totals.inflated).sum(axis=0)
            if self.sampling.strata is None:
                inflated *= self.sampling.allowance_for_mean
            draws = draws * np.sqrt(
                np.divide(inflated, plain, np.ones(len(plain)), where=plain > 0)
            )
            spread = draws_covariance(draws)
        return CurveErrors(spread, totals.df, totals.band_df, draws)

    def columns(
        self,
        estimate: Floats,
        centre: Floats,
        std_error: Floats,
        df: Floats | float,
        lean: Floats | None = None,
    ) -> dict[str, Floats]:
        """The tidy columns. The estimate's gap from the centre is its bias."""
        std_error, bias = np.where(np.isnan(centre), np.nan, std_error), estimate - centre
        columns = biased.columns(self.confidence, estimate, bias, std_error, df)
        if lean is not None and lean.any():
            below, above = skew.allowance(lean, self.confidence.normal)
            columns["conf_low"] -= below
            columns["conf_high"] += above
            df = np.minimum(df, self.confidence.df)
            of_size = partial(biased.p_values, bias=bias, std_error=std_error, df=df)
            inverted = skew.p_values(estimate, lean, of_size)
            columns["p_value"] = np.where(lean * estimate < 0, inverted, columns["p_value"])
        columns["p_value"] = np.where(np.isnan(std_error), np.nan, columns["p_value"])
        return columns

    def banded(
        self, estimate: Floats, centre: Floats, errors: CurveErrors, draws: Floats
    ) -> pd.DataFrame:
        """The tidy columns, and the band that holds all these estimates at once."""
        std_error = std_errors(errors.covariance)
        critical = self.confidence.band_critical(draws, std_error, errors.band_df)
        df = np.minimum(errors.band_df, self.confidence.df)
        columns = self.columns(estimate, centre, std_error, errors.df, errors.lean)
        below = above = biased.margin(critical, estimate - centre, std_error, df)
        if errors.lean is not None:
            normal = self.confidence.narrow(critical, errors.band_df)
            below, above = below + np.array(skew.allowance(errors.lean, normal))
        band = {
            "band_low": np.minimum(estimate - below, columns["conf_low"]),
            "band_high": np.maximum(estimate + above, columns["conf_high"]),
        }
        return pd.DataFrame(columns | band)

    def pointwise(self, term: int, points: Places) -> pd.DataFrame:
        parts = []
        for start in range(0, len(points), _POINTS_AT_ONCE):
            batch = points.take(slice(start, start + _POINTS_AT_ONCE))
            found = self.curves[term].at(batch)
            df = self.design_df(batch)
            if any(each is not None for each in (self.arm, self.unseen, found.other_errors)):
                errors = self.errors(term, batch, found)
                variance, df = np.maximum(np.diag(errors.covariance), 0), errors.df
            elif self.refits is None:
                variance = _variances(found.influence(), self.sampling)
            else:
                variance = self._refit_draws(term, batch).var(axis=0, ddof=1)
            lean = None if self.skew is None else self.skew.lean(term, batch)
            columns = self.columns(found.estimate, found.centre, np.sqrt(variance), df, lean)
            parts.append(pd.DataFrame(columns))
        return self.reported(pd.concat(parts, ignore_index=True))

    def contrast(self, term: int, pair: Places) -> dict[str, Floats] | None:
        if not self.domain.holds(pair).all():
            return None
        found = self.curves[term].at(pair)
        if np.isnan(found.centre).any():
            return None
        signs = np.array([[1.0], [-1.0]])
        errors = self.errors(term, pair, found, signs)
        std_error = std_errors(errors.covariance)
        estimate, centre = found.estimate @ signs, found.centre @ signs
        columns = self.columns(estimate, centre, std_error, errors.df, errors.lean)
        if self.probability:
            columns |= {end: np.clip(columns[end], -1, 1) for end in ("conf_low", "conf_high")}
        return self.on_scale(columns)

    def joint_covariance(self, points: Places) -> Floats:
        found = [curve.at(points) for curve in self.curves]
        usable = np.isfinite(np.concatenate([each.centre for each in found]))
        if self.refits is None:
            spread = covariance([each.influence() for each in found], self.sampling)
        else:
            draws = [self._refit_draws(term, points) for term in range(len(found))]
            spread = draws_covariance(np.hstack(draws))
        return np.nan_to_num(spread[np.ix_(usable, usable)])

    def _refit_draws(self, term: int, points: Places) -> Floats:
        """Draws by points."""
        by_point = [self._draws_at(term, points.take(slice(k, k + 1))) for k in range(len(points))]
        return np.array(by_point).T

    def _draws_at(self, term: int, point: Places) -> Floats:
        from scipy.interpolate import RegularGridInterpolator

        assert self.refits is not None and self.refitted is not None
        known, values = self.refitted, self.refits[:, term].T
        in_group = np.ones(len(known), dtype=bool)
        if point.group is not None:
            in_group = known.group == point.group[0]
        same = np.flatnonzero(in_group & (known.x == point.x[0]).all(axis=1))
        if len(same):
            return values[same[0]]
        on_whole_grid = in_group & (np.arange(len(known)) >= self.shown)
        axes = [np.unique(x) for x in known.x[on_whole_grid].T]
        shape = [len(axis) for axis in axes]
        if not np.prod(shape) == on_whole_grid.sum() > 1:  # a column is constant in this group
            return np.full(values.shape[1], np.nan)
        on_grid = values[on_whole_grid].reshape([*shape, -1])
        return RegularGridInterpolator(axes, on_grid, bounds_error=False)(point.x[0])[0]


def _covariance_and_df(influence: Influence, design: SamplingDesign) -> tuple[Floats, Floats]:
    factored = Factored.of(influence, design)
    if factored is None:
        return covariance_and_df(stacked(influence, design), design)
    spread = factored.covariance()
    return spread, factored.df(std_errors(spread))


def _variances(influence: Influence, design: SamplingDesign) -> Floats:
    factored = Factored.of(influence, design)
    if factored is None:
        return variances(stacked(influence, design), design)
    return np.maximum(np.diag(factored.covariance()), 0)
