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
_BAND = ("band_low", "band_high")


@dataclass(frozen=True)
class Imputed:
    """One fit's tidy rows at the confidence `level`, with each row's degrees of freedom."""

    table: pd.DataFrame
    level: float
    df: Floats


def rubin(fits: Sequence[Imputed], level: float, is_ratio: bool, rows: int) -> pd.DataFrame:
    """The pooled tidy rows. A ratio is pooled as its logarithm.

    A fit's own interval can be wider than its standard error says, for rare events, ties or
    smoothing bias. The pooled interval rests on the larger error, and so keeps that allowance.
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
    widths = stacked(_LIMITS[1]) - stacked(_LIMITS[0])
    implied = np.maximum(errors, widths / 2 / own.widen(own.normal, own_df))

    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    missing = between / np.where(total > 0, total, np.inf)
    df = _barnard_rubin(missing, count, np.minimum(own_df, rows - 1).mean(axis=0))
    estimate, widened = estimates.mean(axis=0), np.sqrt(np.mean(implied**2, axis=0) + between)
    columns = Confidence(level).columns(estimate, widened, df) | {"std_error": np.sqrt(total)}
    if _BAND[0] in first:
        ratio = studentised((stacked(_BAND[1]) - stacked(_BAND[0])).sum(axis=0), widths.sum(axis=0))
        normal = Confidence(level).normal
        critical = Confidence(level).widen(np.clip(np.nan_to_num(ratio), 1, 4) * normal, df)
        columns |= dict(zip(_BAND, estimate + np.outer([-1, 1], critical * widened), strict=True))
    if is_ratio:
        columns = exponentiated(columns)
    columns = {name: values for name, values in columns.items() if name in first}
    return first.assign(**columns, df=df, missing_information=missing)


def _barnard_rubin(missing: Floats, count: int, complete: Floats) -> Floats:
    """`missing` is the share of the variance that lies between the imputations."""
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    return np.maximum(1 / (missing**2 / (count - 1) + 1 / np.maximum(observed, 1e-9)), 1)
