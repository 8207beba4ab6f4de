"""The tables of a quantile fit."""

import numpy as np
import pandas as pd
from scipy import special

from pycausal._types import Floats
from pycausal.inference.risks import wilson
from pycausal.inference.uncertainty import Confidence, gaussian_draws, std_errors
from pycausal.study.study import Arms
from pycausal.targets.quantile.intervals import Comparisons, Effects

CDF_COLUMNS = ("cdf", "conf_low", "conf_high", "band_low", "band_high")
_ROUNDING = 1e-10


def effects_table(by_term: dict[str, Effects]) -> pd.DataFrame:
    return pd.concat([_effect_table(*each) for each in by_term.items()], ignore_index=True)


def _effect_table(term: str, effects: Effects) -> pd.DataFrame:
    interval = effects.limits(effects.confidence.normal)
    return pd.DataFrame(
        {
            "term": term,
            "probability": effects.first.probabilities,
            "estimate": effects.estimate,
            "std_error": effects.std_error,
            "conf_low": interval.low,
            "conf_high": interval.high,
            "p_value": 2 * special.ndtr(-np.abs(effects.statistics)),
            "band_low": effects.band.low,
            "band_high": effects.band.high,
        }
    )


def quantile_table(comparisons: Comparisons, arms: Arms) -> pd.DataFrame:
    tables = []
    for arm, own in enumerate(comparisons.arms):
        confidence = Confidence(comparisons.level, comparisons.df[arm, arm])
        draws = comparisons.draws[:, comparisons.columns(arm)]
        interval = own.limits(confidence.critical)
        band = own.limits(confidence.band_critical(draws, np.ones(len(own.spread))))
        columns = {
            "arm": [arms.labels[arm]] * len(own.spread),
            "probability": own.probabilities,
            "estimate": own.estimate,
            "std_error": own.std_error,
            "conf_low": interval.low,
            "conf_high": interval.high,
            "band_low": band.low,
            "band_high": band.high,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def cdf_values(
    height: Floats, size: Floats, covariance: Floats, normals: Floats, confidence: Confidence
) -> dict[str, Floats]:
    """Score limits, from the rows that each height is worth.

    They are widened where need be, so that they never fall, as F does not.
    """
    varies = np.minimum(height, 1 - height) > _ROUNDING  # elsewhere F's error is rounding
    covariance = covariance * np.outer(varies, varies)
    draws = gaussian_draws(covariance, normals)
    critical = float(confidence.band_critical(draws, std_errors(covariance)))
    low, high = wilson(height, size, confidence.critical)
    band_low, band_high = wilson(height, size, critical)
    limits = [
        np.minimum(np.minimum.accumulate(low[::-1])[::-1], height),
        np.maximum(np.maximum.accumulate(high), height),
        np.minimum(np.minimum.accumulate(band_low[::-1])[::-1], height),
        np.maximum(np.maximum.accumulate(band_high), height),
    ]
    return dict(zip(CDF_COLUMNS, np.clip([height, *limits], 0, 1), strict=True))
