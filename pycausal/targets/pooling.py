"""Rubin's rules, for fits of one model to several imputations of one data set.

The degrees of freedom are those of Barnard and Rubin, "Small-sample degrees of freedom with
multiple imputation".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pycausal._types import Floats
from pycausal.inference.uncertainty import Confidence, exponentiated, studentised

_LIMITS = ("conf_low", "conf_high")
_MOST_STRETCH = 4  # with ties an interval can be a point, where its band is not
_BAND = ("band_low", "band_high")


@dataclass(frozen=True)
class Imputed:
    """One fit's tidy rows at the confidence `level`, with each row's degrees of freedom."""

    table: pd.DataFrame
    level: float
    df: Floats


def rubin(fits: Sequence[Imputed], level: float, is_ratio: bool, rows: int) -> pd.DataFrame:
    """The pooled tidy rows. A ratio is pooled as its logarithm.

    A fit's own interval can be lopsided, or wider than its standard error says, for rare events,
    ties or smoothing bias. So each side is pooled by itself, from the error that it implies.
    """
    first, count = fits[0].table, len(fits)

    def stacked(name: str) -> Floats:
        values = np.array([fit.table[name] for fit in fits], dtype=float)
        return np.log(np.maximum(values, 1e-300)) if is_ratio else values

    estimates = stacked("estimate")
    errors = np.array([fit.table["std_error"] for fit in fits])
    if is_ratio:
        errors = errors / np.exp(estimates)
    own_df = np.array([fit.df for fit in fits])
    own = Confidence(fits[0].level)
    own_critical = own.widen(own.normal, own_df)

    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    missing = between / np.where(total > 0, total, np.inf)
    df = _barnard_rubin(missing, count, np.minimum(own_df, rows - 1).mean(axis=0))
    estimate, pooled = estimates.mean(axis=0), Confidence(level)

    def side(name: str, stretch: Floats | float = 1.0) -> Floats:
        """The pooled error on one side, whose own limits are `stretch` times as far as is usual."""
        implied = (stacked(name) - estimates) / own_critical / stretch
        return np.asarray(np.sqrt(np.mean(implied**2, axis=0) + between))

    below, above = map(side, _LIMITS)
    critical = pooled.widen(pooled.normal, df)
    towards_zero = pooled.columns(estimate, np.where(estimate > 0, below, above), df)
    columns = {
        "estimate": estimate,
        "std_error": np.sqrt(total),
        "conf_low": estimate - critical * below,
        "conf_high": estimate + critical * above,
        # Pooling gives no more evidence than the strongest fit has, which matters with ties.
        "p_value": np.maximum(
            towards_zero["p_value"], np.min([fit.table["p_value"] for fit in fits], axis=0)
        ),
    }
    if _BAND[0] in first:
        band, interval = (
            (stacked(high) - stacked(low)).sum(axis=0) for low, high in (_BAND, _LIMITS)
        )
        stretch = np.clip(np.nan_to_num(studentised(band, interval)), 1, _MOST_STRETCH)
        critical = pooled.widen(stretch * pooled.normal, df)
        columns["band_low"] = estimate - critical * side("band_low", stretch)
        columns["band_high"] = estimate + critical * side("band_high", stretch)
    if is_ratio:
        columns = exponentiated(columns)
    columns = {name: values for name, values in columns.items() if name in first}
    return first.assign(**columns, df=df, missing_information=missing)


def _barnard_rubin(missing: Floats, count: int, complete: Floats) -> Floats:
    """`missing` is the share of the variance that lies between the imputations."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    return np.maximum(1 / (missing**2 / (count - 1) + 1 / np.maximum(observed, 1e-9)), 1)
