"""Run replicates, and set what was measured beside its goal."""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import pycausal
from tools.tables import judged

SECTIONS: dict[str, Callable[[], pd.DataFrame]] = {}


def section(study: Callable[[], pd.DataFrame]) -> Callable[[], pd.DataFrame]:
    """Register a study. Its table goes between the markers that bear its name."""
    SECTIONS[study.__name__] = study
    return study


def fit(formula: str, data: pd.DataFrame, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pycausal.PycausalWarning)
        return pycausal.fit(formula, data, n_jobs=1, **options)


def replicate(
    one: Callable[..., dict[str, Any]], count: int, *args: Any, **kw: Any
) -> pd.DataFrame:
    """A row for each of the seeds 0 to count - 1, on the active joblib backend."""
    return pd.DataFrame(Parallel()(delayed(one)(seed, *args, **kw) for seed in range(count)))


def covers(table: Any, truth: Any, kind: str = "conf") -> Any:
    return (table[f"{kind}_low"] <= truth) & (truth <= table[f"{kind}_high"])


def curve_replicate(result: Any, column: str, truth: Callable[[Any], Any]) -> dict[str, Any]:
    """What one fitted curve contributes to a coverage study."""
    table = result.tidy().dropna()
    true = truth(table[column].to_numpy())
    return {
        "pointwise": covers(table, true).mean(),
        "uniform": covers(table, true, "band").all(),
        "width": (table["band_high"] - table["band_low"]).median(),
        "centring": ((table["conf_high"] - table["conf_low"]) / table["std_error"]).median() / 3.92,
        "rejects": result.test_flat()["p_value"].iloc[0] <= 0.05,
    }


def curve_coverage(runs: pd.DataFrame, pointwise: float) -> dict[str, str]:
    return {
        "pointwise": judged(runs["pointwise"].mean(), pointwise),
        "uniform": judged(runs["uniform"].mean(), pointwise),
        "width over ±1.96 errors": judged(runs["centring"].median(), high=1.15, digits=2),
    }
