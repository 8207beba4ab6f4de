"""The rows that a release is recorded on."""

from functools import lru_cache

import numpy as np
import pandas as pd
from scipy.special import expit

from tools.release import RELEASES


def study() -> pd.DataFrame:
    """300 smooth, simulated rows. They are stored, since NumPy's streams may change."""
    return pd.read_csv(RELEASES / "study.csv")


@lru_cache(maxsize=1)
def rough_study(rows: int, seed: int = 0) -> pd.DataFrame:
    """Ties, a 0/1 outcome, skewed costs, heavy weights and clusters of three, at any size.

    A longer study begins with the rows of a shorter one. NumPy has frozen `RandomState`'s streams,
    and rounding takes off the digits that depend on the processor.
    """
    streams = (np.random.RandomState([seed, column]) for column in range(12))
    x, z, noise, dose_noise, log_weight = (next(streams).normal(size=rows) for _ in range(5))
    for_arm, for_coin, for_event, for_cost = (next(streams).random(rows) for _ in range(4))
    household = np.arange(rows) // 3
    shared = next(streams).normal(size=household[-1] + 1)[household]

    x, z = x.round(2), z.round(1)
    a = (for_arm < expit(1.2 * x - 0.5)).astype(int)
    dose = 0.5 * x + dose_noise
    level = 0.6 * x + 0.3 * z + 0.4 * a * (1 + x) + 0.3 * np.sin(dose) + 0.5 * shared
    columns = {
        "row": np.arange(rows),
        "household": household,
        "x": x,
        "z": z,
        "a": a,
        "coin": (for_coin < 0.5).astype(int),
        "dose": dose,
        "w": np.exp(0.8 * log_weight),
        "y": level + noise,
        "won": (for_event < expit(level - 2)).astype(int),
        "visits": np.floor(np.exp((level + noise) / 2)),
        "cost": np.exp((level + 2 * noise) / 2) * (for_cost < 0.6),
    }
    return pd.DataFrame(columns).round(4)
