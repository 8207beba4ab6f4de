"""Intervals, uniform bands and the flatness test for any curves, on their grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pycausal._checks import is_count
from pycausal._errors import DataError, warn
from pycausal._options import InferenceOptions
from pycausal._types import Floats, Mask, Unchecked
from pycausal.inference.resampling import refit_draws
from pycausal.inference.uncertainty import (
    Confidence,
    Test,
    exceedance,
    largest_deviation,
    standard_normals,
    std_errors,
)
from pycausal.smoothing import cells
from pycausal.smoothing.windows import Places
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Curve, Evaluation
from pycausal.targets.curves.curves import CurveErrors, Curves, Effects, Typical
from pycausal.targets.curves.slopes import Steps
from pycausal.targets.facts import ErrorSource, InferenceUsed, IntervalForm

_FEWEST_IN_DEFAULT_GRID = 5  # effective rows
_POINTS_TO_INTERPOLATE_REFITS = 200

_MOST_POINTS_SHOWN = 25


@dataclass(frozen=True)
class Banded:
    """The curves with any refits, their tidy rows and tests, and the rows in each window.

    `typical` has the points for the report, if the user named them or the rows are many.
    """

    curves: Effects
    tidy: pd.DataFrame
    flatness: pd.DataFrame
    effective_size: Floats | None
    used: InferenceUsed
    by_term: Sequence["BandedCurve"] = ()
    typical: Typical | None = None


@dataclass(frozen=True)
class BandedCurve:
    """One curve on the grid: its columns of the tidy table, and its test of flatness.

    `beside` has its pointwise rows at any other points that were evaluated with the grid.
    `support()` is for the grid's points and then those.
    """

    estimate: Floats
    centre: Floats
    errors: CurveErrors
    table: pd.DataFrame
    test: Test
    support: Callable[[], Floats] | None
    beside: pd.DataFrame | None


@dataclass(frozen=True)
class _OnGrid:
    """Each curve at the grid's `points`, and whether every curve has an estimate at each.

    The curves are `found` at all the `evaluated` points, which start with the grid's.
    """

    points: Places
    evaluated: Places
    found: list[Evaluation]
    usable: Mask
    effective_size: Floats | None

    @classmethod
    def of(cls, curves: Curves, points: Places, beside: Places | None = None) -> "_OnGrid":
        evaluated = points if beside is None else points.join(beside)
        found, own = [curve.at(evaluated) for curve in curves.curves], slice(len(points))
        has_estimates = np.isfinite([each.centre[own] for each in found]).all(axis=0)
        effective_size = None
        if found[0].effective_size is not None:
            sizes = [np.asarray(each.effective_size)[own] for each in found]
            effective_size = np.min(sizes, axis=0)
        usable = curves.domain.holds(points) & has_estimates
        return cls(points, evaluated, found, usable, effective_size)


def _named_points(curves: Curves, grid: Unchecked) -> Places | None:
    """The points that `grid=` lists, if they are few enough for the report to show them all."""
    if grid is None or is_count(grid) or not curves.domain.numbers:
        return None
    points = curves.domain.grid(grid)
    return points if len(points) <= _MOST_POINTS_SHOWN else None


def band_curves(
    curves: Curves,
    study: Study,
    grid: Unchecked,
    inference: InferenceOptions,
    refit: Callable[[Study], Sequence[Curve]] | None,
) -> Banded:
    """`refit` fits the curves again on resampled rows, if the errors are to come from that."""
    typical = _named_points(curves, grid)
    is_shared = study.n >= cells.FEWEST_ROWS and refit is None  # with the grid's passes over rows
    if typical is None and is_shared:
        typical = curves.domain.typical()
    on_grid = _evaluate(curves, grid, typical if is_shared else None)
    source, draws = ErrorSource.MULTIPLIER, inference.n_boot
    if refit is not None:
        curves = _with_refits(curves, on_grid, study, inference, refit)
        source, draws = ErrorSource.REFITS, len(np.asarray(curves.refits))

    by_term = _band_each(curves, on_grid, inference)
    tables, tests, df = [], [], []
    for name, curve in zip(curves.terms, by_term, strict=True):
        tables.append(pd.concat([curves.domain.frame(on_grid.points), curve.table], axis=1))
        tables[-1].insert(0, "term", name)
        tests.append({"term": name, **curve.test._asdict()})
        if curves.arm is not None:
            df += curve.errors.df[on_grid.usable].tolist()
    shown = None
    if typical is not None and is_shared:
        shown = Typical(typical, [each.beside for each in by_term])
    elif typical is not None:
        shown = Typical(typical, [curves.pointwise(term, typical) for term in range(len(by_term))])
    form = IntervalForm.BIAS_CORRECTED if curves.bias_corrected else IntervalForm.PLAIN
    leans = [each.errors.lean[on_grid.usable] for each in by_term if each.errors.lean is not None]
    used = InferenceUsed.of(
        study, inference, source, draws, form, df, curves.group_df, skewed=bool(np.any(leans))
    )
    return Banded(
        curves=curves,
        tidy=pd.concat(tables, ignore_index=True),
        flatness=pd.DataFrame(tests),
        effective_size=on_grid.effective_size,
        used=used,
        by_term=by_term,
        typical=shown,
    )


def columns_on_grid(curves: Curves, points: Places, inference: InferenceOptions) -> pd.DataFrame:
    """The numbers of the tidy rows, for curves that have any refits already."""
    on_grid = _OnGrid.of(curves, points)
    _check_usable(on_grid.usable, curves, warns=False)
    tables = [curve.table for curve in _band_each(curves, on_grid, inference)]
    return pd.concat(tables, ignore_index=True)


def _evaluate(curves: Curves, grid: Unchecked, beside: Places | None) -> _OnGrid:
    on_grid = _OnGrid.of(curves, curves.domain.grid(grid), beside)
    if grid is None and len(curves.domain.numbers) > 1 and on_grid.effective_size is not None:
        # The corners of a product grid can lie where correlated columns have no rows.
        filled = on_grid.usable & (on_grid.effective_size >= _FEWEST_IN_DEFAULT_GRID)
        if not filled.any():
            on_grid = replace(on_grid, usable=filled)
        elif not filled.all():
            on_grid = _OnGrid.of(curves, on_grid.points.take(filled), beside)
    _check_usable(on_grid.usable, curves)
    return on_grid


def _check_usable(usable: Mask, curves: Curves, warns: bool = True) -> None:
    if curves.scale != "difference":
        what = "grid points"
        advice = (
            "they lie outside the data, or an arm has under 5 events near them, or a mean that is "
            'not positive. Use a larger bandwidth, another grid, or scale="difference".'
        )
    elif curves.domain.numbers:
        what = "grid points"
        advice = (
            "they lie outside the data, or join values that no rows have together, or "
            "their windows hold too few rows of an arm, or one row has nearly all their weight, or "
            "a higher-order kernel's weights cancel there. Use another grid or, if the windows "
            "hold few rows, a larger bandwidth."
        )
    else:
        what, advice = "groups", "an arm has too few rows in them. Merge small groups."
    if not usable.any():
        raise DataError(f"There is no estimate at any of the {what}: {advice}")
    if warns and not usable.all():
        warn(f"{np.count_nonzero(~usable)} of {len(usable)} {what} are NaN: {advice}")


def _with_refits(
    curves: Curves,
    on_grid: _OnGrid,
    study: Study,
    inference: InferenceOptions,
    refit: Callable[[Study], Sequence[Curve]],
) -> Curves:
    domain, count = curves.domain, None
    if len(domain.numbers) == 1:
        count = max(2, _POINTS_TO_INTERPOLATE_REFITS // len(domain.groups))
    whole_range, exact = domain.regular(count, whole=True), on_grid.points
    apart = study.dose_values.apart
    if len(domain.numbers) == 1:
        exact = exact.join(Steps.about(domain, exact.take(on_grid.usable)).ends)
    if len(apart):  # they get draws of their own, and none is interpolated from them
        exact, x = exact.join(Places(apart[:, None])), whole_range.x
        whole_range = Places(np.where(np.isin(x, apart), np.nextafter(x, x.mean() + 1e-9), x))
    points = exact.join(whole_range)
    needed = np.r_[on_grid.usable, np.zeros(len(points) - len(on_grid.points), dtype=bool)]
    draws = refit_draws(partial(_refitted, refit, points, needed), study, inference)
    centres, unreached = draws[:, 0], draws[:, 1] > 0
    refits = np.where(unreached, np.nan, centres)
    return replace(curves, refitted=points, refits=refits, shown=len(exact))


def _refitted(
    refit: Callable[[Study], Sequence[Curve]], points: Places, needed: Mask, study: Study
) -> Floats:
    """Each curve's centres, then flags for the optional points that the draw could not reach.

    A NaN fails a draw, so only those at `needed` points are left in.
    """
    centres = np.array([curve.at(points).centre for curve in refit(study)])
    unreached = np.isnan(centres) & ~needed
    return np.array([np.where(unreached, 0, centres), unreached])


def _band_each(curves: Curves, on_grid: _OnGrid, inference: InferenceOptions) -> list[BandedCurve]:
    """All the curves' bands come from the same normal draws."""
    normals = standard_normals(inference, int(on_grid.usable.sum()))
    is_own = np.arange(len(on_grid.evaluated)) < len(on_grid.points)
    by_term = []
    for term, found in enumerate(on_grid.found):
        errors, beside = curves.errors(term, on_grid.evaluated, found), None
        if not is_own.all():
            std_error = std_errors(errors.covariance)
            columns = curves.columns(
                found.estimate, found.centre, std_error, errors.df, errors.lean
            )
            beside = curves.reported(pd.DataFrame(columns)[~is_own].reset_index(drop=True))
        estimate, centre, errors = found.estimate[is_own], found.centre[is_own], errors.take(is_own)
        table, test = _band_one(curves, estimate, centre, on_grid.usable, errors, normals)
        by_term.append(
            BandedCurve(
                estimate=estimate,
                centre=centre,
                errors=errors,
                table=table,
                test=test,
                support=found.support,
                beside=beside,
            )
        )
    return by_term


def _band_one(
    curves: Curves,
    estimate: Floats,
    centre: Floats,
    usable: Mask,
    errors: CurveErrors,
    normals: Floats,
) -> tuple[pd.DataFrame, Test]:
    """One curve's columns of the tidy table, and its test of flatness."""
    errors, estimate, centre = errors.take(usable), estimate[usable], centre[usable]
    draws = errors.draws(normals)
    table = curves.reported(curves.banded(estimate, centre, errors, draws))
    table = table.set_axis(np.flatnonzero(usable)).reindex(range(len(usable)))
    if curves.scale != "difference":
        # Under a constant ratio the two arms' biases cancel, and a few events unsettle the centre.
        centre = estimate
    return table, flatness(centre, errors.covariance, draws, curves.confidence, errors.band_df)


def precision_weights(spread: Floats) -> Floats:
    variance = np.diag(spread)
    precision = 1 / np.maximum(variance, 1e-6 * variance.max() + 1e-300)
    return precision / precision.sum()


def flatness(
    centre: Floats, spread: Floats, draws: Floats, confidence: Confidence, df: Floats
) -> Test:
    """The largest studentised gap between the curve and its precision-weighted mean, and its p."""
    variance, weights = np.diag(spread), precision_weights(spread)
    gap_variance = variance - 2 * spread @ weights + weights @ spread @ weights
    std_error = np.sqrt(np.maximum(gap_variance, 0))
    rounding = 1e-7 * np.sqrt(variance.max()) + 1e-12 * np.abs(centre).max()
    std_error[std_error <= rounding] = 0
    if not std_error.any():
        return Test(0.0, 1.0)
    gaps = np.abs(centre - weights @ centre) / np.where(std_error > 0, std_error, np.inf)
    under_the_null = largest_deviation(draws - (draws @ weights)[:, None], std_error)
    p_value = exceedance(under_the_null, float(confidence.narrow(gaps, df).max()))
    return Test(float(gaps.max()), p_value)
