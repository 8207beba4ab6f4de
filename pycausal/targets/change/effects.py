"""The mean effect in each period, and the size of a change in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pycausal._types import Floats, Ints
from pycausal.inference.matrices import as_array
from pycausal.inference.uncertainty import Confidence
from pycausal.models.newton import pseudo_inverse
from pycausal.smoothing.local_polynomial import MOST_LEVERAGE
from pycausal.targets.change.detector import Period

_ROWS_PER_TERM = 3  # in each arm, for the arms to have slopes of their own
CONFIDENCE = Confidence(0.95)


class Effect(NamedTuple):
    """It is NaN, with no rows, for a period that has under two rows or clusters of an arm."""

    estimate: float = np.nan
    variance: float = np.nan
    df: float = np.nan
    rows: float = 0


class _LinearForm(NamedTuple):
    """The estimate is Σ weight * response. `averaged` has the rows' own predicted effects."""

    weight: Floats
    response: Floats
    residual: Floats
    leverage: Floats
    averaged: Floats


def period_effect(period: Period, has_propensity: bool) -> Effect:
    """With HC2 errors, or with each cluster's total corrected for its share of the leverage."""
    n, treated = len(period.y), period.treated > 0
    cluster = np.arange(n) if period.cluster is None else period.cluster
    if not all(arm.any() and np.ptp(cluster[arm]) for arm in (treated, ~treated)):  # two of each
        return Effect()
    form = _by_weights(period) if has_propensity else _by_regression(period)
    estimate = form.weight @ form.response
    if has_propensity:
        estimate += form.averaged.mean()

    squares = np.square(form.weight)
    leverage = form.leverage
    if period.cluster is not None:
        leverage = _cluster_leverage(form.weight, treated, cluster)
    terms = form.weight * form.residual / np.sqrt(1 - np.minimum(leverage, MOST_LEVERAGE))
    terms += (form.averaged - form.averaged.mean()) / n
    variance = np.square(np.bincount(cluster, terms)).sum()
    if np.isin(period.y, (0, 1)).all():  # an arm with no events gets Wilson's limit
        variance += sum(
            (CONFIDENCE.normal * squares[arm].sum()) ** 2 for arm in (treated, ~treated)
        )
    shares = np.bincount(cluster, squares) / squares.sum()
    return Effect(float(estimate), float(variance), max(1 / (shares @ shares) - 2, 1), n)


def _by_weights(period: Period) -> _LinearForm:
    """Each arm's weighted mean residual. The weights add up to 1, so a common drift cancels."""
    treated, response = period.treated > 0, period.y - period.fitted
    share = np.where(treated, 1 / period.chance, 1 / (1 - period.chance))
    residual = response.copy()
    for arm in (treated, ~treated):
        share[arm] /= share[arm].sum()
        residual[arm] -= share[arm] @ response[arm]
    return _LinearForm(
        np.where(treated, share, -share), response, residual, share, period.predicted
    )


def _by_regression(period: Period) -> _LinearForm:
    """The period's own least-squares fit, on the arm and the centred covariates."""
    treated, x = period.treated[:, None], as_array(period.x)
    x = x - x[0]  # so that a column that is constant in the period is exactly 0
    x -= x.mean(axis=0)
    x = x / np.where(x.any(axis=0), x.std(axis=0), 1)
    smaller = min(treated.sum(), len(x) - treated.sum())
    crossed = x if smaller >= _ROWS_PER_TERM * (1 + x.shape[1]) else x[:, :0]
    if len(x) < _ROWS_PER_TERM + 2 + x.shape[1]:
        return _LinearForm(*np.full((5, len(x)), np.nan))
    design = np.hstack([treated, treated * crossed, np.ones_like(treated), x])
    weights = pseudo_inverse(design.T @ design, floor=1e-10) @ design.T
    coefficients = weights @ period.y
    return _LinearForm(
        weight=weights[0],
        response=period.y,
        residual=period.y - design @ coefficients,
        leverage=np.einsum("ij,ji->i", design, weights),
        averaged=crossed @ coefficients[1 : 1 + crossed.shape[1]],
    )


def _cluster_leverage(weight: Floats, treated: Floats, cluster: Ints) -> Floats:
    """For each row, its cluster's share of its arm's weight."""
    cell, size = 2 * cluster + treated, np.abs(weight)
    return np.bincount(cell, size)[cell] / np.bincount(treated, size)[treated.astype(np.intp)]


def effect_table(effects: Sequence[Effect]) -> pd.DataFrame:
    estimate, variance, df, _ = np.array(effects, dtype=float).reshape(-1, len(Effect._fields)).T
    columns = CONFIDENCE.columns(estimate, np.sqrt(variance), df)
    return pd.DataFrame(columns).where(np.tile(np.isfinite(estimate), (len(columns), 1)).T)


def change_between(before: Sequence[Effect], after: Sequence[Effect]) -> list[float]:
    """The change in the mean effect over the rows of two spans of periods, and its limits."""
    spans = [
        np.array([each for each in span if np.isfinite(each.estimate)]) for span in (before, after)
    ]
    if not all(map(len, spans)):
        return [np.nan] * 3
    estimate, variance, df, _ = np.vstack(spans).T
    early, late = (span[:, -1] / span[:, -1].sum() for span in spans)
    weight = np.r_[-early, late]
    parts = weight**2 * variance
    joint_df = 1 / np.sum(np.square(parts / parts.sum()) / df) if parts.any() else np.inf
    columns = CONFIDENCE.columns(weight @ estimate, np.sqrt(parts.sum()), joint_df)
    return [float(columns[name]) for name in ("estimate", "conf_low", "conf_high")]
