"""Intervals about an estimate whose bias has been estimated too.

An estimate with the bias t standard errors is within c of the truth with the chance
P(|T + t| ≤ c). Solving that for c gives the interval of Armstrong and Kolesár, "Simple and honest
confidence intervals in nonparametric regression".
"""

import numpy as np
from scipy import special

from pycausal._types import Floats
from pycausal.inference.uncertainty import NORMAL_DF, Confidence, studentised

_NEWTON_STEPS = 8  # from below, they reach the root to rounding in five or six
_LAST_STEP = 1e-7  # in standard errors. It leaves an error of about its square


def _beyond(size: Floats, shift: Floats, df: Floats) -> Floats:
    """P(|T + shift| > size)."""
    return np.asarray(special.stdtr(df, shift - size) + special.stdtr(df, -shift - size))


def _density(value: Floats, df: Floats) -> Floats:
    height = special.poch(df / 2, 0.5) / np.sqrt(df * np.pi)
    return np.asarray(height * np.exp(-(df + 1) / 2 * np.log1p(value**2 / df)))


def margin(critical: Floats, bias: Floats, std_error: Floats, df: Floats | float) -> Floats:
    """The half-width that holds the truth as often as `critical` errors would with no bias."""
    df = np.minimum(df, NORMAL_DF)
    shift = np.abs(bias) / np.where(std_error > 0, std_error, np.inf)
    missed = 2 * special.stdtr(df, -critical)
    size = np.maximum(critical, shift - special.stdtrit(df, missed))
    for _ in range(_NEWTON_STEPS):
        slope = _density(size - shift, df) + _density(size + shift, df)
        step = (_beyond(size, shift, df) - missed) / np.maximum(slope, 1e-300)
        size = size + step
        if not (np.abs(step) > _LAST_STEP).any():
            break
    return np.where(std_error == 0, np.abs(bias), size * std_error)


def columns(
    confidence: Confidence, estimate: Floats, bias: Floats, std_error: Floats, df: Floats | float
) -> dict[str, Floats]:
    """The tidy columns."""
    plain = confidence.columns(estimate, std_error, df)
    if not np.nan_to_num(bias).any():
        return plain
    df = np.minimum(df, confidence.df)
    half_width = margin(confidence.widen(confidence.normal, df), bias, std_error, df)
    return plain | {
        "conf_low": estimate - half_width,
        "conf_high": estimate + half_width,
        "p_value": p_values(np.abs(estimate), bias, std_error, df),
    }


def p_values(size: Floats, bias: Floats, std_error: Floats, df: Floats | float) -> Floats:
    """The level at which the interval about an estimate of this size just reaches 0."""
    shift = np.abs(bias) / np.where(std_error > 0, std_error, np.inf)
    return np.minimum(_beyond(studentised(size, std_error), shift, np.minimum(df, NORMAL_DF)), 1)
