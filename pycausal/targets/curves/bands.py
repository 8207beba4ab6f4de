"""Intervals, uniform bands and the flatness test for any curves, on their grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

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
)
from pycausal.smoothing.local_polynomial import Places
from pycausal.study.study import Study
from pycausal.targets.curves.curve import Curve, Evaluation
from pycausal.targets.curves.curves import CurveErrors, Curves, Effects
from pycausal.targets.curves.slopes import Steps
from pycausal.targets.facts import ErrorSource, InferenceUsed, IntervalForm

_FEWEST_IN_DEFAULT_GRID = 5  # effective rows
_POINTS_TO_INTERPOLATE_REFITS = 200


@dataclass(frozen=True)
class Banded:
    """The curves with any refits, their tidy rows and tests, and the rows in each window."""

    curves: Effects
    tidy: pd.DataFrame
    flatness: pd.DataFrame
    effective_size: Floats | None
    used: InferenceUsed
    found: Sequence[Evaluation] = ()
    errors: Sequence[CurveErrors] = ()


@dataclass(frozen=True)
class _OnGrid:
    """Each curve at the grid's points, and whether every curve has an estimate at each."""

    points: Places
    found: list[Evaluation]
    usable: Mask
    effective_size: Floats | None

    @classmethod
    def of(cls, curves: Curves, points: Places) -> "_OnGrid":
        found = [curve.at(points) for curve in curves.curves]
        has_estimates = np.isfinite([each.centre for each in found]).all(axis=0)
        effective_size = None
        if found[0].effective_size is not None:
            effective_size = np.min([np.asarray(each.effective_size) for each in found], axis=0)
        return cls(points, found, curves.domain.holds(points) & has_estimates, effective_size)


def band_curves(
    curves: Curves,
    study: Study,
    grid: Unchecked,
    inference: InferenceOptions,
    refit: Callable[[Study], Sequence[Curve]] | None,
) -> Banded:
    """`refit` fits the curves again on resampled rows, if the errors are to come from that."""
    on_grid = _evaluate(curves, grid)
    source, draws = ErrorSource.MULTIPLIER, inference.n_boot
    if refit is not None:
        curves = _with_refits(curves, on_grid, study, inference, refit)
        source, draws = ErrorSource.REFITS, len(np.asarray(curves.refits))

    normals = standard_normals(inference, int(on_grid.usable.sum()))
    tables, tests, df, all_errors = [], [], [], []
    for term, name in enumerate(curves.terms):
        errors = curves.errors(term, on_grid.points, on_grid.found[term])
        if curves.arm is not None:
            df += errors.df[on_grid.usable].tolist()
        table, test = _band_one(curves, on_grid.found[term], on_grid.usable, errors, normals)
        table = pd.concat([curves.domain.frame(on_grid.points), table], axis=1)
        table.insert(0, "term", name)
        tables.append(table)
        tests.append({"term": name, **test._asdict()})
        all_errors.append(errors)
    form = IntervalForm.BIAS_CORRECTED if curves.bias_corrected else IntervalForm.PLAIN
    return Banded(
        curves=curves,
        tidy=pd.concat(tables, ignore_index=True),
        flatness=pd.DataFrame(tests),
        effective_size=on_grid.effective_size,
        used=InferenceUsed.of(study, inference, source, draws, form, df),
        found=on_grid.found,
        errors=all_errors,
    )


def columns_on_grid(curves: Curves, points: Places, inference: InferenceOptions) -> pd.DataFrame:
    """The numbers of the tidy rows, for curves that have any refits already."""
    on_grid = _OnGrid.of(curves, points)
    _check_usable(on_grid.usable, curves, warns=False)
    normals, tables = standard_normals(inference, int(on_grid.usable.sum())), []
    for term, found in enumerate(on_grid.found):
        errors = curves.errors(term, points, found)
        tables.append(_band_one(curves, found, on_grid.usable, errors, normals)[0])
    return pd.concat(tables, ignore_index=True)


def _evaluate(curves: Curves, grid: Unchecked) -> _OnGrid:
    on_grid = _OnGrid.of(curves, curves.domain.grid(grid))
    if grid is None and len(curves.domain.numbers) > 1 and on_grid.effective_size is not None:
        # The corners of a product grid can lie where correlated columns have no rows.
        filled = on_grid.usable & (on_grid.effective_size >= _FEWEST_IN_DEFAULT_GRID)
        if not filled.any():
            on_grid = replace(on_grid, usable=filled)
        elif not filled.all():
            on_grid = _OnGrid.of(curves, on_grid.points.take(filled))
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
            "they lie outside the data, or their windows hold too few rows of an arm, or a "
            "higher-order kernel's weights cancel there. Use a larger bandwidth or another grid."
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


def _band_one(
    curves: Curves, found: Evaluation, usable: Mask, errors: CurveErrors, normals: Floats
) -> tuple[pd.DataFrame, Test]:
    """One curve's columns of the tidy table, and its test of flatness."""
    errors, centre = errors.take(usable), found.centre[usable]
    draws = errors.draws(normals)
    table = curves.reported(curves.banded(found.estimate[usable], centre, errors, draws))
    table = table.set_axis(np.flatnonzero(usable)).reindex(range(len(usable)))
    if curves.scale != "difference":
        # Under a constant ratio the two arms' biases cancel, and a few events unsettle the centre.
        centre = found.estimate[usable]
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
